//! Both wires: a live client and server, and an attacker who may have their key.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};

use aes_gcm::aes::Aes128;
use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};
use mpmosh::internals::stock;
use mpmosh::multipath::*;
use ocb3::Ocb3;

use super::network::{CLIENT, Datagram, SERVER, drain, key_bytes, sources};
use super::script::Script;

const MAX_FLOWS: usize = 32;
const ADDR_FLAG: u8 = 2;

/// A nonce holds its epoch from this bit up, modulo [`WIRE_EPOCHS`].
const EPOCH_SHIFT: u32 = 56;
const WIRE_EPOCHS: u64 = 64;

/// Runs a script on the multipath wire.
pub fn multipath(input: &[u8]) {
    let mut script = Script(input);
    let scheduler = script.pick(&[Scheduler::Adaptive, Scheduler::Adaptive, Scheduler::Paper]);
    let session = script.pick(&[None, Some(SessionId(7))]);
    Pair::multipath(scheduler, session).run(script);
}

/// Runs a script on the stock wire.
pub fn stock(input: &[u8]) {
    let key = Key::generate();
    let client = stock::Client::new(&key, SERVER, ClientConfig::default());
    let cipher = Cipher::Ocb(Ocb3::new(&key_bytes(&key).into()).into());
    Pair::new(client, stock::Server::new(&key), cipher, None).run(Script(input));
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
            "the client probes {ip}"
        );
        assert_ne!(port, 0);
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Side {
    Client,
    Server,
}

/// The attacker's encryption, written from `docs/protocol.md` rather than taken from `mpmosh`.
enum Cipher {
    /// The secret of each epoch, up to one beyond the highest that either side has sent in.
    Gcm(Vec<Key>),
    Ocb(Box<Ocb3<Aes128>>),
}

struct Pair {
    now: Time,
    client: Box<dyn ClientEndpoint>,
    server: Box<dyn ServerEndpoint>,
    cipher: Cipher,
    /// The session ID that starts each datagram. Empty if the session has none.
    prefix: Vec<u8>,
    /// For each side, the path and nonce of the latest datagram that was meant for it.
    latest: [(Path, u64); 2],
    /// Every nonce that each side has sent.
    nonces: BTreeSet<(Side, u64)>,
}

impl Pair {
    fn multipath(scheduler: Scheduler, session: Option<SessionId>) -> Self {
        let mut config = ClientConfig::default();
        (config.scheduler, config.session) = (scheduler, session);
        let (server, key) = Server::new(session);
        let cipher = Cipher::Gcm(vec![
            key.reveal().parse().unwrap(),
            key.derive("next secret", &[]),
        ]);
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

    fn run(mut self, mut script: Script) {
        use Delivery::*;

        while let Some(step) = script.step(13) {
            let (now, side) = (self.now, script.pick(&[Side::Client, Side::Server]));
            match step {
                0..4 => self.forge(side, &mut script),
                4 => self.send_junk(side, script.bytes()),
                5 | 6 => self.exchange(),
                7 => drop(self.transmit(side)),
                8 => self.now += script.delay(),
                9 => {
                    let payload = vec![0; usize::from(script.byte()) * 6];
                    let delivery = script.pick(&[Urgent, Normal, Retry, Unanswered]);
                    // The endpoint may refuse the payload. Only a panic is a fault.
                    let _ = self.endpoint(side).send(now, &payload, delivery);
                }
                10 => (self.client).set_sources(now, sources(script.pick(&[0, 1, 2, 3]))),
                12 => self.forge_epoch(side, &mut script),
                _ => {
                    let endpoint = self.endpoint(side);
                    if let Some(Conditions { path, .. }) = endpoint.conditions() {
                        let error = io::Error::from_raw_os_error(script.byte().into());
                        endpoint.handle_send_error(now, path, &error);
                    }
                }
            }
        }
        self.exchange();
    }

    /// Sends any plaintext, under any nonce and from any port. A replay of it must be rejected.
    fn forge(&mut self, to: Side, script: &mut Script) {
        let (mut path, latest) = self.latest[to as usize];
        let nonce = match script.byte() % 4 {
            0 => latest.wrapping_sub(script.number()),
            1 => latest ^ script.number() << 48,
            2 => shift_epoch(
                latest.wrapping_add(1),
                script.pick(&[0, 1, 2, WIRE_EPOCHS - 1]),
            ),
            _ => latest.wrapping_add(script.number()),
        };
        let port = path.remote.port() ^ script.pick(&[0, 0, 0, 1]);
        path.remote = SocketAddr::new(path.remote.ip(), port);
        let ecn = script.pick(&[Ecn::Unaware, Ecn::Capable, Ecn::Congested]);
        let datagram = self.seal(nonce, script.bytes());

        let (now, endpoint) = (self.now, self.endpoint(to));
        let mut deliver =
            || (endpoint.handle_datagram(now, path, ecn, &mut datagram.clone())).is_ok();
        let is_accepted = deliver();
        assert!(!deliver(), "a replay is accepted");
        if is_accepted {
            self.latest[to as usize].1 = nonce;
        }
    }

    /// Sends a datagram that names another epoch than the one that sealed it.
    fn forge_epoch(&mut self, to: Side, script: &mut Script) {
        let nonce = self.latest[to as usize].1.wrapping_add(1);
        let mut datagram = self
            .seal(nonce, script.bytes())
            .split_off(self.prefix.len());
        let forged = shift_epoch(nonce, script.pick(&[1, 2, 32, WIRE_EPOCHS - 1]));
        datagram[..8].copy_from_slice(&forged.to_be_bytes());
        self.send_junk(to, &datagram);
    }

    /// An unauthenticated datagram must be rejected and change nothing.
    fn send_junk(&mut self, to: Side, junk: &[u8]) {
        let (now, (path, _)) = (self.now, self.latest[to as usize]);
        let (mut datagram, endpoint) = ([&self.prefix, junk].concat(), self.endpoint(to));
        let state = |endpoint: &dyn Endpoint| {
            (
                endpoint.paths(),
                endpoint.conditions(),
                endpoint.next_deadline(),
            )
        };
        let before = state(endpoint);
        let result = endpoint.handle_datagram(now, path, Ecn::Unaware, &mut datagram);
        assert!(result.is_err());
        assert_eq!(state(endpoint), before);
    }

    /// One round trip.
    fn exchange(&mut self) {
        let now = self.now;
        for (from, to) in [(Side::Client, Side::Server), (Side::Server, Side::Client)] {
            for (path, mut datagram) in self.transmit(from) {
                self.latest[to as usize] = (path, self.nonce(&datagram));
                // This may be rejected, if a forgery has used its sequence number.
                let _ = (self.endpoint(to)).handle_datagram(now, path, Ecn::Capable, &mut datagram);
            }
        }
    }

    fn transmit(&mut self, from: Side) -> Vec<Datagram> {
        let (now, endpoint) = (self.now, self.endpoint(from));
        let port = [CLIENT, SERVER][from as usize].port();
        let datagrams = drain(port, |out| endpoint.poll_transmit(now, out));
        assert!(
            endpoint.next_deadline().is_none_or(|due| due > now),
            "the endpoint would spin"
        );
        assert!(endpoint.paths().len() <= MAX_FLOWS);
        for (_, datagram) in &datagrams {
            let nonce = self.nonce(datagram);
            assert!(self.nonces.insert((from, nonce)), "a nonce repeats");
            if let Cipher::Gcm(secrets) = &mut self.cipher {
                assert_eq!(nonce >> 62 & 1, 0, "the reserved bit is set");
                // Time and a forgery may each have moved the side on by an epoch.
                while (0..2).any(|ahead| {
                    wire_epoch(nonce) == (secrets.len() as u64 - 1 + ahead) % WIRE_EPOCHS
                }) {
                    secrets.push(secrets[secrets.len() - 1].derive("next secret", &[]));
                }
            }
        }
        datagrams
    }

    fn seal(&self, id: u64, plain: &[u8]) -> Vec<u8> {
        let (nonce, mut text) = (u128::from(id).to_be_bytes(), plain.to_vec());
        let (nonce, body) = (nonce[4..].try_into().unwrap(), (&mut text[..]).into());
        let tag = match &self.cipher {
            Cipher::Gcm(secrets) => {
                gcm_for(secrets, id).encrypt_inout_detached(nonce, &self.prefix, body)
            }
            Cipher::Ocb(aead) => aead.encrypt_inout_detached(nonce, &self.prefix, body),
        };
        [&self.prefix[..], &id.to_be_bytes(), &text, &tag.unwrap()].concat()
    }

    fn nonce(&self, datagram: &[u8]) -> u64 {
        u64::from_be_bytes(*datagram[self.prefix.len()..].first_chunk().unwrap())
    }

    fn endpoint(&mut self, side: Side) -> &mut dyn Endpoint {
        match side {
            Side::Client => &mut *self.client,
            Side::Server => &mut *self.server,
        }
    }
}

fn wire_epoch(nonce: u64) -> u64 {
    (nonce >> EPOCH_SHIFT) % WIRE_EPOCHS
}

/// `nonce` with its epoch `steps` further on.
fn shift_epoch(nonce: u64, steps: u64) -> u64 {
    let epoch = wire_epoch(nonce);
    nonce ^ (epoch ^ ((epoch + steps) % WIRE_EPOCHS)) << EPOCH_SHIFT
}

/// The cipher of the direction and the latest epoch that `nonce` can mean, or else of epoch 0.
fn gcm_for(secrets: &[Key], nonce: u64) -> Aes128Gcm {
    let epoch = (0..secrets.len()).rfind(|&it| it as u64 % WIRE_EPOCHS == wire_epoch(nonce));
    let label = ["client key", "server key"][(nonce >> 63) as usize];
    let key = match epoch {
        None | Some(0) => key_bytes(&secrets[0]),
        Some(epoch) => key_bytes(&secrets[epoch].derive(label, &[])),
    };
    Aes128Gcm::new(&key.into())
}
