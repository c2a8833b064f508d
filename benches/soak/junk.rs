//! Sessions type while junk streams at the daemon's port, on a host that has only loopback.

use std::net::{Ipv4Addr, SocketAddr};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use mpmosh::backend::{self, Choice, Ecn, Outgoing, Path, Token, now, udp};
use mpmosh::internals::login::Offer;
use mpmosh::multipath::SessionId;
use mpmosh_testbed::{Host, programs};

use crate::daemon::{Daemon, Echoes, PORT};
use crate::processes::Processes;

const DATAGRAMS_PER_SECOND: u32 = 100_000;
const BURST: u32 = 50;
const DURATION: Duration = Duration::from_secs(10);
const SESSIONS: usize = 10;
const KEY_INTERVAL: Duration = Duration::from_millis(120);

#[derive(Clone, Copy)]
enum Junk {
    None,
    /// Random datagrams of this many bytes.
    Random(usize),
    /// The same, but with a live session's ID, so that only decryption can reject them.
    LiveId(usize),
}

pub fn run() {
    let host = Host::new("server");
    programs!().iter().for_each(|program| host.install(program));
    let daemon = Daemon::start(&host, &host, Ipv4Addr::LOCALHOST.into());
    let log_in = |_| daemon.log_in(Some(Offer::default()));
    let mut sessions = Vec::from_iter((0..SESSIONS).map(log_in));
    let ids = Vec::from_iter(sessions.iter().map(|session| session.id));
    let process = Processes(vec![daemon.pid()]);

    let headings = "Junk | Sent a second | Dropped by the kernel | Daemon's CPU";
    println!(
        "| {headings} | {} |\n{}|",
        Echoes::HEADINGS,
        "|---".repeat(9)
    );
    for (name, junk) in [
        ("none", Junk::None),
        ("random, 64 bytes", Junk::Random(64)),
        ("random, 1200 bytes", Junk::Random(1200)),
        ("live IDs, 64 bytes", Junk::LiveId(64)),
        ("live IDs, 1200 bytes", Junk::LiveId(1200)),
    ] {
        let (overflows_before, usage_before) = (overflows(&host), process.usage());
        let start = Instant::now();
        let sent = thread::scope(|scope| {
            for session in &mut sessions {
                scope.spawn(|| {
                    sleep(KEY_INTERVAL.mul_f64(fastrand::f64()));
                    (session.typist).type_for(DURATION - KEY_INTERVAL, KEY_INTERVAL);
                });
            }
            host.enter(|| send_junk(junk, &ids))
        });
        let cpu = (process.usage() - usage_before).cpu;
        let cpu = 100.0 * cpu.div_duration_f64(start.elapsed());
        let rate = f64::from(sent) / DURATION.as_secs_f64();
        let dropped = 100.0 * (overflows(&host) - overflows_before) / f64::from(sent.max(1));
        let echoes = Echoes::from_iter(sessions.iter().map(|it| it.echoes_since(start)));
        println!("| {name} | {rate:.0} | {dropped:.1}% | {cpu:.0}% | {echoes} |");
    }
    for session in sessions {
        assert_eq!(session.assert_keys_arrived().lost(), 0);
    }
}

/// Sends for [`DURATION`], and returns how many datagrams the kernel took.
fn send_junk(junk: Junk, ids: &[SessionId]) -> u32 {
    let (Junk::Random(len) | Junk::LiveId(len)) = junk else {
        return 0;
    };
    let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let (path, token) = (Path::to(loopback(PORT)), Token(0));
    let mut backend = backend::open(Choice::Auto).unwrap();
    let socket = udp::bind(loopback(0)).unwrap();
    let socket = backend.add_socket(socket, token).unwrap();

    let mut payload = vec![0; len];
    fastrand::fill(&mut payload);
    let (start, mut sent) = (now(), 0);
    while now() < start + DURATION && sent < DATAGRAMS_PER_SECOND * DURATION.as_secs() as u32 {
        for _ in 0..BURST {
            fastrand::fill(&mut payload[..16]);
            if let Junk::LiveId(_) = junk {
                payload[..4].copy_from_slice(&fastrand::choice(ids).unwrap().0.to_be_bytes());
                // The direction and the flow are those of a client's.
                payload[4..6].fill(0);
            }
            backend.send(socket, Outgoing::new(path, Ecn::Unaware, &payload, token));
        }
        sent += BURST;
        let due = start + Duration::from_secs(sent.into()) / DATAGRAMS_PER_SECOND;
        backend.wait(Some(due)).unwrap();
        if let Some((_, event)) = backend.next_event() {
            panic!("junk was answered or not sent: {event:?}");
        }
    }
    sent
}

/// How many datagrams the kernel has dropped because a receive buffer was full.
fn overflows(host: &Host) -> f64 {
    let table = host.sh("grep ^Udp: /proc/net/snmp");
    let (names, values) = table.trim().split_once('\n').unwrap();
    let mut counters = names.split(' ').zip(values.split(' '));
    let (_, value) = counters.find(|&(name, _)| name == "RcvbufErrors").unwrap();
    value.parse().unwrap()
}
