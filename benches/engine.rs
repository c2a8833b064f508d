//! The ciphers, the network layer and the two sessions, with no I/O.

use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::Duration;

use aes_gcm::aead::consts::U12;
use aes_gcm::aes::Aes128;
use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};
use criterion::{BatchSize, Criterion, Throughput};
use mpmosh::internals::login::{Offer, Wire, agree};
use mpmosh::internals::server::Action;
use mpmosh::internals::terminal::Size;
use mpmosh::internals::{client, server};
use mpmosh::multipath::{Client, ClientConfig, Delivery, Endpoint, Key, MAX_DATAGRAM};
use mpmosh::multipath::{Path, Server, Time};
use ocb3::Ocb3;

/// Datagram sizes in bytes: a keystroke, and a full fragment.
const SIZES: [usize; 2] = [100, 1200];
/// The bytes of a datagram that are not payload: its header and authentication tag.
const OVERHEAD: usize = 36;
const CLIENT: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 50000));
const SERVER: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 60001));

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    measure(&mut criterion);
    criterion.final_summary();
}

pub(crate) fn measure(c: &mut Criterion) {
    cipher::<Aes128Gcm>(c, "gcm");
    cipher::<Ocb3<Aes128>>(c, "ocb");
    datagram(c);
    keystroke(c, "multipath", &agree(Some(&Offer::default())));
    keystroke(c, "stock", &Wire::Stock);
}

fn cipher<A: AeadInOut<NonceSize = U12> + KeyInit>(c: &mut Criterion, name: &str) {
    let (aead, nonce) = (A::new(&Default::default()), [0; 12].into());
    let seal = |text: &mut [u8]| aead.encrypt_inout_detached(black_box(&nonce), &[], text.into());
    let mut group = c.benchmark_group(name);
    for len in SIZES {
        let mut text = vec![0; len];
        group.throughput(Throughput::Bytes(len as u64));
        group.bench_function(format!("seal/{len}"), |b| b.iter(|| seal(&mut text)));

        let tag = seal(&mut text).unwrap();
        let open = |text: &mut Vec<u8>| {
            let opened = aead.decrypt_inout_detached(&nonce, &[], text[..].as_mut().into(), &tag);
            opened.unwrap();
        };
        group.bench_function(format!("open/{len}"), |b| {
            b.iter_batched_ref(|| text.clone(), open, BatchSize::NumIterations(16));
        });
    }
}

/// Times a payload from `Client::send` to its delivery by the server, with any probes that are due.
fn datagram(c: &mut Criterion) {
    let mut group = c.benchmark_group("datagram");
    group.throughput(Throughput::Elements(1));
    for len in SIZES {
        let (mut server, key) = Server::new(None);
        let mut client = Client::new(key, &[SERVER], ClientConfig::default());
        let (payload, mut now) = (vec![0; len - OVERHEAD], Time::ZERO);
        let mut buffer = [0; MAX_DATAGRAM];
        group.bench_function(len.to_string(), |b| {
            b.iter(|| {
                now += Duration::from_micros(100);
                client.send(now, &payload, Delivery::Normal).unwrap();
                let delivered = deliver_all(now, &mut client, CLIENT, &mut server, &mut buffer);
                assert_eq!(delivered, payload.len());
                deliver_all(now, &mut server, SERVER, &mut client, &mut buffer);
            });
        });
    }
}

/// Delivers all that `sender` has to send, and returns the bytes of payload.
fn deliver_all(
    now: Time,
    sender: &mut impl Endpoint,
    from: SocketAddr,
    receiver: &mut impl Endpoint,
    buffer: &mut [u8; MAX_DATAGRAM],
) -> usize {
    let mut delivered = 0;
    while let Some(sent) = sender.poll_transmit(now, buffer) {
        let datagram = &mut buffer[..sent.len];
        let payload = receiver.handle_datagram(now, Path::to(from), sent.ecn, datagram);
        delivered += payload.unwrap().map_or(0, <[u8]>::len);
    }
    delivered
}

/// Times all that both ends do for one key: its echo, the acknowledgements and the timers.
fn keystroke(c: &mut Criterion, name: &str, wire: &Wire) {
    let (now, key) = (Time::ZERO, Key::generate());
    let (client_key, size) = (key.reveal().parse().unwrap(), Size::new(80, 24));
    let mut pair = SessionPair {
        client: client::Session::new(
            now,
            client_key,
            wire,
            &[SERVER],
            ClientConfig::default(),
            size,
        ),
        server: server::Session::new(now, key, wire),
        now,
    };
    pair.client.endpoint().set_sources(now, Vec::new());
    pair.run_for(Duration::from_secs(1));
    let mut keys = b"the quick brown fox jumps over the lazy dog\r"
        .iter()
        .cycle();
    c.bench_function(&format!("keystroke/{name}"), |b| {
        b.iter(|| {
            let before = pair.client.screen().cursor();
            pair.client.send_keys(pair.now, &[*keys.next().unwrap()]);
            pair.run_for(Duration::from_millis(200));
            assert_ne!(pair.client.screen().cursor(), before);
        });
    });
}

/// Two sessions on a link with no delay, and a command that echoes.
struct SessionPair {
    client: client::Session,
    server: server::Session,
    now: Time,
}

impl SessionPair {
    fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            self.exchange();
            let deadlines = [self.client.next_deadline(), self.server.next_deadline()];
            let next = deadlines.into_iter().flatten().fold(end, Time::min);
            self.now = self.now.max(next);
        }
    }

    fn exchange(&mut self) {
        let (client, server, now) = (&mut self.client, &mut self.server, self.now);
        let mut buffer = [0; MAX_DATAGRAM];
        while let Some(sent) = client.poll_transmit(now, &mut buffer) {
            server.handle_datagram(now, Path::to(CLIENT), sent.ecn, &mut buffer[..sent.len]);
        }
        while let Some(action) = server.poll_action(now) {
            match action {
                Action::Input(keys) if keys == b"\r" => server.handle_output(now, b"\r\n"),
                Action::Input(keys) => server.handle_output(now, &keys),
                _ => {}
            }
        }
        while let Some(sent) = server.poll_transmit(now, &mut buffer) {
            client.handle_datagram(now, Path::to(SERVER), sent.ecn, &mut buffer[..sent.len]);
            client.take_history(true);
        }
    }
}
