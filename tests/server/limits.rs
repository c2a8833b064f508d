//! A daemon under caps on memory and processor time, with sessions that go past every limit.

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
use prost::encoding::bytes;

use crate::fixture::{Daemon, OFFER, SERVER, Session, User};

/// 256 MiB of data, and 60 s. Going past either ends the daemon.
const CAPPED_DAEMON: &str =
    r#"ulimit -d 262144; ulimit -t 60; exec "$0" daemon --ip 127.0.0.1 --port 0"#;

/// A diff that asks for 2^31 - 1 columns and as many rows.
const HUGE_WINDOW: [u8; 16] = hex!("0a0e 1a0c 28ffffffff07 30ffffffff07");

/// A capped daemon, and a session in it that must not notice the others.
struct Rig {
    user: User,
    _daemon: Daemon,
    neighbour: Tmux,
}

impl Rig {
    fn new() -> Self {
        let user = User::new();
        let daemon = Daemon::start(user.command("sh").args(["-c", CAPPED_DAEMON, SERVER]));
        let neighbour = user.start(&["-@", OFFER, "--", "sed", "s/^/got /"]);
        Self {
            user,
            _daemon: daemon,
            neighbour: neighbour.connect(),
        }
    }

    #[track_caller]
    fn assert_neighbour_works(&self, word: &str) {
        self.neighbour.enter(word);
        self.neighbour.wait_for_line(&format!("got {word}"));
    }
}

/// A client that has the key, and sends whatever it likes.
struct KeyHolder {
    client: Client,
    socket: UdpSocket,
    messages: u64,
}

impl KeyHolder {
    fn new(session: &Session) -> Self {
        let mut config = ClientConfig::default();
        config.session = Some(session.id.parse().unwrap());
        let server = ([127, 0, 0, 1], session.port).into();
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(server).unwrap();
        let pause = Duration::from_micros(100);
        socket.set_read_timeout(Some(pause)).unwrap();
        Self {
            client: Client::new(session.key.parse().unwrap(), &[server], config),
            socket,
            messages: 0,
        }
    }

    fn send_payload(&mut self, payload: &[u8]) {
        self.client.send(now(), payload, Delivery::Normal).unwrap();
        let mut buffer = [0; MAX_DATAGRAM];
        while let Some(transmit) = self.client.poll_transmit(now(), &mut buffer) {
            self.socket.send(&buffer[..transmit.len]).unwrap();
        }
    }

    /// Takes in the server's answers, which also lets it catch up.
    fn listen(&mut self) {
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

    fn send_message(&mut self, message: &[u8]) {
        self.messages += 1;
        let chunks = message.chunks(400);
        let last = chunks.len() - 1;
        for (index, chunk) in chunks.enumerate() {
            let position = (index as u16 | u16::from(index == last) << 15).to_be_bytes();
            self.send_payload(&[&self.messages.to_be_bytes()[..], &position, chunk].concat());
            if index % 64 == 0 {
                self.listen();
            }
        }
    }
}

/// The message that says "state `new`, which is below 128, is state 0 plus `diff`".
fn message(new: u8, diff: Vec<u8>) -> Vec<u8> {
    let mut plain = vec![0x08, 2, 0x18, new];
    bytes::encode(6, &diff, &mut plain);
    let mut zlib = ZlibEncoder::new(Vec::new(), Compression::fast());
    zlib.write_all(&plain).unwrap();
    zlib.finish().unwrap()
}

#[test]
#[ignore = "needs tmux"]
fn a_key_holders_nonsense_harms_no_other_session() {
    let rig = Rig::new();
    let script = "stty size >size; exec cat";
    let session = rig.user.start(&["-@", OFFER, "--", "sh", "-c", script]);
    let mut peer = KeyHolder::new(&session);

    wait_until("the command to start", || {
        peer.send_message(&message(1, HUGE_WINDOW.into()));
        let size = std::fs::read_to_string(rig.user.home().join("size"));
        size.is_ok_and(|size| size == "500 2000\n")
    });
    rig.assert_neighbour_works("window");

    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..1000 {
        peer.send_payload(&Vec::from_iter((0..rng.usize(..400)).map(|_| rng.u8(..))));
    }
    rig.assert_neighbour_works("noise");
    peer.send_message(&message(3, vec![0; 65 << 20]));
    rig.assert_neighbour_works("inflation");
    for id in 0..2000_u64 {
        peer.send_payload(&[&id.to_be_bytes()[..], &hex!("7fff 00")].concat());
    }
    rig.assert_neighbour_works("fragments");
    let entries = message(2, hex!("0a00").repeat(2_000_000));
    (0..10).for_each(|_| peer.send_message(&entries));
    rig.assert_neighbour_works("entries");
    assert_eq!(rig.user.ids().len(), 2);
}

#[test]
#[ignore = "needs tmux"]
fn costly_output_holds_up_no_other_session_and_none_is_lost() {
    let rig = Rig::new();
    // Between side margins, each line feed moves every cell.
    let script = r"
        stty -opost; printf '\033#8\033[?69h\033[2;1999s\033[500;2H'; >filled
        yes '' | head -n $1; printf '\033cdone'";
    let start = |feeds| {
        rig.user
            .start(&["-@", OFFER, "--", "sh", "-c", script, "sh", feeds])
    };
    start("1000").connect().wait_for_line("done");
    let filled = rig.user.home().join("filled");
    std::fs::remove_file(&filled).unwrap();

    let mut peer = KeyHolder::new(&start("1000000000"));
    wait_until("the flood", || {
        peer.send_message(&message(1, HUGE_WINDOW.into()));
        filled.exists()
    });
    rig.assert_neighbour_works("this");
}

#[test]
#[ignore = "needs tmux"]
fn output_past_the_limits_is_dropped_and_the_rest_shows() {
    let rig = Rig::new();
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
    let term = rig
        .user
        .start(&["-@", OFFER, "--", "sh", "-c", script])
        .connect();
    term.wait_for_line("done");
    assert_eq!(term.run(&["list-buffers"]), "");
    rig.assert_neighbour_works("output");
}
