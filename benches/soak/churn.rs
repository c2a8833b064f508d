//! Sessions come and go while the links flap and the daemon restarts. No shell may be lost, only a
//! kill may lose keys, and neither memory nor descriptors may grow.

use std::fs;
use std::ops::Range;
use std::sync::RwLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use fastrand::Rng;
use mpmosh::internals::login::Offer;
use mpmosh_testbed::{Family, Network, Topology, programs, wait_until};
use rustix::process::Signal;

use crate::daemon::{Daemon, Echoes, Session};
use crate::processes::Processes;

const KEY_INTERVAL: Duration = Duration::from_secs(1);
const LIFETIME_SECONDS: Range<u64> = 10..180;
const SAMPLES: u32 = 15;

/// The time from one restart to the next, and the time for which no daemon runs.
const UPTIME_MS: Range<u64> = 2000..8000;
const OUTAGE_MS: Range<u64> = 0..2000;

/// The peak memory of the last third of the samples may be this many times that of the middle
/// third.
const MAX_GROWTH: f64 = 1.1;

/// What the threads of a run share.
struct Churn<'a> {
    daemon: Daemon<'a>,
    /// Written during a restart. Read during whatever needs one daemon from start to finish.
    restart_lock: RwLock<()>,
    /// Restarts end after a third of the run, so that one daemon has the rest in which to leak.
    restarts_end: Instant,
    end: Instant,
    /// How many keys were lost because the daemon was killed.
    dropped_keys: AtomicUsize,
}

pub fn run(duration: Duration, sessions: u32) {
    let net = Network::new(Topology::laptop());
    net.install(programs!());
    net.link(0).set_rtt_ms(20);
    net.link(1).set_rtt_ms(60);
    let daemon = Daemon::start(&net.server, &net.client, net.login_address(0, Family::V4));

    // This session lasts throughout, to show whether a client's memory grows.
    let mut long_lived = daemon.log_in(Some(Offer::default()));
    let client_pid = long_lived.typist.pid();
    let before = ResourceUse::of(daemon.pid());
    let start = Instant::now();
    let end = start + duration;
    let churn = &Churn {
        daemon,
        restart_lock: RwLock::new(()),
        restarts_end: start + duration / 3,
        end,
        dropped_keys: AtomicUsize::new(0),
    };
    let daemon = &churn.daemon;

    let (echoes, samples, restarts) = thread::scope(|scope| {
        let restarts = scope.spawn(|| restart_daemon(churn));
        scope.spawn(|| flap_links(&net, end));
        scope.spawn(|| long_lived.typist.type_for(duration, KEY_INTERVAL));
        let spawn = |user| scope.spawn(move || run_sessions(churn, user));
        let users = Vec::from_iter((1..sessions).map(spawn));

        println!("| Seconds | Logins | Daemon | One client |\n|---|---|---|---|");
        let samples = Vec::from_iter((0..SAMPLES).map(|index| {
            let due = duration * (2 * index + 1) / (2 * SAMPLES);
            sleep(due.saturating_sub(start.elapsed()));
            let _no_restart = churn.restart_lock.read().unwrap();
            let [host, client] = [daemon.pid(), client_pid].map(ResourceUse::of);
            let (seconds, logins) = (start.elapsed().as_secs(), daemon.logins());
            println!("| {seconds} | {logins} | {host} | {client} |");
            [host, client]
        }));
        let echoes = Echoes::from_iter(users.into_iter().map(|user| user.join().unwrap()));
        (echoes, samples, restarts.join().unwrap())
    });
    let echoes = Echoes::from_iter([echoes, check_keys(churn, &mut long_lived)]);
    println!(
        "\n| Logins | {} |\n|---|---|---|---|---|---|",
        Echoes::HEADINGS
    );
    println!("| {} | {echoes} |", daemon.logins());
    let (kills, dropped) = (
        daemon.kills().len(),
        churn.dropped_keys.load(Ordering::Relaxed),
    );
    println!("\nOf {restarts} restarts, {kills} were kills, which dropped {dropped} more keys.");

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

/// Runs one session after another. The stock wire cannot resume, so every fourth user turns to it
/// once the restarts are over.
fn run_sessions(churn: &Churn, user: u32) -> Echoes {
    let Churn { daemon, end, .. } = churn;
    let mut rng = Rng::with_seed(user.into());
    sleep(Duration::from_millis(100) * user);
    let mut echoes = Echoes::default();
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        let no_restart = churn.restart_lock.read().unwrap();
        let is_stock = user.is_multiple_of(4) && Instant::now() >= churn.restarts_end;
        let mut session = daemon.log_in((!is_stock).then(Offer::default));
        drop(no_restart);
        let lifetime = Duration::from_secs(rng.u64(LIFETIME_SECONDS)).min(left);
        session.typist.type_for(lifetime, KEY_INTERVAL);

        let _no_restart = churn.restart_lock.read().unwrap();
        echoes.0.extend(check_keys(churn, &mut session).0);
        end_session(daemon, session, &mut rng);
    }
    echoes
}

fn check_keys(churn: &Churn, session: &mut Session) -> Echoes {
    let (echoes, dropped) = session.assert_keys_survived(&churn.daemon.kills());
    churn.dropped_keys.fetch_add(dropped, Ordering::Relaxed);
    echoes
}

/// Stops and kills the daemon by turns, and returns how many times it did either.
fn restart_daemon(churn: &Churn) -> usize {
    let (mut rng, mut restarts) = (Rng::with_seed(0), 0);
    loop {
        sleep(Duration::from_millis(rng.u64(UPTIME_MS)));
        let _restart = churn.restart_lock.write().unwrap();
        if Instant::now() >= churn.restarts_end {
            return restarts;
        }
        let signal = [Signal::TERM, Signal::KILL][restarts % 2];
        let outage = Duration::from_millis(rng.u64(OUTAGE_MS));
        churn.daemon.restart(signal, outage);
        restarts += 1;
    }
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
