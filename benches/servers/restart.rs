//! How soon sessions come back when the daemon restarts, and what their keepers cost meanwhile.

use std::time::{Duration, Instant};
use std::{fs, thread};

use mpmosh::backend::now;
use mpmosh_testbed::{millis, percentile, wait_until};
use rustix::process::Signal;

use crate::clients::Clients;
use crate::figures::Figures;
use crate::processes::Processes;
use crate::server::{Server, ServerKind, USER};
use crate::sessions::serve;

/// Fills the screen, then echoes each key and records it in a file of its own.
const RECORD: &str = r#"stty -icanon -echo; printf '%01759d\nready\n' 0; exec tee "$HOME/keys.$$""#;

/// Long enough for the keepers to reach their longest interval between tries, and for a client to
/// drop its previous secret.
const SETTLING_TIME: Duration = Duration::from_secs(3);
const ORPHAN_SPAN: Duration = Duration::from_secs(5);

/// Panics if a shell is lost, or if any key is doubled, or lost other than by the kill.
pub fn run(kind: ServerKind, count: usize, figures: &mut Figures) {
    serve(kind, |clients| {
        let server = clients.server;
        let mut record = |name: &str, value| {
            figures.set(format!("restart/{kind}/{count}/{name}"), value);
        };
        clients.grow_to(count, RECORD);
        type_in_all(clients, 'a');
        clients.time_each(|clients, index| shows(clients, index, 'a'));

        for (name, signal, key) in [("stop", Signal::TERM, 'b'), ("kill", Signal::KILL, 'c')] {
            clients.run_for(SETTLING_TIME);
            let exit = clients.run_while(|| {
                let start = Instant::now();
                server.stop_daemon(signal);
                start.elapsed()
            });
            record(&format!("{name}/exit-ms"), millis(exit));
            let times = time_return(clients, signal, key);
            for (label, percent) in [("p50", 50), ("p99", 99), ("last", 100)] {
                let time = percentile(percent, times.iter().copied());
                record(&format!("{name}/{label}-ms"), time);
            }
        }

        clients.run_for(SETTLING_TIME);
        clients.run_while(|| server.stop_daemon(Signal::TERM));
        record("orphans/cpu-percent", orphans_cpu_percent(clients));
        time_return(clients, Signal::TERM, 'd');
        clients.run_while(|| assert_all_recorded(server, count, "abCd"));
    });
}

/// Types `key` into each session while there is no daemon, and starts one. Returns the time from
/// its listening to each echo, in ms.
///
/// After a kill a client drops such a key, so it types the capital as soon as it has resumed.
fn time_return(clients: &mut Clients, signal: Signal, key: char) -> Vec<f64> {
    let (server, capital) = (clients.server, key.to_ascii_uppercase());
    let mut has_retyped = vec![false; clients.len()];
    type_in_all(clients, key);
    thread::scope(|scope| {
        let starter = scope.spawn(|| {
            server.start_daemon();
            now()
        });
        let times = clients.time_each(|clients, index| {
            if signal != Signal::KILL {
                return shows(clients, index, key);
            }
            if clients.session(index).resumptions().crashes > 0 && !has_retyped[index] {
                has_retyped[index] = true;
                clients.send(index, &[capital as u8]);
            }
            shows(clients, index, capital)
        });
        let listening = starter.join().unwrap();
        times.iter().map(|&time| millis(time - listening)).collect()
    })
}

/// The share of one core that all the keepers take together, while no daemon runs.
fn orphans_cpu_percent(clients: &mut Clients) -> f64 {
    let (server, count) = (clients.server, clients.len());
    clients.run_for(SETTLING_TIME);
    clients.run_while(|| {
        let keepers = Processes(server.host.pids("mpmosh-server"));
        assert_eq!(keepers.0.len(), count, "keepers");
        let (start, before) = (Instant::now(), keepers.usage());
        thread::sleep(ORPHAN_SPAN);
        let span = start.elapsed();
        100.0 * (keepers.usage() - before).cpu.div_duration_f64(span)
    })
}

fn type_in_all(clients: &mut Clients, key: char) {
    (0..clients.len()).for_each(|index| clients.send(index, &[key as u8]));
}

/// Whether `key` is the last thing that a session has echoed.
fn shows(clients: &Clients, index: usize, key: char) -> bool {
    let screen = clients.session(index).screen();
    screen.row_text(screen.cursor().row).ends_with(key)
}

fn assert_all_recorded(server: &Server, count: usize, keys: &str) {
    let pattern = format!("{}/keys.*", server.host.home(USER).display());
    let files = Vec::from_iter(glob::glob(&pattern).unwrap().map(Result::unwrap));
    assert_eq!(files.len(), count, "commands");
    for file in files {
        let read = || fs::read_to_string(&file).unwrap();
        // `tee` echoes a key before it records it.
        wait_until("the last key's record", || {
            read().chars().last() == keys.chars().last()
        });
        assert_eq!(read(), keys);
    }
}
