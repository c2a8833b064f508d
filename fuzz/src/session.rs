//! State sync: a live session, whose peer sends arbitrary messages in valid datagrams.

use std::time::Duration;

use mpmosh::internals::login::{Capability, Offer, Wire, agree};
use mpmosh::internals::server::Action;
use mpmosh::internals::terminal::{Display, DisplayOptions, Size};
use mpmosh::internals::{client, server, stock};
use mpmosh::multipath::*;

use super::network::{CLIENT, Datagram, SERVER, clone_key, drain, sources};
use super::script::Script;

const LAST_FRAGMENT: u16 = 1 << 15;

/// After a message that fails to decompress, the server's rate limiter drops messages for at most
/// this long.
const RATE_LIMIT_PENALTY: Duration = Duration::from_secs(2);

/// A client has sent its first datagram after this long.
const FIRST_SEND_DELAY: Duration = Duration::from_millis(300);

/// Protobuf's wire types.
const VARINT: u32 = 0;
const LENGTH_DELIMITED: u32 = 2;

/// The field numbers of a diff's entries, the common ones repeated. Neither end knows field 23.
const ENTRY_FIELDS: &[u32] = &[2, 2, 2, 3, 7, 16, 17, 17, 18, 18, 19, 20, 21, 22, 23];

/// Sends the fragments of one message in any order, mixed with junk. The keys in the message must
/// reach the command exactly once.
pub fn fragments(input: &[u8]) {
    const KEYS: &[u8] = b"These keys are cut into pieces.";

    let mut script = Script(input);
    let (session, mut peer) = server_and_peer(&Wire::Stock);
    let mut server = ServerDriver(session, Vec::new());
    let diff = bytes_field(1, &bytes_field(2, &bytes_field(4, KEYS)));
    let message = zlib(&instruction([0, 1, 0, 0], &diff));
    let chunks = Vec::from_iter(message.chunks(script.pick(&[1, 5, 20, 100])));
    let keys_fragment =
        |index: usize| fragment(u64::MAX, index, index + 1 == chunks.len(), chunks[index]);

    while let Some(step) = script.step(8) {
        let payload = match step {
            0..3 => keys_fragment(usize::from(script.byte()) % chunks.len()),
            3..6 => {
                let (id, index) = (script.byte() % 16, script.number() as usize);
                let is_last = script.byte() > 200;
                // No zlib stream starts with a zero, so these never form a valid message.
                fragment(id.into(), index, is_last, &[&[0], script.bytes()].concat())
            }
            6 => vec![0; usize::from(script.byte() % 12)],
            _ => {
                // The total must stay under the 60 s for which a server waits for its client.
                peer.now = (peer.now + script.delay()).min(Time::ZERO + Duration::from_secs(50));
                continue;
            }
        };
        peer.send(&mut server, &payload);
    }
    peer.now += RATE_LIMIT_PENALTY;
    (0..chunks.len()).for_each(|index| peer.send(&mut server, &keys_fragment(index)));
    assert_eq!(server.1, KEYS);
}

/// Sends any instructions, with any diffs, to either end on either wire.
pub fn instructions(input: &[u8]) {
    let mut script = Script(input);
    let wire = match script.byte() % 3 {
        0 => Wire::Stock,
        _ => {
            // The peer is the library's endpoint, which cannot be told that a login agreed on this.
            let mut offer = Offer::default();
            offer.capabilities.remove(&Capability::Rekey);
            agree(Some(&offer))
        }
    };
    if script.byte().is_multiple_of(2) {
        let (session, peer) = server_and_peer(&wire);
        peer.run(&mut ServerDriver(session, Vec::new()), script);
    } else {
        let (session, peer) = client_and_peer(&wire);
        let mut display = Display::with_scrollback(DisplayOptions::default());
        display.open(&mut Vec::new());
        let mut client = ClientDriver(session, display);
        peer.run(&mut client, script);
        client.1.add_history(client.0.take_last_history());
        client.draw();
    }
}

/// The session under test, with a minimal event loop.
trait Driver {
    fn receive(&mut self, now: Time, datagram: Datagram);

    /// Takes a command's output, or a user's keys.
    fn write(&mut self, now: Time, bytes: &[u8]);

    fn transmit(&mut self, now: Time) -> Vec<Datagram>;

    /// Whether the session has accepted a datagram.
    fn has_heard_peer(&self) -> bool;
}

/// A server session, and all the input that it has passed to its command.
struct ServerDriver(server::Session, Vec<u8>);

impl Driver for ServerDriver {
    fn receive(&mut self, now: Time, (path, mut datagram): Datagram) {
        (self.0).handle_datagram(now, path, Ecn::Capable, &mut datagram);
    }

    fn write(&mut self, now: Time, output: &[u8]) {
        self.0.handle_output(now, output);
        while !self.0.emulate_pending(now) {}
    }

    fn transmit(&mut self, now: Time) -> Vec<Datagram> {
        while let Some(action) = self.0.poll_action(now) {
            if let Action::Input(keys) = action {
                self.1.extend(keys);
            }
        }
        drain(SERVER.port(), |out| self.0.poll_transmit(now, out))
    }

    fn has_heard_peer(&self) -> bool {
        self.0.paths().iter().any(|path| path.bytes_received > 0)
    }
}

/// A client session, and the display that draws its screen.
struct ClientDriver(client::Session, Display);

impl ClientDriver {
    fn draw(&mut self) {
        self.1.set_primary(self.0.primary(), window());
        let screen = self.1.fit(self.0.screen(), window(), 0);
        self.1.draw(&screen, &mut Vec::new());
    }
}

impl Driver for ClientDriver {
    fn receive(&mut self, now: Time, (path, mut datagram): Datagram) {
        if (self.0).handle_datagram(now, path, Ecn::Capable, &mut datagram) {
            self.1.add_history(self.0.take_history(true));
            self.draw();
        }
    }

    fn write(&mut self, now: Time, keys: &[u8]) {
        self.0.send_keys(now, keys);
    }

    fn transmit(&mut self, now: Time) -> Vec<Datagram> {
        drain(CLIENT.port(), |out| self.0.poll_transmit(now, out))
    }

    fn has_heard_peer(&self) -> bool {
        self.0.contact().last_heard.is_some()
    }
}

/// The other end: a bare network layer, over which the script sends what it likes.
struct Peer {
    now: Time,
    endpoint: Box<dyn Endpoint>,
    port: u16,
}

impl Peer {
    fn run(mut self, driver: &mut impl Driver, mut script: Script) {
        // A server can send nothing until it has heard from its client.
        self.now += FIRST_SEND_DELAY;
        self.exchange(driver);
        let empty = zlib(&instruction([0; 4], &[]));
        self.send(driver, &fragment(0, 0, true, &empty));
        assert!(driver.has_heard_peer(), "the script would reach nothing");
        let mut id = 0;
        while let Some(step) = script.step(12) {
            let message = match step {
                0..7 => {
                    let numbers = [(); 4].map(|()| script.number());
                    zlib(&instruction(numbers, &diff(&mut script)))
                }
                7 => zlib(script.bytes()),
                8 => script.bytes().to_vec(),
                _ => {
                    match step {
                        9 => self.now += script.delay(),
                        _ => driver.write(self.now, script.bytes()),
                    }
                    self.exchange(driver);
                    continue;
                }
            };
            id += 1;
            let chunks = message.chunks(400);
            let count = chunks.len();
            for (index, chunk) in chunks.enumerate() {
                self.send(driver, &fragment(id, index, index + 1 == count, chunk));
            }
            if step == 8 {
                self.now += RATE_LIMIT_PENALTY;
            }
        }
    }

    fn send(&mut self, driver: &mut impl Driver, payload: &[u8]) {
        // A payload that the endpoint refuses counts as lost.
        let _ = self.endpoint.send(self.now, payload, Delivery::Unanswered);
        self.exchange(driver);
    }

    fn exchange(&mut self, driver: &mut impl Driver) {
        let (now, endpoint) = (self.now, &mut self.endpoint);
        for datagram in drain(self.port, |out| endpoint.poll_transmit(now, out)) {
            driver.receive(now, datagram);
        }
        for (path, mut datagram) in driver.transmit(now) {
            let _ = endpoint.handle_datagram(now, path, Ecn::Capable, &mut datagram);
        }
    }
}

fn server_and_peer(wire: &Wire) -> (server::Session, Peer) {
    let (now, key, config) = (Time::ZERO, Key::generate(), ClientConfig::default());
    let mut endpoint: Box<dyn ClientEndpoint> = match wire {
        Wire::Stock => Box::new(stock::Client::new(&key, SERVER, config)),
        Wire::Multipath(_) => Box::new(Client::new(clone_key(&key), &[SERVER], config)),
    };
    endpoint.set_sources(now, sources(1));
    let (endpoint, port) = (endpoint as _, CLIENT.port());
    let session = server::Session::new(now, key, wire);
    (
        session,
        Peer {
            now,
            endpoint,
            port,
        },
    )
}

fn client_and_peer(wire: &Wire) -> (client::Session, Peer) {
    let (now, port, config) = (Time::ZERO, SERVER.port(), ClientConfig::default());
    let (server, key) = Server::new(None);
    let endpoint: Box<dyn Endpoint> = match wire {
        Wire::Stock => Box::new(stock::Server::new(&key)),
        Wire::Multipath(_) => Box::new(server),
    };
    let mut session = client::Session::new(now, key, wire, &[SERVER], config, window());
    session.endpoint().set_sources(now, sources(1));
    (
        session,
        Peer {
            now,
            endpoint,
            port,
        },
    )
}

fn window() -> Size {
    Size::new(12, 4)
}

/// Well-formed entries with any fields, or now and then any bytes.
fn diff(script: &mut Script) -> Vec<u8> {
    let entry = |script: &mut Script| {
        let (tag, mut fields) = (script.pick(ENTRY_FIELDS), Vec::new());
        match script.byte() % 16 {
            0 => return script.bytes().to_vec(),
            1 | 2 => return bytes_field(1, &varint_field(tag, script.number())),
            3..12 if matches!(tag, 21 | 22) => {
                return bytes_field(1, &varint_field(tag, script.number()));
            }
            _ if tag == 20 => fields.extend(script.bytes()),
            count => {
                for _ in 0..count % 5 {
                    fields.extend(match (tag, u32::from(script.byte() % 8) + 1) {
                        (2, _) => bytes_field(4, script.bytes()),
                        (18, 1 | 4..) => bytes_field(1, script.bytes()),
                        (_, field) => varint_field(field, script.number()),
                    });
                }
            }
        }
        bytes_field(1, &bytes_field(tag, &fields))
    };
    (0..script.byte() % 8).flat_map(|_| entry(script)).collect()
}

/// Encodes an instruction. `numbers` are its old, new, acknowledged and throwaway state numbers.
fn instruction(numbers: [u64; 4], diff: &[u8]) -> Vec<u8> {
    let fields = (1..).zip([2].into_iter().chain(numbers));
    let fields = fields.flat_map(|(tag, value)| varint_field(tag, value));
    fields.chain(bytes_field(6, diff)).collect()
}

/// Encodes a protobuf integer field. The script chooses tags, so no derived message type would do.
fn varint_field(tag: u32, value: u64) -> Vec<u8> {
    [varint((tag << 3 | VARINT).into()), varint(value)].concat()
}

/// Encodes a protobuf field that holds bytes or a nested message.
fn bytes_field(tag: u32, content: &[u8]) -> Vec<u8> {
    let key = varint((tag << 3 | LENGTH_DELIMITED).into());
    [&key, &varint(content.len() as u64), content].concat()
}

fn varint(mut value: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    bytes.push(value as u8);
    bytes
}

/// Wraps `plain` in a zlib stream of one stored block. A fuzzer would never guess the checksum.
fn zlib(plain: &[u8]) -> Vec<u8> {
    let (len, checksum) = (plain.len() as u16, adler2::adler32_slice(plain));
    let lengths = [len.to_le_bytes(), (!len).to_le_bytes()].concat();
    [&[0x78, 1, 1], &lengths[..], plain, &checksum.to_be_bytes()].concat()
}

fn fragment(id: u64, index: usize, is_last: bool, chunk: &[u8]) -> Vec<u8> {
    let position = index as u16 | if is_last { LAST_FRAGMENT } else { 0 };
    [&id.to_be_bytes()[..], &position.to_be_bytes(), chunk].concat()
}
