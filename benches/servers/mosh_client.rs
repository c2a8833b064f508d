//! Measures Mosh's server with `mosh-client` too, in case it does better with its own client.

use std::thread::{self, sleep};
use std::time::Instant;

use mpmosh::internals::login::LoginReply;
use mpmosh_testbed::{Typist, WAIT_TIMEOUT, millis, percentile};

use crate::figures::Figures;
use crate::server::{Server, ServerKind};
use crate::sessions::{FLOOD_BYTES, FLOOD_RUNS, TYPING_INTERVAL, TYPING_KEYS};
use crate::sessions::{record_cost, record_echoes, write_log};

pub fn typing(figures: &mut Figures) {
    let server = Server::start(ServerKind::Mosh);
    let script = format!(r"printf '%01839d\n' 0; {}", Typist::ECHO);
    let mut typists = connect(&server, 100, &script);

    let processes = server.processes(typists.len());
    let (start, before) = (Instant::now(), processes.usage());
    thread::scope(|scope| {
        for typist in &mut typists {
            scope.spawn(|| {
                sleep(TYPING_INTERVAL.mul_f64(fastrand::f64()));
                typist.type_for(TYPING_INTERVAL * TYPING_KEYS, TYPING_INTERVAL);
            });
        }
    });
    let usage = processes.usage() - before;
    let echoes: Vec<_> = typists.iter().flat_map(|one| echoes(one, start)).collect();
    record_echoes(&echoes, "typing/mosh-client", figures);
    record_cost(usage, echoes.len(), "typing/mosh-client", figures);
}

pub fn flood(figures: &mut Figures) {
    let server = Server::start(ServerKind::Mosh);
    let (log, ready) = (write_log(&server, FLOOD_BYTES), Typist::READY);
    let each_line = format!("while read key; do cat {}; echo $key; done", log.display());
    let script = format!("stty -echo; echo {ready}; {each_line}");
    let mut typist = connect(&server, 1, &script).remove(0);

    let processes = server.processes(1);
    let run = |_| {
        let (start, before) = (Instant::now(), processes.usage());
        typist.press();
        typist.send("\r");
        let time = echoes(&typist, start)[0];
        (time, millis((processes.usage() - before).cpu))
    };
    let (times, cpus): (Vec<_>, Vec<_>) = (0..FLOOD_RUNS).map(run).unzip();
    figures.set("flood/mosh-client/ms".into(), percentile(50, times));
    figures.set("flood/mosh-client/cpu-ms".into(), percentile(50, cpus));
}

fn connect(server: &Server, count: usize, script: &str) -> Vec<Typist> {
    let start = |LoginReply { port, key, .. }| {
        let mut client = server.host.command("mosh-client");
        client.args(["127.0.0.1", &port.to_string()]);
        client.env("MOSH_KEY", &*key.reveal());
        Typist::start(client.env("MOSH_PREDICTION_DISPLAY", "never"))
    };
    server.open(count, script).into_iter().map(start).collect()
}

fn echoes(typist: &Typist, since: Instant) -> Vec<f64> {
    let keys = typist.keystrokes_since(since, WAIT_TIMEOUT).into_iter();
    keys.map(|key| key.echo_ms()).collect()
}
