//! The shipped client and server sessions, joined by a simulated network.
//!
//! In place of a shell, a toy command runs on the server. It echoes keys, and prints what a test
//! gives to [`World::print`].

use std::io;
use std::time::Duration;

use fastrand::Rng;
use mpmosh::internals::client::{Session as Client, SessionEnd};
use mpmosh::internals::control::{Open, Opened};
use mpmosh::internals::login::{Capability, Offer, SessionSelector, Terms, Wire};
use mpmosh::internals::server::{Location, Session as Server};
use mpmosh::internals::terminal::{Dialect, Emulator, Line, Size};
use mpmosh::multipath::*;

use crate::comparison::{Difference, compare_history, compare_screens, compare_stock_screens};
use crate::machine::Machine;
use crate::network::{Direction, Link, Network, ms, secs};

/// The time between typed keys, as in the benchmarks.
pub const KEY_GAP: Duration = ms(120);

/// The ID of a session that was [opened](World::opened) by a control request.
pub const SESSION_ID: SessionId = SessionId(0xbeef);

/// More lines than a test prints, so that the reference terminal drops none from its history.
const REFERENCE_HISTORY_LINES: usize = 1_000_000;

/// Which wire and scheduler a session uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Adaptive,
    Paper,
    Stock,
}

impl Protocol {
    pub const ALL: [Self; 3] = [Self::Adaptive, Self::Paper, Self::Stock];

    fn wire(self, terms: Terms) -> Wire {
        match self {
            Self::Stock => Wire::Stock,
            Self::Adaptive | Self::Paper => Wire::Multipath(terms),
        }
    }

    fn scheduler(self) -> Scheduler {
        match self {
            Self::Paper => Scheduler::Paper,
            Self::Adaptive | Self::Stock => Scheduler::Adaptive,
        }
    }
}

/// A client, a server with its toy command, and the network between them.
pub struct World {
    /// The network's clock.
    pub now: Time,
    /// How far each end's clock has jumped ahead of the network's.
    pub client_clock_offset: Duration,
    pub server_clock_offset: Duration,
    pub network: Network,
    pub client: Client,
    pub server: Machine,
    pub rng: Rng,
    /// Every key typed at the client.
    pub typed: Vec<u8>,
    /// Every key that the command has read.
    pub delivered: Vec<u8>,
    /// Whether the command reads its input. If so, it prints the number of keys so far and the last
    /// key on the top row.
    pub reads_input: bool,
    /// The terminal as it would be with no network in between.
    reference: Emulator,
    dialect: Dialect,
    /// The scrollback that the client has received. A test that attaches a `Console` sets this to
    /// `None`, so that the lines are left for the console to take.
    pub history: Option<Vec<Line>>,
    /// A crash lost lines that the client had yet to receive, so a marker will precede the next.
    has_lost_lines: bool,
    /// When each key was typed.
    typed_at: Vec<Time>,
    /// How long each key's echo took, for the keys that have been echoed.
    echoes: Vec<Duration>,
    /// The client's path events so far.
    pub events: Vec<PathEvent>,
    /// Why the client has finished, once it has. It is no longer polled after that.
    pub client_end: Option<SessionEnd>,
}

impl World {
    /// A session whose client has yet to send anything.
    pub fn new(protocol: Protocol, links: Vec<Link>, seed: u64) -> Self {
        let wire = protocol.wire(Terms::default());
        Self::with_wire(&wire, protocol.scheduler(), links, seed)
    }

    /// Like [`new`](Self::new), with the scrollback capability if the wire is the multipath one.
    pub fn with_scrollback(protocol: Protocol, links: Vec<Link>, seed: u64) -> Self {
        let wire = protocol.wire(Terms {
            capabilities: [Capability::Scrollback].into(),
            ..Terms::default()
        });
        Self::with_wire(&wire, protocol.scheduler(), links, seed)
    }

    /// Like [`new`](Self::new), with any result of the login's negotiation.
    pub fn with_wire(wire: &Wire, scheduler: Scheduler, links: Vec<Link>, seed: u64) -> Self {
        Self::start(scheduler, links, seed, |now| {
            let key = Key::generate();
            let copy = key.reveal().parse().unwrap();
            (Server::new(now, key, wire), copy, wire.clone())
        })
    }

    /// A session that a host has opened for `request`. If that has no offer, it gets all that a
    /// launcher offers.
    pub fn opened(mut request: Open, links: Vec<Link>, seed: u64) -> Self {
        if request.offer.is_empty() {
            request.offer = Offer::default().to_string();
        }
        request.keeper_reopens = true;
        Self::start(Scheduler::Adaptive, links, seed, |now| {
            let (session, opened) =
                Server::open(now, SESSION_ID, &request, None, Location::default());
            let (key, wire) = credentials(&opened);
            (session, key, wire)
        })
    }

    /// `open` gives the server's session, and the key and the wire for its client.
    fn start(
        scheduler: Scheduler,
        links: Vec<Link>,
        seed: u64,
        open: impl FnOnce(Time) -> (Server, Key, Wire),
    ) -> Self {
        let mut rng = Rng::with_seed(seed);
        let now = Time::ZERO + ms(rng.u64(..1 << 32));
        let network = Network::new(links, rng.u64(..));
        let ((session, key, wire), size) = (open(now), Size::new(80, 24));
        let client = connect(now, key, &wire, scheduler, &network, size);
        let server = Machine::new(now, session, network.server_addresses().into());

        let (dialect, has_scrollback) = match &wire {
            Wire::Stock => (Dialect::Stock, false),
            Wire::Multipath(terms) => (
                Dialect::Native,
                terms.capabilities.contains(&Capability::Scrollback),
            ),
        };
        let mut reference = Emulator::new(size);
        reference.set_dialect(dialect);
        reference.keep_history(has_scrollback.then_some(REFERENCE_HISTORY_LINES));
        Self {
            now,
            client_clock_offset: Duration::ZERO,
            server_clock_offset: Duration::ZERO,
            network,
            client,
            server,
            rng,
            typed: Vec::new(),
            delivered: Vec::new(),
            reads_input: true,
            reference,
            dialect,
            history: Some(Vec::new()),
            has_lost_lines: false,
            typed_at: Vec::new(),
            echoes: Vec::new(),
            events: Vec::new(),
            client_end: None,
        }
    }

    /// A session that has run for 2 s and then echoed 20 keys, so its paths are measured.
    pub fn established(protocol: Protocol, links: Vec<Link>, seed: u64) -> Self {
        let mut world = Self::new(protocol, links, seed);
        world.run(secs(2));
        world.type_keys(20);
        world
    }

    /// A new client logs in and asks for the [opened](Self::opened) session. Returns whether it got
    /// it, in which case it replaces the old client.
    pub fn attach(&mut self) -> bool {
        let Some(opened) = self
            .server
            .attach(self.server_now(), Self::login_to_attach())
        else {
            return false;
        };
        let ((key, wire), size) = (credentials(&opened), self.server.pty_size);
        self.client = connect(
            self.client_now(),
            key,
            &wire,
            Scheduler::Adaptive,
            &self.network,
            size,
        );
        (self.client_end, self.history) = (None, Some(Vec::new()));
        true
    }

    /// The request of a login that wants the [opened](Self::opened) session.
    pub fn login_to_attach() -> Open {
        let offer = Offer {
            wanted: Some(SessionSelector::Id(SESSION_ID)),
            ..Offer::default()
        };
        Open {
            offer: offer.to_string(),
            ..Open::default()
        }
    }

    /// The host crashes. Returns once the client has resumed, which takes a working link.
    ///
    /// It checks that the command got the start of what was typed, and forgets the rest. The
    /// terminal goes on from a blank screen, and the client's history so far is returned.
    pub fn crash_and_resume(&mut self) -> Vec<Line> {
        let crashes = self.client.resumptions().crashes;
        self.server.crash_host(self.server_now());
        let received = self.delivered.len() + self.server.pty_input.len();
        let reads_input = std::mem::take(&mut self.reads_input);
        self.run_until(secs(90), |world| {
            world.client.resumptions().crashes > crashes
        });
        self.reads_input = reads_input;
        self.typed.truncate(received);
        self.typed_at.truncate(received);

        let modes = self.reference.full_screen_modes();
        let modes: String = modes.map(|mode| format!("\x1b[?{mode}h")).collect();
        self.reference = Emulator::new(self.server.pty_size);
        self.reference.keep_history(Some(REFERENCE_HISTORY_LINES));
        self.reference.write(modes.as_bytes());
        self.has_lost_lines = self.client.take_history(true).missing > 0;
        let history = self.history.replace(Vec::new()).unwrap_or_default();
        // Until the new host has heard the client, another restart would count as a crash too.
        self.run_until(secs(90), |world| !world.server.session().paths().is_empty());
        history
    }

    pub fn client_now(&self) -> Time {
        self.now + self.client_clock_offset
    }

    pub fn server_now(&self) -> Time {
        self.now + self.server_clock_offset
    }

    pub fn link(&mut self, index: usize) -> &mut Link {
        &mut self.network.links[index]
    }

    /// Makes a link drop every packet in both directions, or stop doing so.
    pub fn cut(&mut self, link: usize, cut: bool) {
        self.link(link).both_ways(|half| half.cut = cut);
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

    /// The user types `keys`, all at once.
    pub fn send(&mut self, keys: &[u8]) {
        self.typed.extend(keys);
        self.typed_at.resize(self.typed.len(), self.now);
        self.client.send_keys(self.client_now(), keys);
    }

    /// Types `count` keys, [`KEY_GAP`] apart, and returns each key's echo time, in order.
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
        self.server.write(self.server_now(), output);
    }

    /// The command fills all but the top row with text that does not compress well.
    pub fn print_noise(&mut self) {
        let size = self.reference.screen().size();
        let cells = usize::from(size.columns()) * usize::from(size.rows() - 1);
        let noise = (0..cells).map(|_| self.rng.u8(b'!'..=b'~'));
        let output: Vec<u8> = b"\x1b[2H".iter().copied().chain(noise).collect();
        self.print(&output);
    }

    /// Whether the command has read every key, and the client has all of the reference terminal
    /// that its wire carries.
    pub fn has_converged(&self) -> bool {
        self.compare().is_ok()
    }

    /// Finds the first respect in which the session has not converged.
    fn compare(&self) -> Result<(), Difference> {
        if self.delivered.len() != self.typed.len() {
            return Err(Difference::Input);
        }
        let (shown, expected) = (self.client.screen(), self.reference.screen());
        match self.dialect {
            Dialect::Native => compare_screens(shown, expected)?,
            Dialect::Stock => compare_stock_screens(shown, expected)?,
        }
        let Some(backlog) = self.reference.backlog() else {
            return Ok(());
        };
        if let Some(hidden) = self.reference.inactive_primary() {
            compare_screens(&self.client.primary().contents(), &hidden)
                .map_err(|difference| Difference::HiddenPrimary(difference.into()))?;
        }
        (self.history.as_ref()).map_or(Ok(()), |lines| compare_history(lines, backlog))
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
                "not done in {limit:?}; convergence: {:?}; paths: {:#?}",
                self.compare(),
                self.client.endpoint().paths()
            );
        }
        self.now - start
    }

    /// Advances the clock to the next deadline or packet arrival, but not past `end`, and handles
    /// what is due. Returns whether `end` is still ahead.
    fn step(&mut self, end: Time) -> bool {
        self.run_due_events();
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
        self.run_due_events();
        self.now < end
    }

    /// The next deadlines of the client and the server, on the network's clock. An end that has
    /// finished has none.
    fn deadlines(&self) -> [Option<Time>; 2] {
        let client = (self.client.next_deadline()).filter(|_| self.client_end.is_none());
        let server = self.server.next_deadline();
        [(client, self.client_now()), (server, self.server_now())]
            .map(|(due, own_now)| Some(self.now + (due? - own_now)))
    }

    /// Delivers the packets that have arrived, and polls both ends, without advancing the clock.
    fn run_due_events(&mut self) {
        // A deadline that is due gets another turn, as it would in a real loop.
        for _ in 0..4 {
            self.serve();
            self.flush_client();
            while let Some(mut packet) = self.network.receive(self.now) {
                let (path, ecn) = (packet.path, packet.ecn);
                if packet.direction == Direction::Up {
                    let now = self.server_now();
                    if let Some(session) = &mut self.server.host {
                        session.handle_datagram(now, path, ecn, &mut packet.bytes);
                    }
                    self.serve();
                } else {
                    if self
                        .client
                        .handle_datagram(self.client_now(), path, ecn, &mut packet.bytes)
                    {
                        self.record_echo_times();
                    }
                    self.collect_history();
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

    /// Does the work of the server's event loop, and runs the toy command.
    fn serve(&mut self) {
        let now = self.server_now();
        self.server.run_actions(now);
        if self.reference.screen().size() != self.server.pty_size {
            self.reference.resize(self.server.pty_size);
        }
        if self.reads_input && !self.server.pty_input.is_empty() {
            let keys = std::mem::take(&mut self.server.pty_input);
            assert!(
                self.typed[self.delivered.len()..].starts_with(&keys),
                "a key was lost, duplicated or reordered"
            );
            self.delivered.extend(&keys);
            let last = char::from(keys[keys.len() - 1]);
            self.print(format!("\x1b[H{} {last}\x1b[K", self.delivered.len()).as_bytes());
            self.server.run_actions(now);
        }
        let Some(session) = &mut self.server.host else {
            return;
        };

        let mut buffer = [0; MAX_DATAGRAM];
        while let Some(transmit) = session.poll_transmit(now, &mut buffer) {
            self.network
                .send_down(self.now, transmit, &buffer[..transmit.len]);
        }
        if self.server.end.is_some() {
            self.server.host = None;
        }
    }

    /// Sends the client's datagrams, and collects its events.
    fn flush_client(&mut self) {
        if self.client_end.is_some() {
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
        self.client_end = self.client.outcome(now);
    }

    fn collect_history(&mut self) {
        if let Some(history) = &mut self.history {
            let mut scrolled = self.client.take_history(true);
            if !scrolled.lines.is_empty()
                && std::mem::take(&mut self.has_lost_lines)
                && scrolled.lines[0].text.ends_with(b" skipped]")
            {
                scrolled.lines.remove(0);
            }
            if scrolled.erase {
                history.clear();
            }
            history.extend(scrolled.lines);
        }
    }

    /// Reads the command's key count off the client's top row: that many keys have been echoed.
    fn record_echo_times(&mut self) {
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
        self.server.pty_input.len()
    }
}

fn credentials(opened: &Opened) -> (Key, Wire) {
    let terms = opened
        .terms
        .as_ref()
        .expect("the offer is for the multipath wire");
    (
        opened.key.parse().unwrap(),
        Wire::Multipath(terms.parse().unwrap()),
    )
}

/// A client that knows only the server's first address, as after a login.
fn connect(
    now: Time,
    key: Key,
    wire: &Wire,
    scheduler: Scheduler,
    network: &Network,
    size: Size,
) -> Client {
    let mut config = ClientConfig::default();
    config.scheduler = scheduler;
    let mut client = Client::new(
        now,
        key,
        wire,
        &network.server_addresses()[..1],
        config,
        size,
    );
    client.endpoint().set_sources(now, network.sources());
    client
}

pub fn slowest(echoes: &[Duration]) -> Duration {
    percentile(echoes, 100)
}

/// The nearest-rank percentile.
pub fn percentile(echoes: &[Duration], percent: usize) -> Duration {
    let mut sorted = echoes.to_vec();
    sorted.sort();
    sorted[(sorted.len() * percent).div_ceil(100) - 1]
}
