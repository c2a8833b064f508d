//! Sessions come and go while the links flap. No key may be lost, and nothing may pile up.

use std::fs;
use std::ops::Range;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use fastrand::Rng;
use mpmosh::internals::login::Offer;
use mpmosh_testbed::{Family, Network, Topology, programs, wait_until};

use crate::daemon::{Daemon, Echoes, Session};
use crate::processes::Processes;

const KEY_INTERVAL: Duration = Duration::from_secs(1);
const LIFETIME_SECONDS: Range<u64> = 10..180;
const SAMPLES: u32 = 15;

/// How much more memory the last third of the samples may show than the third before.
const MAX_GROWTH: f64 = 1.1;

pub fn run(duration: Duration, seats: u32) {
    let net = Network::new(Topology::laptop());
    net.install(programs!());
    net.link(0).set_rtt_ms(20);
    net.link(1).set_rtt_ms(60);
    let daemon = Daemon::start(&net.server, &net.client, net.login_address(0, Family::V4));

    // This one stays throughout, to show whether a client grows.
    let mut resident = daemon.log_in(Some(Offer::default()));
    let pids = [daemon.pid(), resident.typist.pid()];
    let at_first = Footprint::of(daemon.pid());
    let start = Instant::now();
    let end = start + duration;

    let (echoes, samples) = thread::scope(|scope| {
        let daemon = &daemon;
        scope.spawn(|| flap(&net, end));
        scope.spawn(|| resident.typist.type_for(duration, KEY_INTERVAL));
        let spawn = |seat| scope.spawn(move || occupy(daemon, seat, end));
        let users = Vec::from_iter((1..seats).map(spawn));

        println!("| Seconds | Logins | Daemon | One client |\n|---|---|---|---|");
        let samples = Vec::from_iter((0..SAMPLES).map(|index| {
            let due = duration * (2 * index + 1) / (2 * SAMPLES);
            sleep(due.saturating_sub(start.elapsed()));
            let [host, client] = pids.map(Footprint::of);
            let (seconds, logins) = (start.elapsed().as_secs(), daemon.logins());
            println!("| {seconds} | {logins} | {host} | {client} |");
            [host, client]
        }));
        let echoes = Echoes::from_iter(users.into_iter().map(|user| user.join().unwrap()));
        (echoes, samples)
    });
    let echoes = Echoes::from_iter([echoes, resident.check()]);
    println!(
        "\n| Logins | {} |\n|---|---|---|---|---|---|",
        Echoes::HEADINGS
    );
    println!("| {} | {echoes} |", daemon.logins());

    wait_until(
        "the daemon to hold the descriptors that it began with",
        || Footprint::of(daemon.pid()).descriptors <= at_first.descriptors,
    );
    let at_last = Footprint::of(daemon.pid());
    println!("\nThe daemon with one session: {at_first} before, {at_last} after.");
    assert_eq!(echoes.lost(), 0);
    for (index, name) in ["daemon", "client"].into_iter().enumerate() {
        let peak = |third: &[[Footprint; 2]]| {
            let sizes = third.iter().map(|sample| sample[index].kib);
            sizes.fold(0.0, f64::max)
        };
        let peaks = Vec::from_iter(samples.chunks(samples.len() / 3).map(peak));
        assert!(peaks[2] <= peaks[1] * MAX_GROWTH, "the {name} grows");
    }
}

/// Runs one session after another. Every fourth seat uses the stock wire.
fn occupy(daemon: &Daemon, seat: u32, end: Instant) -> Echoes {
    let mut rng = Rng::with_seed(seat.into());
    sleep(Duration::from_millis(100) * seat);
    let mut echoes = Echoes::default();
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        let mut session = daemon.log_in((!seat.is_multiple_of(4)).then(Offer::default));
        let lifetime = Duration::from_secs(rng.u64(LIFETIME_SECONDS)).min(left);
        session.typist.type_for(lifetime, KEY_INTERVAL);
        echoes.0.extend(session.check().0);
        leave(daemon, session, &mut rng);
    }
    echoes
}

/// The command ends, the user quits, or the client dies and its session is killed.
fn leave(daemon: &Daemon, mut session: Session, rng: &mut Rng) {
    let Some(keys) = rng.choice([Some("\x03"), Some("\x1e."), None]).unwrap() else {
        let id = session.id;
        drop(session);
        return daemon.kill(id);
    };
    session.typist.send(keys);
    let program = format!("/proc/{}/exe", session.typist.pid());
    wait_until("the client to exit", || fs::read_link(&program).is_err());

    // In an outage, a client that quits says that its session may be left, and how to end it.
    sleep(KEY_INTERVAL);
    if session.typist.tail().contains("mpmosh-server kill") {
        eprintln!("A client quit without reaching the server.");
        daemon.kill(session.id);
    }
}

/// A fault of up to 4 s, then as long without one.
fn flap(net: &Network, end: Instant) {
    let mut rng = Rng::with_seed(0);
    while Instant::now() < end {
        let (index, span) = (rng.usize(..2), Duration::from_millis(rng.u64(500..4000)));
        match rng.u8(..5) {
            0 => net.link(index).cut(),
            1 => net.links().iter().for_each(|link| link.cut()),
            2 => net.link(index).set(|way| way.loss = 0.3),
            3 => net.renumber(index, rng.u8(3..=13)),
            _ => {
                net.unplug(index);
                sleep(span);
                net.plug(index);
            }
        }
        sleep(span);
        for link in net.links() {
            link.set(|way| (way.cut, way.loss) = (false, 0.0));
        }
        sleep(span);
    }
}

#[derive(Clone, Copy)]
struct Footprint {
    /// Of memory that no file backs, whose size does not depend on who shares the program.
    kib: f64,
    descriptors: usize,
}

impl Footprint {
    fn of(pid: u32) -> Self {
        Self {
            kib: Processes(vec![pid]).memory("Anonymous:"),
            descriptors: fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count(),
        }
    }
}

impl std::fmt::Display for Footprint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} KiB, {} descriptors", self.kib, self.descriptors)
    }
}
