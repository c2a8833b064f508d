//! A daemon under resource limits on memory and CPU time, with sessions that exceed every limit.

use std::fs;
use std::io::Write;
use std::net::UdpSocket;
use std::time::Duration;

use flate2::Compression;
use flate2::write::ZlibEncoder;
use hex_literal::hex;
use mpmosh::backend::now;
use mpmosh::multipath::Path;
use mpmosh::multipath::{Client, ClientConfig, Delivery, Ecn, Endpoint, MAX_DATAGRAM};
use mpmosh_testbed::{Tmux, wait_until};
use prost::Message;

use crate::fixture::{Daemon, OFFER, SERVER, StartedSession, User};

/// Runs a daemon with 256 MiB of data and 60 s of CPU time. Exceeding either ends it.
const LIMITED_DAEMON: &str =
    r#"ulimit -d 262144; ulimit -t 60; exec "$0" daemon --ip 127.0.0.1 --port 0"#;

/// A diff that asks for 2^31 - 1 columns and as many rows.
pub const HUGE_WINDOW: [u8; 16] = hex!("0a0e 1a0c 28ffffffff07 30ffffffff07");

/// For `printf`: fills the screen, sets side margins, and moves to the bottom row. Each line feed
/// then moves every cell between the margins.
const MAKE_LINE_FEEDS_COSTLY: &str = r"\033#8\033[?69h\033[2;1999s\033[500;2H";

/// A daemon under those limits, with a neighbour: a session that the others must not disturb.
struct LimitedDaemon {
    user: User,
    _process: Daemon,
    neighbour: Tmux,
}

impl LimitedDaemon {
    fn new() -> Self {
        let user = User::new();
        let daemon = Daemon::start(user.command("sh").args(["-c", LIMITED_DAEMON, SERVER]));
        let neighbour = user.start(&["-@", OFFER, "--", "sed", "s/^/got /"]);
        Self {
            user,
            _process: daemon,
            neighbour: neighbour.connect(),
        }
    }

    #[track_caller]
    fn assert_neighbour_works(&self, word: &str) {
        self.neighbour.enter(word);
        self.neighbour.wait_for_line(&format!("got {word}"));
    }
}

/// A client that has a session's key and a network layer, and sends arbitrary payloads.
pub struct RawClient {
    client: Client,
    socket: UdpSocket,
    last_message_id: u64,
}

impl RawClient {
    pub fn new(session: &StartedSession) -> Self {
        let mut config = ClientConfig::default();
        config.session = Some(session.id.parse().unwrap());
        let server = ([127, 0, 0, 1], session.port).into();
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(server).unwrap();
        let timeout = Duration::from_micros(100);
        socket.set_read_timeout(Some(timeout)).unwrap();
        Self {
            client: Client::new(session.key.parse().unwrap(), &[server], config),
            socket,
            last_message_id: 0,
        }
    }

    fn send_payload(&mut self, payload: &[u8]) {
        self.client.send(now(), payload, Delivery::Normal).unwrap();
        let mut buffer = [0; MAX_DATAGRAM];
        while let Some(transmit) = self.client.poll_transmit(now(), &mut buffer) {
            self.socket.send(&buffer[..transmit.len]).unwrap();
        }
    }

    /// Reads the server's datagrams. The short wait for them also paces the sending.
    fn receive(&mut self) {
        let (mut buffer, path) = (
            [0; MAX_DATAGRAM],
            Path::to(self.socket.peer_addr().unwrap()),
        );
        while let Ok(len) = self.socket.recv(&mut buffer) {
            let datagram = &mut buffer[..len];
            let _ = self
                .client
                .handle_datagram(now(), path, Ecn::Unaware, datagram);
        }
    }

    /// Sends a state sync message, in fragments.
    pub fn send_message(&mut self, message: &[u8]) {
        self.last_message_id += 1;
        let chunks = message.chunks(400);
        let last = chunks.len() - 1;
        for (index, chunk) in chunks.enumerate() {
            let position = (index as u16 | u16::from(index == last) << 15).to_be_bytes();
            self.send_payload(
                &[&self.last_message_id.to_be_bytes()[..], &position, chunk].concat(),
            );
            if index % 64 == 0 {
                self.receive();
            }
        }
    }
}

/// A compressed instruction which says that state `new` is state 0 plus `diff`.
pub fn message(new: u64, diff: &[u8]) -> Vec<u8> {
    #[derive(Message)]
    struct Instruction {
        #[prost(uint32, tag = "1")]
        protocol_version: u32,
        #[prost(uint64, tag = "3")]
        new: u64,
        #[prost(bytes = "vec", tag = "6")]
        diff: Vec<u8>,
    }

    let plain = Instruction {
        protocol_version: 2,
        new,
        diff: diff.into(),
    }
    .encode_to_vec();
    let mut zlib = ZlibEncoder::new(Vec::new(), Compression::fast());
    zlib.write_all(&plain).unwrap();
    zlib.finish().unwrap()
}

#[test]
#[ignore = "needs tmux"]
fn malicious_messages_from_one_client_hold_up_no_other_session() {
    /// The neighbour must answer before an attack has been sent this many times.
    const ROUNDS: usize = 30;

    let daemon = LimitedDaemon::new();
    let session = daemon
        .user
        .start_multipath_script("stty size >size; exec cat");
    let mut client = RawClient::new(&session);
    wait_until("the command to start", || {
        client.send_message(&message(1, &HUGE_WINDOW));
        let size = fs::read_to_string(daemon.user.home().join("size"));
        size.is_ok_and(|size| size == "500 2000\n")
    });

    let bytes_received = || {
        let listed = daemon
            .user
            .list()
            .into_iter()
            .find(|listed| listed["id"] == session.id);
        listed.unwrap()["bytes_received"].as_u64().unwrap()
    };
    let mut answers_during = |name: &str, attack: &mut dyn FnMut(&mut RawClient)| {
        let (before, mut rounds) = (bytes_received(), 0);
        attack(&mut client);
        daemon.neighbour.enter(name);
        daemon.neighbour.wait_for(name, |screen| {
            rounds += 1;
            assert!(rounds < ROUNDS, "no answer during the {name} attack");
            attack(&mut client);
            screen.contains(&format!("got {name}"))
        });
        assert!(
            bytes_received() > before,
            "the {name} attack did not arrive"
        );
    };

    let (window, mut rng) = (message(1, &HUGE_WINDOW), fastrand::Rng::with_seed(1));
    answers_during("window", &mut |client| client.send_message(&window));
    answers_during("noise", &mut |client| {
        for _ in 0..1000 {
            client.send_payload(&Vec::from_iter((0..rng.usize(..400)).map(|_| rng.u8(..))));
        }
    });
    let bomb = message(3, &vec![0; 65 << 20]);
    answers_during("decompression", &mut |client| client.send_message(&bomb));
    // Each is the last possible fragment of a different message.
    answers_during("fragments", &mut |client| {
        for id in 0..2000_u64 {
            client.send_payload(&[&id.to_be_bytes()[..], &hex!("7fff 00")].concat());
        }
    });
    let empty_entries = message(2, &hex!("0a00").repeat(2_000_000));
    answers_during("entries", &mut |client| {
        (0..10).for_each(|_| client.send_message(&empty_entries));
    });
    assert_eq!(daemon.user.ids().len(), 2);
}

#[test]
#[ignore = "needs tmux"]
fn costly_output_is_not_lost() {
    let daemon = LimitedDaemon::new();
    let script = format!(
        r"stty -opost; printf '{MAKE_LINE_FEEDS_COSTLY}'; yes '' | head -n 1000; printf '\033cdone'"
    );
    let session = daemon.user.start_multipath_script(&script);
    session.connect().wait_for_line("done");
}

#[test]
#[ignore = "needs tmux"]
fn costly_output_holds_up_no_other_session() {
    const QUERIES: usize = 400;
    const STATUS_QUERY: &str = "\x1b[5n";
    const STATUS_REPLY: &str = "\x1b[0n";

    // The whole burst fits in one read of the pty, and takes seconds to emulate in a huge window.
    // The replies to the queries in it show how far the daemon has got.
    let daemon = LimitedDaemon::new();
    let (home, step) = (daemon.user.home(), "\n".repeat(5) + STATUS_QUERY);
    fs::write(home.join("burst"), step.repeat(QUERIES)).unwrap();
    let script =
        format!("stty raw -echo; printf '{MAKE_LINE_FEEDS_COSTLY}'; cat burst; exec cat >replies");
    let progress =
        || fs::read(home.join("replies")).map_or(0, |replies| replies.len() / STATUS_REPLY.len());

    let mut client = RawClient::new(&daemon.user.start_multipath_script(&script));
    wait_until("the daemon to start on the burst", || {
        client.send_message(&message(1, &HUGE_WINDOW));
        progress() > 0
    });
    for word in ["one", "two", "three"] {
        daemon.assert_neighbour_works(word);
    }
    let when_answered = progress();
    assert!(
        when_answered < QUERIES,
        "the neighbour waited for the whole burst"
    );
    wait_until("the burst to go on", || progress() > when_answered);
}

#[test]
#[ignore = "needs tmux"]
fn output_past_the_limits_is_dropped_and_the_rest_shows() {
    let daemon = LimitedDaemon::new();
    let script = r#"
        many() { yes "$1" | head -n "$2" | tr -d '\n'; }
        stty raw -echo
        printf '\033]0;'; many 0123456789 500000; printf '\a'
        printf '\033]52;c;'; many AAAAAAAA 400000; printf '\a'
        printf '\033['; many '1;' 100000; printf m
        printf e; many "$(printf '\314\201')" 20000
        printf 'x\033[999999999b\033[999999999@\033[999999999L'
        many "$(printf '\033[c')" 100000
        printf '\033cdone'; exec sleep 600"#;
    let term = daemon.user.start_multipath_script(script).connect();
    term.wait_for_line("done");
    assert_eq!(term.run(&["list-buffers"]), "");
    daemon.assert_neighbour_works("output");
}
