//! Both wires: a live client and server, and a third party who may have their key.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};

use aes_gcm::aes::Aes128;
use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use mpmosh::internals::stock;
use mpmosh::multipath::*;
use ocb3::Ocb3;

use super::link::{CLIENT, Datagram, SERVER, drain, sources};
use super::script::Script;

const MAX_FLOWS: usize = 32;
const ADDR_FLAG: u8 = 2;

/// Plays a script on the multipath wire.
pub fn multipath(input: &[u8]) {
    let mut script = Script(input);
    let scheduler = script.pick(&[Scheduler::Adaptive, Scheduler::Adaptive, Scheduler::Paper]);
    let session = script.pick(&[None, Some(SessionId(7))]);
    Pair::multipath(scheduler, session).play(script);
}

/// Plays a script on the stock wire.
pub fn stock(input: &[u8]) {
    let key = Key::generate();
    let client = stock::Client::new(&key, SERVER, ClientConfig::default());
    let cipher = Cipher::Ocb(Ocb3::new(&key_bytes(&key).into()).into());
    Pair::new(client, stock::Server::new(&key), cipher, None).play(Script(input));
}

/// Announces `list` to a client, which must probe only what could be a remote server.
pub fn addresses(list: &[u8]) {
    let mut pair = Pair::multipath(Scheduler::Adaptive, None);
    pair.exchange();
    let (path, nonce) = pair.latest[Side::Client as usize];
    let plain = [&[0, ADDR_FLAG, 0xff, 0xff, 0xff, 0xff], list].concat();
    let mut datagram = pair.seal(nonce + 1, &plain);
    let result = (pair.client).handle_datagram(pair.now, path, Ecn::Unaware, &mut datagram);
    assert!(matches!(result, Ok(None) | Err(Rejected::Malformed)));

    pair.transmit(Side::Client);
    for flow in pair.client.paths() {
        let (ip, port) = (
            flow.path.remote.ip().to_canonical(),
            flow.path.remote.port(),
        );
        let is_broadcast = matches!(ip, IpAddr::V4(ip) if ip.is_broadcast());
        assert!(
            !(ip.is_unspecified() || ip.is_loopback() || ip.is_multicast() || is_broadcast),
            "it probes {ip}"
        );
        assert_ne!(port, 0);
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Side {
    Client,
    Server,
}

/// The third party's own sealing, after `docs/protocol.md`.
enum Cipher {
    Gcm(Box<Aes128Gcm>),
    Ocb(Box<Ocb3<Aes128>>),
}

struct Pair {
    now: Time,
    client: Box<dyn ClientEndpoint>,
    server: Box<dyn ServerEndpoint>,
    cipher: Cipher,
    /// The session's ID, if it has one.
    prefix: Vec<u8>,
    /// For each side, the path and nonce of the latest datagram that was meant for it.
    latest: [(Path, u64); 2],
    nonces: BTreeSet<(Side, u64)>,
}

impl Pair {
    fn multipath(scheduler: Scheduler, session: Option<SessionId>) -> Self {
        let mut config = ClientConfig::default();
        (config.scheduler, config.session) = (scheduler, session);
        let (server, key) = Server::new(session);
        let cipher = Cipher::Gcm(Aes128Gcm::new(&key_bytes(&key).into()).into());
        Self::new(Client::new(key, &[SERVER], config), server, cipher, session)
    }

    fn new(
        mut client: impl ClientEndpoint + 'static,
        mut server: impl ServerEndpoint + 'static,
        cipher: Cipher,
        session: Option<SessionId>,
    ) -> Self {
        client.set_sources(Time::ZERO, sources(2));
        server.set_addresses([SERVER, "[2001:db8::1]:60001".parse().unwrap()].into());
        Self {
            now: Time::ZERO,
            client: Box::new(client),
            server: Box::new(server),
            cipher,
            prefix: Vec::from_iter(session.iter().flat_map(|id| id.0.to_be_bytes())),
            latest: [(Path::to(SERVER), 1 << 63), (Path::to(CLIENT), 0)],
            nonces: BTreeSet::new(),
        }
    }

    fn play(mut self, mut script: Script) {
        use Delivery::*;

        while let Some(step) = script.step(12) {
            let (now, side) = (self.now, script.pick(&[Side::Client, Side::Server]));
            match step {
                0..4 => self.forge(side, &mut script),
                4 => self.send_junk(side, script.bytes()),
                5 | 6 => self.exchange(),
                7 => drop(self.transmit(side)),
                8 => self.now += script.pause(),
                9 => {
                    let payload = vec![0; usize::from(script.byte()) * 6];
                    let delivery = script.pick(&[Urgent, Normal, Retry, Unanswered]);
                    // A refusal is as good an outcome as any.
                    let _ = self.end(side).send(now, &payload, delivery);
                }
                10 => (self.client).set_sources(now, sources(script.pick(&[0, 1, 2, 3]))),
                _ => {
                    let end = self.end(side);
                    if let Some(Conditions { path, .. }) = end.conditions() {
                        let error = io::Error::from_raw_os_error(script.byte().into());
                        end.handle_send_error(now, path, &error);
                    }
                }
            }
        }
        self.exchange();
    }

    /// Sends any plaintext, under any nonce and from any port. It must not be taken twice.
    fn forge(&mut self, to: Side, script: &mut Script) {
        let (mut path, latest) = self.latest[to as usize];
        let nonce = match script.byte() % 4 {
            0 => latest.wrapping_sub(script.number()),
            1 => latest ^ script.number() << 48,
            _ => latest.wrapping_add(script.number()),
        };
        let port = path.remote.port() ^ script.pick(&[0, 0, 0, 1]);
        path.remote = SocketAddr::new(path.remote.ip(), port);
        let ecn = script.pick(&[Ecn::Unaware, Ecn::Capable, Ecn::Congested]);
        let datagram = self.seal(nonce, script.bytes());

        let (now, end) = (self.now, self.end(to));
        let mut deliver = || (end.handle_datagram(now, path, ecn, &mut datagram.clone())).is_ok();
        let is_taken = deliver();
        assert!(!deliver(), "a replay is taken");
        if is_taken {
            self.latest[to as usize].1 = nonce;
        }
    }

    /// What is not sealed must change nothing.
    fn send_junk(&mut self, to: Side, junk: &[u8]) {
        let (now, (path, _)) = (self.now, self.latest[to as usize]);
        let (mut datagram, end) = ([&self.prefix, junk].concat(), self.end(to));
        let state = |end: &dyn Endpoint| (end.paths(), end.conditions(), end.next_deadline());
        let before = state(end);
        let result = end.handle_datagram(now, path, Ecn::Unaware, &mut datagram);
        assert!(result.is_err());
        assert_eq!(state(end), before);
    }

    /// One round trip.
    fn exchange(&mut self) {
        let now = self.now;
        for (from, to) in [(Side::Client, Side::Server), (Side::Server, Side::Client)] {
            for (path, mut datagram) in self.transmit(from) {
                self.latest[to as usize] = (path, self.nonce(&datagram));
                // A forgery may have taken its number.
                let _ = (self.end(to)).handle_datagram(now, path, Ecn::Capable, &mut datagram);
            }
        }
    }

    fn transmit(&mut self, from: Side) -> Vec<Datagram> {
        let (now, end) = (self.now, self.end(from));
        let port = [CLIENT, SERVER][from as usize].port();
        let datagrams = drain(port, |out| end.poll_transmit(now, out));
        assert!(end.next_deadline().is_none_or(|due| due > now), "it spins");
        assert!(end.paths().len() <= MAX_FLOWS);
        for (_, datagram) in &datagrams {
            let nonce = self.nonce(datagram);
            assert!(self.nonces.insert((from, nonce)), "a nonce repeats");
        }
        datagrams
    }

    fn seal(&self, id: u64, plain: &[u8]) -> Vec<u8> {
        let (nonce, mut text) = (u128::from(id).to_be_bytes(), plain.to_vec());
        let (nonce, body) = (nonce[4..].try_into().unwrap(), (&mut text[..]).into());
        let tag = match &self.cipher {
            Cipher::Gcm(aead) => aead.encrypt_inout_detached(nonce, &self.prefix, body),
            Cipher::Ocb(aead) => aead.encrypt_inout_detached(nonce, &self.prefix, body),
        };
        [&self.prefix[..], &id.to_be_bytes(), &text, &tag.unwrap()].concat()
    }

    fn nonce(&self, datagram: &[u8]) -> u64 {
        u64::from_be_bytes(*datagram[self.prefix.len()..].first_chunk().unwrap())
    }

    fn end(&mut self, side: Side) -> &mut dyn Endpoint {
        match side {
            Side::Client => &mut *self.client,
            Side::Server => &mut *self.server,
        }
    }
}

fn key_bytes(key: &Key) -> [u8; 16] {
    let bytes = STANDARD_NO_PAD.decode(key.reveal()).unwrap();
    bytes.try_into().unwrap()
}
