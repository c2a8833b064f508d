//! The shipped client and server sessions, joined by a simulated network, with a toy command.

use std::io;
use std::time::Duration;

use fastrand::Rng;
use mpmosh::internals::client::{Session as Client, SessionEnd};
use mpmosh::internals::login::{Terms, Wire};
use mpmosh::internals::server::{Action, Reason, Session as Server, Timeouts};
use mpmosh::internals::terminal::{Emulator, Size};
use mpmosh::multipath::*;

use crate::network::{Direction, Link, Network, ms, secs};

/// The gap between keys in the benchmarks.
pub const KEY_GAP: Duration = ms(120);

/// Which wire and scheduler a session uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Adaptive,
    Paper,
    Stock,
}

pub struct World {
    /// The network's time, and both ends' until their clocks jump.
    pub now: Time,
    pub client_ahead: Duration,
    pub server_ahead: Duration,
    pub network: Network,
    pub client: Client,
    pub server: Server,
    pub rng: Rng,
    /// Every key typed, and every key that reached the command.
    pub typed: Vec<u8>,
    pub executed: Vec<u8>,
    /// Whether the command reads its input. If it does, it echoes it and counts it on the top row.
    pub reading: bool,
    unread: Vec<u8>,
    /// The terminal as it would be with no network in between.
    reference: Emulator,
    /// When each key was typed, and how long the echoes of the first so many took.
    typed_at: Vec<Time>,
    echoes: Vec<Duration>,
    pub events: Vec<PathEvent>,
    pub outcome: Option<SessionEnd>,
    pub reason: Option<Reason>,
}

impl World {
    /// A session whose client has yet to send anything.
    pub fn new(mode: Mode, links: Vec<Link>, seed: u64) -> Self {
        let wire = match mode {
            Mode::Stock => Wire::Stock,
            Mode::Adaptive | Mode::Paper => Wire::Multipath(Terms::default()),
        };
        let scheduler = match mode {
            Mode::Paper => Scheduler::Paper,
            Mode::Adaptive | Mode::Stock => Scheduler::Adaptive,
        };
        Self::on(&wire, scheduler, links, seed)
    }

    /// The same, on any terms.
    pub fn on(wire: &Wire, scheduler: Scheduler, links: Vec<Link>, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let now = Time::ZERO + ms(rng.u64(..1 << 32));
        let network = Network::new(links, rng.u64(..));
        let mut config = ClientConfig::default();
        config.scheduler = scheduler;

        let (key, size) = (Key::generate(), Size::new(80, 24));
        let addresses = network.server_addresses();
        let copy = key.reveal().parse().unwrap();
        let mut client = Client::new(now, copy, wire, &addresses[..1], config, size);
        client.endpoint().set_sources(now, network.sources());
        let mut server = Server::new(now, key, wire, Timeouts::default());
        server.set_addresses(addresses.into());
        Self {
            now,
            client_ahead: Duration::ZERO,
            server_ahead: Duration::ZERO,
            network,
            client,
            server,
            rng,
            typed: Vec::new(),
            executed: Vec::new(),
            reading: true,
            unread: Vec::new(),
            reference: Emulator::new(size),
            typed_at: Vec::new(),
            echoes: Vec::new(),
            events: Vec::new(),
            outcome: None,
            reason: None,
        }
    }

    /// A session that has been up, and typed in, for a while.
    pub fn warm(mode: Mode, links: Vec<Link>, seed: u64) -> Self {
        let mut world = Self::new(mode, links, seed);
        world.run(secs(2));
        world.type_keys(20);
        world
    }

    pub fn client_now(&self) -> Time {
        self.now + self.client_ahead
    }

    pub fn server_now(&self) -> Time {
        self.now + self.server_ahead
    }

    pub fn link(&mut self, index: usize) -> &mut Link {
        &mut self.network.links[index]
    }

    pub fn cut(&mut self, link: usize, cut: bool) {
        self.link(link).both(|lane| lane.cut = cut);
    }

    /// Tells the client of changes to its addresses.
    pub fn refresh_addresses(&mut self) {
        let now = self.client_now();
        self.client
            .endpoint()
            .set_sources(now, self.network.sources());
    }

    /// The link that the client sends its data on.
    pub fn link_in_use(&mut self) -> Option<usize> {
        let local = self.client.endpoint().conditions()?.path.local;
        self.network
            .links
            .iter()
            .position(|link| link.addresses.contains(&local))
    }

    pub fn send(&mut self, keys: &[u8]) {
        self.typed.extend(keys);
        self.typed_at.resize(self.typed.len(), self.now);
        self.client.send_keys(self.client_now(), keys);
    }

    /// Types at the benchmarks' pace, and returns each key's echo time, in order.
    pub fn type_keys(&mut self, count: usize) -> Vec<Duration> {
        let first = self.typed.len();
        for _ in 0..count {
            let key = self.rng.alphabetic() as u8;
            self.send(&[key]);
            self.run(KEY_GAP);
        }
        self.run_until(secs(60), |world| world.echoes.len() == world.typed.len());
        self.echoes[first..].to_vec()
    }

    /// The command writes `output`.
    pub fn print(&mut self, output: &[u8]) {
        self.reference.write(output);
        self.server.handle_output(self.server_now(), output);
        while !self.server.catch_up(self.server_now()) {}
    }

    /// The command fills all but the top row with text that does not compress well.
    pub fn print_noise(&mut self) {
        let size = self.reference.screen().size();
        let cells = usize::from(size.columns()) * usize::from(size.rows() - 1);
        let noise = (0..cells).map(|_| self.rng.u8(b'!'..=b'~'));
        let output: Vec<u8> = b"\x1b[2H".iter().copied().chain(noise).collect();
        self.print(&output);
    }

    /// Whether every key has been executed and the client shows what the command has drawn.
    pub fn has_converged(&self) -> bool {
        self.executed.len() == self.typed.len()
            && self.client.screen().size() == self.reference.screen().size()
            && self.client.screen().text() == self.reference.screen().text()
    }

    pub fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.step(end) {}
    }

    /// Runs until `done`, which must come within `limit`, and returns how long that took.
    #[track_caller]
    pub fn run_until(&mut self, limit: Duration, done: impl Fn(&mut Self) -> bool) -> Duration {
        let start = self.now;
        while !done(self) {
            let more = self.step(start + limit);
            assert!(
                more || done(self),
                "not done in {limit:?}: {:#?}",
                self.client.endpoint().paths()
            );
        }
        self.now - start
    }

    /// Does all that is due, moves to the next thing before `end`, and does that too.
    fn step(&mut self, end: Time) -> bool {
        self.settle();
        let [client, server] = self.deadlines();
        for (who, deadline) in [("client", client), ("server", server)] {
            assert!(
                deadline.is_none_or(|due| due > self.now),
                "the {who} would spin"
            );
        }
        let next = [client, server, self.network.next_arrival()]
            .into_iter()
            .flatten()
            .min();
        self.now = next.map_or(end, |next| next.min(end)).max(self.now);
        self.settle();
        self.now < end
    }

    /// Those of the client and the server while they last, in the network's time.
    fn deadlines(&self) -> [Option<Time>; 2] {
        let client = (self.client.next_deadline()).filter(|_| self.outcome.is_none());
        let server = (self.server.next_deadline()).filter(|_| self.reason.is_none());
        [(client, self.client_now()), (server, self.server_now())]
            .map(|(due, own_now)| Some(self.now + (due? - own_now)))
    }

    fn settle(&mut self) {
        // A deadline that is due gets another turn, as it would in a real loop.
        for _ in 0..4 {
            self.serve();
            self.flush_client();
            while let Some(mut packet) = self.network.receive(self.now) {
                let (path, ecn) = (packet.path, packet.ecn);
                if packet.direction == Direction::Up {
                    self.server
                        .handle_datagram(self.server_now(), path, ecn, &mut packet.bytes);
                    self.serve();
                } else {
                    if self
                        .client
                        .handle_datagram(self.client_now(), path, ecn, &mut packet.bytes)
                    {
                        self.note_echoes();
                    }
                    self.flush_client();
                }
            }
            if self
                .deadlines()
                .into_iter()
                .flatten()
                .all(|due| due > self.now)
            {
                break;
            }
        }
    }

    fn serve(&mut self) {
        if self.reason.is_some() {
            return;
        }
        while let Some(action) = self.server.poll_action(self.server_now()) {
            match action {
                Action::Input(keys) => self.unread.extend(keys),
                Action::Resize(size) => self.reference.resize(size),
                Action::Finished(reason) => self.reason = Some(reason),
                _ => {}
            }
        }
        if self.reading && !self.unread.is_empty() {
            let keys = std::mem::take(&mut self.unread);
            assert!(
                self.typed[self.executed.len()..].starts_with(&keys),
                "a key was lost, doubled or moved"
            );
            self.executed.extend(&keys);
            let last = char::from(keys[keys.len() - 1]);
            self.print(format!("\x1b[H{} {last}\x1b[K", self.executed.len()).as_bytes());
        }
        self.server.set_queued_input(self.unread.len());

        let mut buffer = [0; MAX_DATAGRAM];
        while let Some(transmit) = self.server.poll_transmit(self.server_now(), &mut buffer) {
            self.network
                .send_down(self.now, transmit, &buffer[..transmit.len]);
        }
    }

    fn flush_client(&mut self) {
        if self.outcome.is_some() {
            return;
        }
        let (now, mut buffer) = (self.client_now(), [0; MAX_DATAGRAM]);
        while let Some(transmit) = self.client.poll_transmit(now, &mut buffer) {
            if !self
                .network
                .send_up(self.now, transmit, &buffer[..transmit.len])
            {
                let error = io::ErrorKind::NetworkUnreachable.into();
                self.client
                    .endpoint()
                    .handle_send_error(now, transmit.path, &error);
            }
        }
        self.network.oldest_port = self.client.endpoint().oldest_port();
        self.events
            .extend(std::iter::from_fn(|| self.client.endpoint().poll_event()));
        self.outcome = self.client.outcome(now);
    }

    fn note_echoes(&mut self) {
        let top = self.client.screen().row_text(0);
        let shown = top
            .split(' ')
            .next()
            .and_then(|count| count.parse().ok())
            .unwrap_or(0);
        let new = self.typed_at.iter().take(shown).skip(self.echoes.len());
        self.echoes.extend(new.map(|&typed| self.now - typed));
    }

    /// How many bytes wait for a command that is not reading.
    pub fn unread(&self) -> usize {
        self.unread.len()
    }
}

pub fn worst(echoes: &[Duration]) -> Duration {
    percentile(echoes, 100)
}

pub fn percentile(echoes: &[Duration], percent: usize) -> Duration {
    let mut sorted = echoes.to_vec();
    sorted.sort();
    sorted[(sorted.len() * percent).div_ceil(100) - 1]
}
