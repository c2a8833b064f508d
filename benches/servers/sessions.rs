//! The measurements that need real sessions.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use mpmosh_sys::pty::Pty;
use mpmosh_testbed::{millis, percentile};

use crate::clients::Clients;
use crate::figures::Figures;
use crate::mosh_client;
use crate::processes::CpuUsage;
use crate::server::{Server, ServerKind};
use crate::terminal::log_line;

const SECOND: Duration = Duration::from_secs(1);
pub const TYPING_INTERVAL: Duration = Duration::from_millis(200);
pub const TYPING_KEYS: u32 = 30;
pub const FLOOD_BYTES: usize = 30_000_000;
pub const FLOOD_RUNS: usize = 3;
/// More than the 10,000 rows of history that a session keeps.
const HISTORY_BYTES: usize = 1_000_000;

/// Fills the screen, then echoes each key from a process, as a shell would.
const ECHO: &str = r"stty -icanon -echo; printf '%01759d\nready\n' 0; exec cat";

pub fn memory(kind: ServerKind, figures: &mut Figures) {
    let mut record = |case: &str, clients: &mut Clients| {
        clients.run_for(SECOND);
        let (server, count) = (clients.server, clients.len());
        let pss = clients.run_while(|| server.processes(count).memory_kib("Pss:")) / count as f64;
        figures.set(format!("memory/{kind}/{case}/kib"), pss);
    };
    serve(kind, |clients| {
        clients.grow_to(100, ECHO);
        record("100", clients);
        if kind != ServerKind::Standalone {
            clients.grow_to(1000, ECHO);
            record("1000", clients);
        }
    });
    serve(kind, |clients| {
        let log = write_log(clients.server, HISTORY_BYTES);
        clients.grow_to(100, &format!("cat {}; {ECHO}", log.display()));
        record("history", clients);
    });
}

pub fn typing(kind: ServerKind, figures: &mut Figures) {
    serve(kind, |clients| {
        clients.grow_to(100, ECHO);
        let name = format!("typing/{kind}");
        type_in_all(clients, TYPING_KEYS, TYPING_INTERVAL, &name, figures);
    });
    if kind == ServerKind::Mosh {
        mosh_client::typing(figures);
    }
}

pub fn idle(kind: ServerKind, figures: &mut Figures) {
    // A whole number of either server's heartbeats, which come every 3 or 4 seconds.
    const SPAN: Duration = Duration::from_secs(12);
    serve(kind, |clients| {
        clients.grow_to(100, ECHO);
        // Real sessions do not all start at once, so their heartbeats do not come together.
        clients.type_in(0..100, 1, 4 * SECOND);
        clients.run_for(SECOND);
        let (usage, ()) = usage_during(clients, |clients| clients.run_for(SPAN));
        let cpu = micros(usage.cpu) / SPAN.as_secs_f64() / 100.0;
        figures.set(format!("idle/{kind}/cpu-us"), cpu);
    });
}

pub fn flood(kind: ServerKind, figures: &mut Figures) {
    serve(kind, |clients| {
        let log = write_log(clients.server, FLOOD_BYTES);
        let each_line = format!("while read n; do cat {}; echo end $n; done", log.display());
        clients.grow_to(1, &format!("echo ready; {each_line}"));

        let (mut times, mut cpus, mut bare) = (Vec::new(), Vec::new(), Vec::new());
        for run in 0..FLOOD_RUNS {
            let (usage, time) = usage_during(clients, |clients| {
                let start = Instant::now();
                clients.send(0, format!("{run}\r").as_bytes());
                clients.wait_for_line(0, &format!("end {run}"));
                let time = start.elapsed();
                // The last of the history follows the screen, and its cost counts.
                clients.run_for(SECOND / 2);
                time
            });
            times.push(millis(time));
            cpus.push(millis(usage.cpu));
            if kind == ServerKind::Daemon {
                bare.push(millis(clients.run_while(|| time_on_bare_pty(&log))));
            }
        }
        figures.set(format!("flood/{kind}/ms"), percentile(50, times));
        figures.set(format!("flood/{kind}/cpu-ms"), percentile(50, cpus));
        if kind == ServerKind::Daemon {
            figures.set("flood/bare/ms".into(), percentile(50, bare));
        }
    });
    if kind == ServerKind::Mosh {
        mosh_client::flood(figures);
    }
}

pub fn scale(kind: ServerKind, figures: &mut Figures) {
    let counts: &[_] = match kind {
        ServerKind::Mosh => &[300],
        _ => &[300, 3000],
    };
    serve(kind, |clients| {
        for &count in counts {
            clients.grow_to(count, ECHO);
            let name = format!("scale/{kind}/{count}");
            type_in_all(clients, 10, SECOND, &name, figures);
        }
    });
}

pub fn crowd(kind: ServerKind, figures: &mut Figures) {
    serve(kind, |clients| {
        let log = write_log(clients.server, FLOOD_BYTES);
        let flood = format!(
            "echo ready; read _; while :; do cat {}; done",
            log.display()
        );
        clients.grow_to(1, ECHO);
        clients.grow_to(11, &flood);
        (1..11).for_each(|index| clients.send(index, b"\r"));
        clients.run_for(SECOND);
        let echoes = clients.type_in(0..1, 400, Duration::from_millis(30));
        record_echoes(&echoes, &format!("crowd/{kind}"), figures);
    });
}

/// Starts a server, and runs `measure` in its network namespace with no clients yet.
pub fn serve(kind: ServerKind, measure: impl FnOnce(&mut Clients) + Send) {
    let server = Server::start(kind);
    server.host.enter(|| measure(&mut Clients::new(&server)));
}

fn type_in_all(
    clients: &mut Clients,
    keys: u32,
    interval: Duration,
    name: &str,
    figures: &mut Figures,
) {
    let all = 0..clients.len();
    clients.type_in(all.clone(), 2, interval);
    let (usage, (echoes, datagrams)) = usage_during(clients, |clients| {
        let before = clients.datagrams;
        let echoes = clients.type_in(all, keys, interval);
        (echoes, clients.datagrams - before)
    });
    record_echoes(&echoes, name, figures);
    record_cost(usage, echoes.len(), name, figures);
    let datagrams = datagrams as f64 / echoes.len() as f64;
    figures.set(format!("{name}/datagrams"), datagrams);
}

fn usage_during<T>(clients: &mut Clients, work: impl FnOnce(&mut Clients) -> T) -> (CpuUsage, T) {
    let (server, count) = (clients.server, clients.len());
    let processes = clients.run_while(|| server.processes(count));
    let before = clients.run_while(|| processes.usage());
    let result = work(clients);
    (clients.run_while(|| processes.usage()) - before, result)
}

pub fn record_echoes(echoes: &[f64], name: &str, figures: &mut Figures) {
    for percent in [50, 99] {
        let echo = percentile(percent, echoes.iter().copied());
        figures.set(format!("{name}/p{percent}-ms"), echo);
    }
    let lost = echoes.iter().filter(|echo| echo.is_infinite()).count();
    figures.set(format!("{name}/lost"), lost as f64);
}

pub fn record_cost(usage: CpuUsage, keys: usize, name: &str, figures: &mut Figures) {
    figures.set(format!("{name}/cpu-us"), micros(usage.cpu) / keys as f64);
    let wake_ups = usage.wake_ups as f64 / keys as f64;
    figures.set(format!("{name}/wake-ups"), wake_ups);
}

/// A file of whole coloured log lines, at least `bytes` long.
pub fn write_log(server: &Server, bytes: usize) -> PathBuf {
    let (mut text, mut lines) = (String::new(), (0..).map(log_line));
    while text.len() < bytes {
        // The pty adds the carriage returns.
        text += &lines.next().unwrap().replace('\r', "");
    }
    let path = server.host.folder().join("log");
    fs::write(&path, text).unwrap();
    server.host.sh(&format!("chmod a+r {}", path.display()));
    path
}

/// How long `cat` takes to show `file` to a reader that throws it away.
fn time_on_bare_pty(file: &Path) -> Duration {
    let Pty { master, slave } = Pty::open().unwrap();
    rustix::io::ioctl_fionbio(&master, false).unwrap();
    let start = Instant::now();
    let mut cat = Command::new("cat").arg(file).stdout(slave).spawn().unwrap();
    // Reading a pty's master fails, rather than returning 0, once the slave is closed.
    let _ = io::copy(&mut File::from(master), &mut io::sink());
    assert!(cat.wait().unwrap().success());
    start.elapsed()
}

fn micros(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e6
}
