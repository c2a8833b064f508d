//! State sync: a live session, whose peer has a sound network layer and talks nonsense over it.

use std::time::Duration;

use mpmosh::internals::login::{Offer, Wire, agree};
use mpmosh::internals::server::{Action, Timeouts};
use mpmosh::internals::terminal::{Display, DisplayOptions, Size};
use mpmosh::internals::{client, server, stock};
use mpmosh::multipath::*;
use prost::encoding::{bytes, uint64};

use super::link::{CLIENT, Datagram, SERVER, copy, drain, sources};
use super::script::Script;

const LAST_FRAGMENT: u16 = 1 << 15;

/// After a message that does not inflate, a server looks at no other for up to this long.
const PARDON: Duration = Duration::from_secs(2);

/// The fields of a diff's entries that either end knows, and one that neither does.
const ENTRY_FIELDS: &[u32] = &[2, 2, 2, 3, 7, 16, 17, 17, 18, 18, 19, 20, 21];

/// Sends the fragments of one message in any order, among any others. Its keys must come once.
pub fn fragments(input: &[u8]) {
    const KEYS: &[u8] = b"These keys are cut into pieces.";

    let mut script = Script(input);
    let (session, mut peer) = server_and_peer(&Wire::Stock);
    let mut server = ServerEnd(session, Vec::new());
    let diff = nested(1, &nested(2, &nested(4, KEYS)));
    let message = zlib(&instruction([0, 1, 0, 0], &diff));
    let chunks = Vec::from_iter(message.chunks(script.pick(&[1, 5, 20, 100])));
    let piece = |index: usize| fragment(u64::MAX, index, index + 1 == chunks.len(), chunks[index]);

    while let Some(step) = script.step(8) {
        let payload = match step {
            0..3 => piece(usize::from(script.byte()) % chunks.len()),
            3..6 => {
                let (id, index) = (script.byte() % 16, script.number() as usize);
                let is_last = script.byte() > 200;
                // No zlib stream starts with a zero, so these never make a message that counts.
                fragment(id.into(), index, is_last, &[&[0], script.bytes()].concat())
            }
            6 => vec![0; usize::from(script.byte() % 12)],
            _ => {
                // Together these must stay under the time for which a server awaits its client.
                peer.now = (peer.now + script.pause()).min(Time::ZERO + Duration::from_secs(50));
                continue;
            }
        };
        peer.send(&mut server, &payload);
    }
    peer.now += PARDON;
    (0..chunks.len()).for_each(|index| peer.send(&mut server, &piece(index)));
    assert_eq!(server.1, KEYS);
}

/// Sends any instructions, with any diffs, to either end on either wire.
pub fn instructions(input: &[u8]) {
    let mut script = Script(input);
    let wire = match script.byte() % 3 {
        0 => Wire::Stock,
        _ => agree(Some(&Offer::default())),
    };
    if script.byte().is_multiple_of(2) {
        let (session, peer) = server_and_peer(&wire);
        peer.play(&mut ServerEnd(session, Vec::new()), script);
    } else {
        let (session, peer) = client_and_peer(&wire);
        let mut display = Display::with_scrollback(DisplayOptions::default());
        display.open(&mut Vec::new());
        let mut client = ClientEnd(session, display);
        peer.play(&mut client, script);
        client.1.add_history(client.0.take_last_history());
        client.draw();
    }
}

/// A session, with as much of a driver as it takes.
trait End {
    fn receive(&mut self, now: Time, datagram: Datagram);

    /// Takes a command's output, or a user's keys.
    fn write(&mut self, now: Time, bytes: &[u8]);

    fn transmit(&mut self, now: Time) -> Vec<Datagram>;
}

/// With all the input that it has given to its command.
struct ServerEnd(server::Session, Vec<u8>);

impl End for ServerEnd {
    fn receive(&mut self, now: Time, (path, mut datagram): Datagram) {
        (self.0).handle_datagram(now, path, Ecn::Capable, &mut datagram);
    }

    fn write(&mut self, now: Time, output: &[u8]) {
        self.0.handle_output(now, output);
        while !self.0.catch_up(now) {}
    }

    fn transmit(&mut self, now: Time) -> Vec<Datagram> {
        while let Some(action) = self.0.poll_action(now) {
            if let Action::Input(keys) = action {
                self.1.extend(keys);
            }
        }
        drain(SERVER.port(), |out| self.0.poll_transmit(now, out))
    }
}

struct ClientEnd(client::Session, Display);

impl ClientEnd {
    fn draw(&mut self) {
        self.1.set_primary(self.0.primary(), window());
        let screen = self.1.fit(self.0.screen(), window(), 0);
        self.1.draw(&screen, &mut Vec::new());
    }
}

impl End for ClientEnd {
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
}

struct Peer {
    now: Time,
    link: Box<dyn Endpoint>,
    port: u16,
}

impl Peer {
    fn play(mut self, end: &mut impl End, mut script: Script) {
        // A server can send nothing until it has heard from its client.
        self.exchange(end);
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
                        9 => self.now += script.pause(),
                        _ => end.write(self.now, script.bytes()),
                    }
                    self.exchange(end);
                    continue;
                }
            };
            id += 1;
            let chunks = message.chunks(400);
            let count = chunks.len();
            for (index, chunk) in chunks.enumerate() {
                self.send(end, &fragment(id, index, index + 1 == count, chunk));
            }
            if step == 8 {
                self.now += PARDON;
            }
        }
    }

    fn send(&mut self, end: &mut impl End, payload: &[u8]) {
        // A refusal is as good as a loss.
        let _ = self.link.send(self.now, payload, Delivery::Unanswered);
        self.exchange(end);
    }

    fn exchange(&mut self, end: &mut impl End) {
        let (now, link) = (self.now, &mut self.link);
        for datagram in drain(self.port, |out| link.poll_transmit(now, out)) {
            end.receive(now, datagram);
        }
        for (path, mut datagram) in end.transmit(now) {
            let _ = link.handle_datagram(now, path, Ecn::Capable, &mut datagram);
        }
    }
}

fn server_and_peer(wire: &Wire) -> (server::Session, Peer) {
    let (now, key, config) = (Time::ZERO, Key::generate(), ClientConfig::default());
    let mut link: Box<dyn ClientEndpoint> = match wire {
        Wire::Stock => Box::new(stock::Client::new(&key, SERVER, config)),
        Wire::Multipath(_) => Box::new(Client::new(copy(&key), &[SERVER], config)),
    };
    link.set_sources(now, sources(1));
    let (link, port) = (link as _, CLIENT.port());
    let session = server::Session::new(now, key, wire, Timeouts::default());
    (session, Peer { now, link, port })
}

fn client_and_peer(wire: &Wire) -> (client::Session, Peer) {
    let (now, port, config) = (Time::ZERO, SERVER.port(), ClientConfig::default());
    let (server, key) = Server::new(None);
    let link: Box<dyn Endpoint> = match wire {
        Wire::Stock => Box::new(stock::Server::new(&key)),
        Wire::Multipath(_) => Box::new(server),
    };
    let mut session = client::Session::new(now, key, wire, &[SERVER], config, window());
    session.endpoint().set_sources(now, sources(1));
    (session, Peer { now, link, port })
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
            1 | 2 => return nested(1, &number(tag, script.number())),
            _ if tag == 20 => fields.extend(script.bytes()),
            count => {
                for _ in 0..count % 5 {
                    fields.extend(match (tag, u32::from(script.byte() % 8) + 1) {
                        (2, _) => nested(4, script.bytes()),
                        (18, 1 | 4..) => nested(1, script.bytes()),
                        (_, field) => number(field, script.number()),
                    });
                }
            }
        }
        nested(1, &nested(tag, &fields))
    };
    (0..script.byte() % 8).flat_map(|_| entry(script)).collect()
}

/// `numbers` are old, new, ack and throwaway.
fn instruction(numbers: [u64; 4], diff: &[u8]) -> Vec<u8> {
    let fields = (1..).zip([2].into_iter().chain(numbers));
    let fields = fields.flat_map(|(tag, value)| number(tag, value));
    fields.chain(nested(6, diff)).collect()
}

fn number(tag: u32, value: u64) -> Vec<u8> {
    let mut field = Vec::new();
    uint64::encode(tag, &value, &mut field);
    field
}

fn nested(tag: u32, content: &[u8]) -> Vec<u8> {
    let mut field = Vec::new();
    bytes::encode(tag, &content.to_vec(), &mut field);
    field
}

/// One stored block, with the checksum that a fuzzer would never guess.
fn zlib(plain: &[u8]) -> Vec<u8> {
    let (len, checksum) = (plain.len() as u16, adler2::adler32_slice(plain));
    let lengths = [len.to_le_bytes(), (!len).to_le_bytes()].concat();
    [&[0x78, 1, 1], &lengths[..], plain, &checksum.to_be_bytes()].concat()
}

fn fragment(id: u64, index: usize, is_last: bool, chunk: &[u8]) -> Vec<u8> {
    let position = index as u16 | if is_last { LAST_FRAGMENT } else { 0 };
    [&id.to_be_bytes()[..], &position.to_be_bytes(), chunk].concat()
}
