//! The log explains what the network layer decides, on both wires.

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use log::{Level, LevelFilter, Log, Metadata, Record};
use mpmosh::internals::stock;
use mpmosh::multipath::*;

const SERVER: &str = "198.51.100.1:60001";
const SECRET: &str = "hunter2";
const TICK: Duration = Duration::from_millis(10);

thread_local! {
    static LINES: RefCell<Vec<(Level, String)>> = const { RefCell::new(Vec::new()) };
}

/// Keeps each thread's lines apart, so that tests can run in parallel.
struct Capture;

impl Log for Capture {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        LINES.with_borrow_mut(|lines| lines.push((record.level(), record.args().to_string())));
    }

    fn flush(&self) {}
}

/// Takes the lines that were logged at `level` or a more severe one since the last call.
fn take_lines(level: Level) -> Vec<String> {
    let lines = LINES.take().into_iter();
    lines.filter(|it| it.0 <= level).map(|it| it.1).collect()
}

/// Asserts that debug lines starting with each of `expected` were logged, in that order.
#[track_caller]
fn assert_logged(expected: &[&str]) {
    let lines = take_lines(Level::Debug);
    let mut rest = lines.iter();
    for start in expected {
        let found = rest.any(|line| line.starts_with(start));
        assert!(found, "no {start:?} in its place in {lines:#?}");
    }
}

/// A client with two interfaces and its server, on virtual time. A datagram takes one [`TICK`].
struct Pair {
    now: Time,
    key_text: String,
    client: Box<dyn ClientEndpoint>,
    server: Box<dyn ServerEndpoint>,
    /// The largest datagram that gets through from each interface. Zero cuts the link.
    mtu: [usize; 2],
    /// The mark that the client's datagrams arrive with.
    ecn: Ecn,
}

impl Pair {
    fn multipath() -> Self {
        let (server, key) = Server::new(None);
        let key_text = key.reveal().to_string();
        let client = Client::new(key, &[SERVER.parse().unwrap()], config());
        Self::new(key_text, Box::new(client), Box::new(server))
    }

    fn stock() -> Self {
        let key = Key::generate();
        let client = stock::Client::new(&key, SERVER.parse().unwrap(), config());
        let server = stock::Server::new(&key);
        Self::new(key.reveal().to_string(), Box::new(client), Box::new(server))
    }

    fn new(
        key_text: String,
        mut client: Box<dyn ClientEndpoint>,
        server: Box<dyn ServerEndpoint>,
    ) -> Self {
        let _ = log::set_logger(&Capture);
        log::set_max_level(LevelFilter::Trace);
        client.set_sources(Time::ZERO, vec![source(0), source(1)]);
        Self {
            now: Time::ZERO,
            key_text,
            client,
            server,
            mtu: [MAX_DATAGRAM; 2],
            ecn: Ecn::Capable,
        }
    }

    /// Has the client send `payload` every 100 ms for `seconds`. The server echoes it.
    fn exchange(&mut self, payload: &[u8], seconds: u32) {
        for _ in 0..seconds * 10 {
            self.client
                .send(self.now, payload, Delivery::Urgent)
                .unwrap();
            (0..5).for_each(|_| self.round_trip());
        }
    }

    fn round_trip(&mut self) {
        let mut buffer = [0; MAX_DATAGRAM];
        let (sent, arrived) = (self.now, self.now + TICK);
        while let Some(Transmit { path, len, .. }) = self.client.poll_transmit(sent, &mut buffer) {
            if len <= self.mtu[link_of(path.local)]
                && let Ok(Some(payload)) = self.server.handle_datagram(
                    arrived,
                    reverse(path),
                    self.ecn,
                    &mut buffer[..len],
                )
            {
                self.server
                    .send(arrived, &payload[..1], Delivery::Urgent)
                    .unwrap();
            }
        }
        self.now = arrived + TICK;
        while let Some(Transmit { path, len, ecn, .. }) =
            self.server.poll_transmit(arrived, &mut buffer)
        {
            if len <= self.mtu[link_of(path.remote.ip())] {
                let datagram = &mut buffer[..len];
                self.client
                    .handle_datagram(self.now, reverse(path), ecn, datagram)
                    .unwrap();
            }
        }
    }
}

fn config() -> ClientConfig {
    let mut config = ClientConfig::default();
    config.system_route = false;
    config
}

/// The address 10.0.LINK.2, on the interface with the index `link + 1`.
fn source(link: u8) -> Source {
    let interface = InterfaceId(u32::from(link + 1).try_into().unwrap());
    let mut address =
        LocalAddress::new([10, 0, link, 2].into(), 24, interface, format!("eth{link}"));
    address.default_route = Some(link.into());
    Source::new(address, Usage::Preferred)
}

fn link_of(client_ip: std::net::IpAddr) -> usize {
    usize::from(client_ip != source(0).address.ip)
}

/// `path` as the other end sees it.
fn reverse(path: Path) -> Path {
    Path {
        local: path.remote.ip(),
        ..Path::to(SocketAddr::new(path.local, 60001))
    }
}

#[test]
fn a_failover_and_the_recovery_are_logged_with_their_causes() {
    let mut pair = Pair::multipath();
    pair.exchange(b"k", 2);
    assert_logged(&[
        "flow 0: added, after a change of addresses (10.0.0.2%1 -> 198.51.100.1:60001, preferred",
        "flow 0: now primary, after a change of addresses",
        "flow 0: added by the client",
        "flow 0: validating the address of 198.51.100.1 -> 10.0.0.2:60001",
        "flow 0: now up, after an answer on flow 0",
        "flow 0: validated 10.0.0.2:60001",
    ]);

    pair.mtu[0] = 0;
    pair.exchange(b"k", 3);
    assert_logged(&[
        "flow 0: now suspect, after a time-out on flow 0",
        "flow 1: now primary, after a time-out on flow 0 \
         (10.0.1.2%2 -> 198.51.100.1:60001, preferred, up, srtt 20 ms, loss 0%)",
        "now flow 1 is primary and flow 0 is spare, after the client's claim on flow 1",
        "flow 0: now down, after a time-out on flow 0",
    ]);

    pair.mtu[0] = MAX_DATAGRAM;
    pair.exchange(b"k", 2);
    pair.client.set_sources(pair.now, vec![source(0)]);
    assert_logged(&[
        "flow 0: now up, after an answer on flow 0",
        "flow 1: removed, after a change of addresses",
        "flow 0: now primary, after a change of addresses",
    ]);
}

#[test]
fn a_failover_on_the_stock_wire_is_logged_at_both_ends() {
    let mut pair = Pair::stock();
    pair.exchange(b"k", 1);
    pair.mtu[0] = 0;
    pair.exchange(b"k", 2);
    assert_logged(&[
        "flow 0: now primary, after a change of addresses",
        "flow 0: now down, after a time-out on flow 0",
        "flow 1: now primary, after a time-out on flow 0",
        "flow 0: validating the address of 198.51.100.1 -> 10.0.1.2:60001",
        "flow 1: now up, after an answer on flow 1",
        "flow 0: validated 10.0.1.2:60001",
    ]);
}

#[test]
fn a_send_error_is_given_as_the_cause() {
    for mut pair in [Pair::multipath(), Pair::stock()] {
        pair.exchange(b"k", 1);
        let path = pair.client.conditions().unwrap().path;
        let error = io::ErrorKind::NetworkUnreachable.into();
        pair.client.handle_send_error(pair.now, path, &error);
        assert_logged(&[
            "flow 0: now down, after a send error on flow 0",
            "flow 1: now primary, after a send error on flow 0",
        ]);
    }
}

#[test]
fn mtu_changes_and_congestion_are_logged() {
    let mut pair = Pair::multipath();
    pair.mtu = [1100; 2];
    pair.exchange(&[0; 600], 1);
    pair.ecn = Ecn::Congested;
    pair.exchange(b"k", 1);
    pair.ecn = Ecn::Capable;
    pair.exchange(b"k", 2);
    assert_logged(&[
        "flow 0: MTU changed from 1232 to 1024 bytes, after probing",
        "flow 0: congested: the peer reports ECN marks",
        "flow 0: no longer congested",
    ]);
}

#[test]
fn a_change_of_port_is_logged() {
    for mut pair in [Pair::multipath(), Pair::stock()] {
        pair.mtu = [0; 2];
        pair.exchange(b"k", 11);
        assert_logged(&["changing to a new local port: no answer for 10 s"]);
    }
}

#[test]
fn key_updates_are_logged() {
    let mut pair = Pair::multipath();
    pair.exchange(b"k", 135);
    assert_logged(&[
        "keys: started epoch 1, because the client offers to rekey",
        "keys: started epoch 1, because the peer has moved to it",
        "keys: wiped the last key of epoch 0",
        "keys: started epoch 2, because the last one reached its time limit",
        "keys: wiped the last key of epoch 1",
    ]);
}

#[test]
fn a_steady_connection_logs_nothing_above_trace_between_key_updates() {
    for mut pair in [Pair::multipath(), Pair::stock()] {
        pair.exchange(b"k", 11);
        LINES.take();
        pair.exchange(b"k", 70);
        assert_eq!(take_lines(Level::Debug), [""; 0]);
    }
}

#[test]
fn junk_cannot_flood_the_debug_log() {
    let path = Path::to("203.0.113.9:9".parse().unwrap());
    for mut pair in [Pair::multipath(), Pair::stock()] {
        for end in [&mut *pair.client as &mut dyn Endpoint, &mut *pair.server] {
            LINES.take();
            for _ in 0..1024 {
                let result = end
                    .handle_datagram(Time::ZERO, path, Ecn::Unaware, &mut [0; 5])
                    .err();
                assert_eq!(result, Some(Rejected::Truncated));
            }
            let start = "rejected a datagram from 203.0.113.9:9: the datagram is too short";
            let expected = (0..=10).map(|power| format!("{start} ({} so far)", 1 << power));
            assert_eq!(take_lines(Level::Debug), Vec::from_iter(expected));
        }
    }
}

#[test]
fn no_line_holds_the_key_or_a_payload() {
    for mut pair in [Pair::multipath(), Pair::stock()] {
        pair.exchange(SECRET.as_bytes(), 1);
        pair.mtu[0] = 0;
        pair.exchange(SECRET.as_bytes(), 2);
        let log = take_lines(Level::Trace).concat();
        assert!(log.contains("now down"));
        let as_numbers = format!("{:?}", SECRET.as_bytes());
        for secret in [SECRET, as_numbers.trim_matches(['[', ']']), &pair.key_text] {
            assert!(!log.contains(secret), "{secret}");
        }
    }
}
