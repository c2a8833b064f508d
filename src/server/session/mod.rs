//! One session as the server sees it, without I/O: datagrams and pty output in, the rest out.

mod outputs;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

pub use self::outputs::{Action, Reason, Status};
use crate::login::{Capability, Wire};
use crate::multipath::{self, Ecn, Key, MAX_DATAGRAM, Path};
use crate::multipath::{PathStats, ServerEndpoint, Time, Transmit};
use crate::state::{DisconnectReason, EchoAck, Host, UserFeed};
use crate::stock;
use crate::sync::{Dropped, Ending, Farewell, Pacing, Sink, Transport, Urgency};
use crate::terminal::{Dialect, Emulator, Size};

/// How long a new session waits for its client.
const FIRST_CONTACT_TIMEOUT: Duration = Duration::from_secs(60);

/// After this much silence the client is reported as away.
const AWAY_AFTER: Duration = Duration::from_secs(30);

/// When the command has ended, history is sent on for as long as the client is heard this often.
const DRAIN_SILENCE: Duration = Duration::from_secs(10);

/// Output within this time of a key is taken for the response to it.
const RESPONSE_TIME: Duration = Duration::from_millis(250);

/// The longest that an application may hold frames back with synchronised output.
const MAX_SYNCHRONIZED_UPDATE: Duration = Duration::from_millis(200);

/// How many earlier clients can still be told that they have been replaced.
const MAX_FAREWELLS: usize = 4;

type Link = dyn ServerEndpoint + Send;

/// The limits that an admin has set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timeouts {
    /// The session ends when its client has been silent for this long.
    pub network: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// No client state has come, and none will be waited for after this time.
    Waiting(Time),
    /// The first client state has come, and [`Action::Start`] is owed.
    Starting,
    Running,
    /// The command has ended, and the client is still catching up on its history.
    Draining,
    /// The final screen is on its way.
    Closing(Reason),
    /// There is nobody to take leave of, and [`Action::Finished`] is owed.
    Abandoned(Reason),
    Finished,
}

/// After any input, and when [`next_deadline`](Self::next_deadline) has come, drain
/// [`poll_action`](Self::poll_action) and then [`poll_transmit`](Self::poll_transmit).
pub struct Session {
    transport: Transport<Link, Host, UserFeed>,
    farewells: Vec<Farewell<Link>>,
    scrollback: bool,
    is_detached: bool,
    /// When any client was last heard.
    last_heard: Option<Time>,
    phase: Phase,
    timeouts: Timeouts,
    /// Only a stock client needs it.
    echo_ack: Option<EchoAck>,
    last_key: Option<Time>,
    /// Whether a key has come since the last output.
    awaiting_echo: bool,
    /// Keys and the emulator's replies, for the pty.
    input: Vec<u8>,
    /// Output that the emulator has yet to take.
    unread: Vec<u8>,
    resized: Option<Size>,
    /// Where the driver was last told that the client is.
    contact: Option<IpAddr>,
    /// The bytes that earlier clients were sent, and that came from them.
    sent_earlier: u64,
    received_earlier: u64,
}

impl Session {
    /// A session that waits for the holder of `key`, which must be fresh.
    pub fn new(now: Time, key: Key, wire: &Wire, timeouts: Timeouts) -> Self {
        let (link, dialect) = open_link(&key, wire);
        let scrollback = wire.has(Capability::Scrollback);
        let (host, feed) = (Host::new(dialect, scrollback), UserFeed::default());
        let mut session = Self {
            transport: Transport::new(now, link, host, feed, Pacing::SERVER),
            farewells: Vec::new(),
            scrollback,
            is_detached: false,
            last_heard: None,
            phase: Phase::Waiting(now + FIRST_CONTACT_TIMEOUT),
            timeouts,
            echo_ack: (dialect == Dialect::Stock).then(EchoAck::default),
            last_key: None,
            awaiting_echo: false,
            input: Vec::new(),
            unread: Vec::new(),
            resized: None,
            contact: None,
            sent_earlier: 0,
            received_earlier: 0,
        };
        session.size_backlog(wire);
        session
    }

    /// Takes a datagram from the network.
    pub fn handle_datagram(&mut self, now: Time, path: Path, ecn: Ecn, datagram: &mut [u8]) {
        // Trying a key spoils the datagram for the next.
        let intact = (!self.farewells.is_empty()).then(|| datagram.to_vec());
        match self.transport.handle_datagram(now, path, ecn, datagram) {
            Err(Dropped::Rejected(_)) => {
                for (old, intact) in self.farewells.iter_mut().zip(intact.iter().cycle()) {
                    old.handle_datagram(now, path, ecn, &mut intact.clone());
                }
                return;
            }
            Err(Dropped::Malformed(error)) => log::debug!("from {}: {error}", path.remote),
            Ok(true) => self.on_user_state(now),
            Ok(false) => {}
        }
        self.last_heard = Some(now);
    }

    /// Takes up a command that is already running, and so never gives up on the client.
    pub fn resume(&mut self, now: Time) {
        self.phase = Phase::Running;
        self.last_heard = Some(now);
    }

    /// Gives a new session, made for `wire`, the terminal that an earlier host had.
    pub fn restore(&mut self, emulator: Emulator, wire: &Wire) {
        self.transport.local.restore(emulator);
        self.size_backlog(wire);
    }

    /// The terminal that the command writes to.
    pub fn emulator(&self) -> &Emulator {
        &self.transport.local.emulator
    }

    /// Whether the session has yet to begin to end.
    pub fn is_open(&self) -> bool {
        matches!(
            self.phase,
            Phase::Waiting(_) | Phase::Starting | Phase::Running
        )
    }

    /// Gives an [open](Self::is_open) session to the holder of a fresh `key`.
    /// The old key can only learn of that.
    pub fn attach(&mut self, now: Time, key: Key, wire: &Wire) {
        let (link, dialect) = open_link(&key, wire);
        self.scrollback = wire.has(Capability::Scrollback);
        self.replace_client(now, DisconnectReason::TakenOver, link, dialect);
        self.size_backlog(wire);
        self.last_heard = self.last_heard.map(|_| now);
        if let Phase::Waiting(limit) = &mut self.phase {
            *limit = now + FIRST_CONTACT_TIMEOUT;
        }
    }

    /// Reports that the system refused to send on `path`.
    pub fn handle_send_error(&mut self, now: Time, path: Path, error: &io::Error) {
        self.transport.link.handle_send_error(now, path, error);
    }

    /// Takes what the command wrote. If that is costly to emulate, some is left for
    /// [`catch_up`](Self::catch_up).
    pub fn handle_output(&mut self, now: Time, output: &[u8]) {
        if !self.unread.is_empty() {
            return self.unread.extend(output);
        }
        let emulator = &mut self.transport.local.emulator;
        self.unread = output[emulator.write_some(output)..].into();
        let replies = emulator.take_replies();
        let hold = emulator
            .in_synchronized_update()
            .then(|| now + MAX_SYNCHRONIZED_UPDATE);

        // A command that asks and never reads must not make the queue grow.
        if self.transport.remote.is_ready() {
            self.input.extend(replies);
        }
        let urgency = match self.last_key {
            _ if std::mem::take(&mut self.awaiting_echo) => Urgency::Immediate,
            Some(key) if now - key < RESPONSE_TIME => Urgency::Soon,
            _ => Urgency::Paced,
        };
        self.transport.hold(hold);
        self.transport.on_change(now, urgency);
    }

    /// Emulates a little more of any output that was left, and returns whether that was all.
    /// Until it was, the next deadline is now, and no more output should be read.
    pub fn catch_up(&mut self, now: Time) -> bool {
        let unread = std::mem::take(&mut self.unread);
        if !unread.is_empty() {
            self.handle_output(now, &unread);
        }
        self.unread.is_empty()
    }

    /// Ends the session because the command did. Call it after its last output.
    pub fn handle_exit(&mut self, now: Time, code: Option<i32>) {
        self.transport.local.exit_code = code.map(|code| u8::try_from(code).unwrap_or(u8::MAX));
        // A client that misses the news waits for ever.
        self.transport.insist();
        match self.phase {
            Phase::Running if self.transport.local.is_behind() => self.phase = Phase::Draining,
            Phase::Draining => {}
            _ => self.close(now, Reason::Exited),
        }
    }

    /// Ends the session, telling the client if there is one.
    pub fn shut_down(&mut self, now: Time) {
        self.close(now, Reason::Stopped);
    }

    /// Ends the connection, telling the client that the command lives on.
    pub fn release(&mut self, now: Time) {
        self.transport.local.disconnect = Some(DisconnectReason::Released);
        self.close(now, Reason::Released);
    }

    /// Replaces the addresses to announce, likeliest first.
    pub fn set_addresses(&mut self, addresses: Arc<[SocketAddr]>) {
        self.transport.link.set_addresses(addresses);
    }

    /// Reports how much earlier input still waits for the pty. Too much holds the client back.
    pub fn set_queued_input(&mut self, bytes: usize) {
        self.transport.remote.queued = bytes;
    }

    /// The next thing for the driver to do.
    pub fn poll_action(&mut self, now: Time) -> Option<Action> {
        self.run_timers(now);
        if let Some(size) = self.resized.take() {
            return Some(Action::Resize(size));
        }
        if self.phase == Phase::Starting {
            self.phase = Phase::Running;
            return Some(Action::Start);
        }
        if !self.input.is_empty() {
            return Some(Action::Input(std::mem::take(&mut self.input)));
        }
        if let Some(reason) = self.finished(now) {
            self.phase = Phase::Finished;
            return Some(Action::Finished(reason));
        }
        let is_away = self.silent_for(AWAY_AFTER).is_none_or(|away| away <= now);
        let contact = self.transport.link.conditions().filter(|_| !is_away);
        let contact = contact.map(|link| link.path.remote.ip());
        (std::mem::replace(&mut self.contact, contact) != contact)
            .then_some(Action::Contact(contact))
    }

    /// Writes the next datagram to send into `out`.
    pub fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        let farewell = self
            .farewells
            .iter_mut()
            .find_map(|old| old.poll_transmit(now, out));
        farewell.or_else(|| self.transport.poll_transmit(now, out))
    }

    /// When there will be something to poll without new input.
    pub fn next_deadline(&self) -> Option<Time> {
        [
            self.transport.next_deadline(),
            self.unread.first().map(|_| Time::ZERO),
            self.echo_ack.as_ref().and_then(EchoAck::next_deadline),
            self.contact.and(self.silent_for(AWAY_AFTER)),
            self.time_limit().map(|(limit, _)| limit),
        ]
        .into_iter()
        .flatten()
        .chain(self.farewells.iter().filter_map(Farewell::next_deadline))
        .min()
    }

    /// When the user last typed.
    pub fn last_key(&self) -> Option<Time> {
        self.last_key
    }

    /// The state of the connection.
    pub fn status(&self, now: Time) -> Status {
        let paths = self.transport.link.paths();
        let total = |bytes: fn(&PathStats) -> u64| paths.iter().map(bytes).sum::<u64>();
        Status {
            silence: self.last_heard.map(|heard| now - heard),
            is_detached: self.is_detached,
            bytes_sent: self.sent_earlier + total(|path| path.bytes_sent),
            bytes_received: self.received_earlier + total(|path| path.bytes_received),
            paths,
        }
    }

    fn on_user_state(&mut self, now: Time) {
        let (feed, emulator) = (
            &mut self.transport.remote,
            &mut self.transport.local.emulator,
        );
        let (keys, size) = (std::mem::take(&mut feed.keys), feed.size.take());
        if let Some(colors) = feed.colors.take() {
            emulator.set_local_colors(colors);
            self.input.extend(emulator.take_replies());
        }
        emulator.translate_keys(&keys, &mut self.input);
        if let Some(size) = size {
            emulator.resize(size);
            self.resized = Some(size);
            self.transport.on_change(now, Urgency::Soon);
        }
        if !keys.is_empty() {
            self.last_key = Some(now);
            self.awaiting_echo = true;
            if let Some(echo_ack) = &mut self.echo_ack {
                echo_ack.record(now, self.transport.remote_state().0);
            }
        }
        if let Phase::Waiting(_) = self.phase {
            self.phase = Phase::Starting;
        }
        if self.transport.remote.detach && self.is_open() {
            // Nobody is given this link's key.
            let (nobody, _) = multipath::Server::new(None);
            self.replace_client(
                now,
                DisconnectReason::Detached,
                Box::new(nobody),
                Dialect::Native,
            );
        }
    }

    fn replace_client(
        &mut self,
        now: Time,
        disconnect: DisconnectReason,
        link: Box<Link>,
        dialect: Dialect,
    ) {
        let status = self.status(now);
        (self.sent_earlier, self.received_earlier) = (status.bytes_sent, status.bytes_received);
        self.transport.local.disconnect = Some(disconnect);
        let welcome = |host: &mut Host| host.welcome(dialect, self.scrollback);
        let farewell = self
            .transport
            .replace_peer(now, link, UserFeed::default(), welcome);
        if !std::mem::replace(
            &mut self.is_detached,
            disconnect == DisconnectReason::Detached,
        ) {
            self.farewells.insert(0, farewell);
            self.farewells.truncate(MAX_FAREWELLS);
        }
        self.echo_ack = (dialect == Dialect::Stock).then(EchoAck::default);
    }

    fn size_backlog(&mut self, wire: &Wire) {
        if let Some(size) = wire.backlog() {
            self.transport.local.emulator.limit_history(size.lines());
        }
    }

    fn run_timers(&mut self, now: Time) {
        if let Some(echo_ack) = &mut self.echo_ack
            && echo_ack.advance(now)
        {
            self.transport.local.echo_ack = echo_ack.current();
            self.transport.on_change(now, Urgency::Soon);
        }
        if self.phase == Phase::Draining && !self.transport.local.is_behind() {
            self.close(now, Reason::Exited);
        }
        if let Some((limit, reason)) = self.time_limit()
            && limit <= now
        {
            self.close(now, reason);
        }
    }

    fn close(&mut self, now: Time, reason: Reason) {
        self.phase = match self.phase {
            Phase::Waiting(_) => Phase::Abandoned(reason),
            Phase::Running | Phase::Draining if self.is_detached => Phase::Abandoned(reason),
            Phase::Starting | Phase::Running | Phase::Draining => {
                self.transport.close(now);
                Phase::Closing(reason)
            }
            later => later,
        };
    }

    fn finished(&self, now: Time) -> Option<Reason> {
        match (self.phase, self.transport.ending(now)) {
            (Phase::Finished, _) => None,
            (Phase::Abandoned(reason), _) | (Phase::Closing(reason), Some(_)) => Some(reason),
            (_, Some(Ending::KeyExhausted)) => Some(Reason::KeyExhausted),
            (_, ending) => ending.map(|_| Reason::ClientQuit),
        }
    }

    /// When the session ends if the client stays silent, and why.
    fn time_limit(&self) -> Option<(Time, Reason)> {
        match self.phase {
            Phase::Waiting(limit) => Some((limit, Reason::NoClient)),
            Phase::Running => Some((self.silent_for(self.timeouts.network?)?, Reason::Silence)),
            Phase::Draining => Some((self.silent_for(DRAIN_SILENCE)?, Reason::Exited)),
            _ => None,
        }
    }

    /// When the client will have been silent for `duration`.
    fn silent_for(&self, duration: Duration) -> Option<Time> {
        Some(self.last_heard? + duration)
    }
}

fn open_link(key: &Key, wire: &Wire) -> (Box<Link>, Dialect) {
    match wire {
        Wire::Stock => (Box::new(stock::Server::new(key)), Dialect::Stock),
        Wire::Multipath(terms) => (
            Box::new(multipath::Server::with_key(key, terms.session_id)),
            Dialect::Native,
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::login::Terms;
    use crate::multipath::{Client, ClientConfig, Delivery, Endpoint};
    use crate::sync::Malformed;

    #[test]
    fn a_client_that_sends_costly_messages_is_made_to_wait() {
        let (key, wire) = (Key::generate(), Wire::Multipath(Terms::default()));
        let address = "203.0.113.1:9".parse().unwrap();
        let copy = key.reveal().parse().unwrap();
        let mut client = Client::new(copy, &[address], ClientConfig::default());
        let mut session = Session::new(Time::ZERO, key, &wire, Timeouts::default());

        let outcomes = [0, 0, 1].map(|second| {
            let now = Time::ZERO + Duration::from_secs(second);
            client
                .send(now, b"message:\x80\0not zlib", Delivery::Normal)
                .unwrap();
            let mut buffer = [0; MAX_DATAGRAM];
            let sent = client.poll_transmit(now, &mut buffer).unwrap();
            let (path, datagram) = (Path::to(address), &mut buffer[..sent.len]);
            session
                .transport
                .handle_datagram(now, path, sent.ecn, datagram)
        });
        let expected = [
            Malformed::Compression,
            Malformed::TooFast,
            Malformed::Compression,
        ];
        assert_eq!(outcomes, expected.map(|cause| Err(cause.into())));
    }
}
