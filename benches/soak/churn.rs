//! Sessions come and go while the links flap_links. No key may be lost, and neither memory nor
//! descriptors may grow.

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

/// The peak memory of the last third of the samples may be this many times that of the middle
/// third.
const MAX_GROWTH: f64 = 1.1;

pub fn run(duration: Duration, sessions: u32) {
    let net = Network::new(Topology::laptop());
    net.install(programs!());
    net.link(0).set_rtt_ms(20);
    net.link(1).set_rtt_ms(60);
    let daemon = Daemon::start(&net.server, &net.client, net.login_address(0, Family::V4));

    // This session lasts throughout, to show whether a client's memory grows.
    let mut long_lived = daemon.log_in(Some(Offer::default()));
    let pids = [daemon.pid(), long_lived.typist.pid()];
    let before = ResourceUse::of(daemon.pid());
    let start = Instant::now();
    let end = start + duration;

    let (echoes, samples) = thread::scope(|scope| {
        let daemon = &daemon;
        scope.spawn(|| flap_links(&net, end));
        scope.spawn(|| long_lived.typist.type_for(duration, KEY_INTERVAL));
        let spawn = |user| scope.spawn(move || run_sessions(daemon, user, end));
        let users = Vec::from_iter((1..sessions).map(spawn));

        println!("| Seconds | Logins | Daemon | One client |\n|---|---|---|---|");
        let samples = Vec::from_iter((0..SAMPLES).map(|index| {
            let due = duration * (2 * index + 1) / (2 * SAMPLES);
            sleep(due.saturating_sub(start.elapsed()));
            let [host, client] = pids.map(ResourceUse::of);
            let (seconds, logins) = (start.elapsed().as_secs(), daemon.logins());
            println!("| {seconds} | {logins} | {host} | {client} |");
            [host, client]
        }));
        let echoes = Echoes::from_iter(users.into_iter().map(|user| user.join().unwrap()));
        (echoes, samples)
    });
    let echoes = Echoes::from_iter([echoes, long_lived.assert_keys_arrived()]);
    println!(
        "\n| Logins | {} |\n|---|---|---|---|---|---|",
        Echoes::HEADINGS
    );
    println!("| {} | {echoes} |", daemon.logins());

    wait_until(
        "the daemon to hold the descriptors that it began with",
        || ResourceUse::of(daemon.pid()).descriptors <= before.descriptors,
    );
    let after = ResourceUse::of(daemon.pid());
    println!("\nThe daemon with one session: {before} before, {after} after.");
    assert_eq!(echoes.lost(), 0);
    for (index, name) in ["daemon", "client"].into_iter().enumerate() {
        let peak = |third: &[[ResourceUse; 2]]| {
            let sizes = third.iter().map(|sample| sample[index].kib);
            sizes.fold(0.0, f64::max)
        };
        let peaks = Vec::from_iter(samples.chunks(samples.len() / 3).map(peak));
        assert!(peaks[2] <= peaks[1] * MAX_GROWTH, "the {name} grows");
    }
}

/// Runs one session after another. Every fourth user uses the stock wire.
fn run_sessions(daemon: &Daemon, user: u32, end: Instant) -> Echoes {
    let mut rng = Rng::with_seed(user.into());
    sleep(Duration::from_millis(100) * user);
    let mut echoes = Echoes::default();
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        let mut session = daemon.log_in((!user.is_multiple_of(4)).then(Offer::default));
        let lifetime = Duration::from_secs(rng.u64(LIFETIME_SECONDS)).min(left);
        session.typist.type_for(lifetime, KEY_INTERVAL);
        echoes.0.extend(session.assert_keys_arrived().0);
        end_session(daemon, session, &mut rng);
    }
    echoes
}

/// Ends a session in one of three ways, at random: the command ends, the user quits, or the client
/// dies and its session is killed.
fn end_session(daemon: &Daemon, mut session: Session, rng: &mut Rng) {
    let Some(keys) = rng.choice([Some("\x03"), Some("\x1e."), None]).unwrap() else {
        let id = session.id;
        drop(session);
        return daemon.kill(id);
    };
    session.typist.send(keys);
    let program = format!("/proc/{}/exe", session.typist.pid());
    wait_until("the client to exit", || fs::read_link(&program).is_err());

    // In an outage, a client that quits says that its session may still run, and how to end it.
    sleep(KEY_INTERVAL);
    if session.typist.tail().contains("mpmosh-server kill") {
        eprintln!("A client quit without reaching the server.");
        daemon.kill(session.id);
    }
}

/// Until `end`, repeats a random fault of up to 4 s, followed by as long without one.
fn flap_links(net: &Network, end: Instant) {
    let mut rng = Rng::with_seed(0);
    while Instant::now() < end {
        let (index, span) = (rng.usize(..2), Duration::from_millis(rng.u64(500..4000)));
        match rng.u8(..5) {
            0 => net.link(index).cut(),
            1 => net.links().iter().for_each(|link| link.cut()),
            2 => net.link(index).set(|faults| faults.loss = 0.3),
            3 => net.renumber(index, rng.u8(3..=13)),
            _ => {
                net.unplug(index);
                sleep(span);
                net.plug(index);
            }
        }
        sleep(span);
        for link in net.links() {
            link.set(|faults| (faults.cut, faults.loss) = (false, 0.0));
        }
        sleep(span);
    }
}

#[derive(Clone, Copy)]
struct ResourceUse {
    /// Anonymous memory, whose size does not depend on how many processes share the program's file.
    kib: f64,
    descriptors: usize,
}

impl ResourceUse {
    fn of(pid: u32) -> Self {
        Self {
            kib: Processes(vec![pid]).memory_kib("Anonymous:"),
            descriptors: fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count(),
        }
    }
}

impl std::fmt::Display for ResourceUse {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} KiB, {} descriptors", self.kib, self.descriptors)
    }
}
