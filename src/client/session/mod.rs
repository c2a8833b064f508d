//! One session as the client sees it, without I/O: keys and datagrams in, screens out.

mod resumption;

use std::net::SocketAddr;
use std::time::Duration;

use self::resumption::Resumption;
pub use self::resumption::ResumptionCount;
use crate::connection::ClientConnection;
use crate::datagram::{ClientConfig, ClientEndpoint, Ecn, Key, MAX_DATAGRAM, Path, Time, Transmit};
use crate::login::{Capability, Wire};
pub use crate::state::{DisconnectReason, HangUpReason};
use crate::state::{EchoAck, InputLog, MirroredState, TerminalMirror, dialect_of};
use crate::sync::{
    self, CloseOutcome, CloseRetries, MAX_ACK_DELAY, StateNumber, StateSync, Urgency,
};
use crate::terminal::{Colors, Dialect, HistoryUpdate, Screen, Size};

/// How long to wait for the server's first reply. Once it has come, the client never gives up.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// How long a client waits for the server to learn of a detach, or for a new host to tell of a
/// quit.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(2);

/// How a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionEnd {
    /// The server ended it, with the command's exit status if it has one to give.
    Ended(Option<u8>),
    /// The shell was ended from outside.
    HungUp(HangUpReason),
    /// The connection ended, but the shell lives on.
    Disconnected(DisconnectReason),
    /// We ended it, and the server knows.
    Quit,
    /// We ended it, and the server may not know.
    QuitUnconfirmed,
    /// The server was never heard.
    NeverConnected,
    /// The key may protect no more data.
    KeyExhausted,
}

/// When the server was last heard from, and whether it is keeping up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contact {
    /// When the session began.
    pub started: Time,
    /// When the server was last heard.
    pub last_heard: Option<Time>,
    /// Since when some of the user's input has gone unacknowledged.
    pub unacked_since: Option<Time>,
    /// When the host said that it is stopping, if no new one has been heard since.
    pub restarting_since: Option<Time>,
    /// When the session last resumed after a crash that may have lost input.
    pub input_lost_at: Option<Time>,
}

/// What the user has asked to become of the session. The first request stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Intent {
    Stay,
    /// If the host is restarting, the client waits for the next one only until `deadline`.
    Quit {
        deadline: Time,
    },
    /// At `deadline` the client leaves even without the server's answer.
    Detach {
        deadline: Time,
    },
}

/// The client's end of a session.
///
/// After any input, and when [`next_deadline`](Self::next_deadline) has come, drain
/// [`poll_transmit`](Self::poll_transmit).
pub struct Session {
    connection: ClientConnection,
    sync: StateSync<InputLog, TerminalMirror>,
    input: InputLog,
    terminal: TerminalMirror,
    /// Worked out here, unless the server is a stock one, which sends its own.
    echo_ack: Option<EchoAck>,
    started: Time,
    intent: Intent,
    /// Present if the session can resume with a new host.
    resumption: Option<Resumption>,
    colors: Option<Colors>,
    /// The window's size. The screen has it only a round trip later.
    size: Size,
}

impl Session {
    /// A session with the server at `servers`, which is not empty, in a window of `size`.
    pub fn new(
        now: Time,
        key: Key,
        wire: &Wire,
        servers: &[SocketAddr],
        mut config: ClientConfig,
        size: Size,
    ) -> Self {
        config.max_ack_delay = MAX_ACK_DELAY;
        let dialect = dialect_of(wire);
        let (input, terminal) = (InputLog::default(), TerminalMirror::new(size, dialect));
        let resumption = wire
            .has(Capability::Resume)
            .then(|| Resumption::new(now, &key, wire));
        let mut session = Self {
            connection: ClientConnection::connect(key, wire, servers, config),
            sync: StateSync::new(now, &input, &terminal, sync::Config::CLIENT),
            input,
            terminal,
            echo_ack: (dialect == Dialect::Native).then(EchoAck::default),
            started: now,
            intent: Intent::Stay,
            resumption,
            colors: None,
            size,
        };
        session.resize(now, size);
        session
    }

    /// The network layer, for its addresses, errors, events and statistics.
    pub fn endpoint(&mut self) -> &mut dyn ClientEndpoint {
        self.connection.endpoint_mut()
    }

    /// Takes a datagram from the network. Returns whether it gave a newer screen.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        path: Path,
        ecn: Ecn,
        datagram: &mut [u8],
    ) -> bool {
        if self.is_handshake(datagram) {
            return self.handle_handshake(now, path, datagram);
        }
        let Ok(payload) = self.connection.handle_datagram(now, path, ecn, datagram) else {
            return false;
        };
        let is_newer = payload.is_some_and(|payload| self.handle_payload(now, payload));
        self.on_heard(now);
        is_newer
    }

    fn handle_payload(&mut self, now: Time, payload: &[u8]) -> bool {
        let conditions = self.connection.conditions();
        let is_newer = self
            .sync
            .handle_payload(
                now,
                payload,
                conditions,
                &mut self.input,
                &mut self.terminal,
            )
            .inspect_err(|error| log::debug!("dropped a message: {error}"));
        if let Some(echo_ack) = &mut self.echo_ack {
            echo_ack.record(now, self.sync.acked());
        }
        let key_limit = self.sync.remote_state().key_limit;
        if key_limit.is_some_and(|limit| self.input.set_key_limit(limit)) {
            self.sync.on_change(now, Urgency::Immediate);
        }
        is_newer == Ok(true)
    }

    /// Sends typed bytes.
    pub fn send_keys(&mut self, now: Time, keys: &[u8]) {
        self.input.push_keys(keys);
        self.sync.on_change(now, Urgency::Immediate);
    }

    /// Tells the server the window's new size.
    pub fn resize(&mut self, now: Time, size: Size) {
        self.size = size;
        self.input.push_resize(size);
        self.sync.on_change(now, Urgency::Immediate);
    }

    /// Tells the server the local terminal's colours, unless it is a stock one.
    pub fn set_colors(&mut self, now: Time, colors: Colors) {
        if self.terminal.dialect() == Dialect::Native {
            self.colors = Some(colors);
            self.input.push_colors(colors);
            self.sync.on_change(now, Urgency::Immediate);
        }
    }

    /// Ends the session, and the command with it.
    pub fn quit(&mut self, now: Time) {
        // If the terminal closes just after a detach, the shell must still live on.
        if self.intent == Intent::Stay {
            self.intent = Intent::Quit {
                deadline: now + LEAVE_TIMEOUT,
            };
            self.sync.close(now, CloseRetries::Limited);
        }
    }

    /// Leaves the command running. Unlike quitting, this works even if the server never hears of
    /// it.
    pub fn detach(&mut self, now: Time) {
        if self.intent == Intent::Stay {
            self.intent = Intent::Detach {
                deadline: now + LEAVE_TIMEOUT,
            };
            self.input.push_detach();
            self.sync.on_change(now, Urgency::Immediate);
        }
    }

    /// Whether [`quit`](Self::quit) has been called.
    pub fn is_quitting(&self) -> bool {
        matches!(self.intent, Intent::Quit { .. })
    }

    /// Runs the timers that are due, and writes the next datagram to send into `out`.
    pub fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        if let Some(echo_ack) = &mut self.echo_ack {
            echo_ack.advance(now);
        }
        self.sync
            .send_due(now, &mut self.input, &mut self.connection);
        let transmit = self.connection.poll_transmit(now, out);
        self.or_handshake(now, transmit, out)
    }

    /// When there will be something to send or to tell without new input.
    pub fn next_deadline(&self) -> Option<Time> {
        [
            self.connection.next_deadline(),
            self.sync.next_deadline(self.connection.conditions()),
            self.echo_ack.as_ref().and_then(EchoAck::next_deadline),
            self.connect_deadline(),
            self.leave_deadline(),
            self.resumption.as_ref().map(Resumption::next_deadline),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// How the session ended, if it has. Transmit once more after that, for the last
    /// acknowledgement.
    pub fn outcome(&self, now: Time) -> Option<SessionEnd> {
        let has_passed = |deadline: Option<Time>| deadline.is_some_and(|time| time <= now);
        let state = self.sync.remote_state();
        let is_leaving = has_passed(self.leave_deadline());
        match (state.disconnect, self.intent) {
            _ if self.was_refused() => {
                return Some(SessionEnd::Disconnected(DisconnectReason::TakenOver));
            }
            (Some(reason), _) if !self.is_host_restarting() => {
                return Some(SessionEnd::Disconnected(reason));
            }
            (_, Intent::Detach { .. }) if is_leaving => {
                return Some(SessionEnd::Disconnected(DisconnectReason::Detached));
            }
            (Some(_), _) => return is_leaving.then_some(SessionEnd::QuitUnconfirmed),
            (None, _) => {}
        }
        match self.sync.close_outcome(now) {
            _ if self.connection.is_key_exhausted() => Some(SessionEnd::KeyExhausted),
            Some(CloseOutcome::Confirmed) if self.is_quitting() => Some(SessionEnd::Quit),
            Some(CloseOutcome::Confirmed) => Some(
                state
                    .hang_up
                    .map_or(SessionEnd::Ended(state.exit_code), SessionEnd::HungUp),
            ),
            Some(CloseOutcome::Unconfirmed) => Some(SessionEnd::QuitUnconfirmed),
            None => has_passed(self.connect_deadline()).then_some(SessionEnd::NeverConnected),
        }
    }

    /// The newest screen that the server has sent.
    pub fn screen(&self) -> &Screen {
        &self.state().screen
    }

    /// The screen that follows the history, which a full-screen program may be hiding.
    pub fn primary(&self) -> &Screen {
        let state = self.state();
        state.primary.or_shown(&state.screen)
    }

    /// The lines that have scrolled off [`primary`](Self::primary) and are ready to be printed.
    /// `can_join` says whether a wrapped one could go on in that screen's top row.
    pub fn take_history(&mut self, can_join: bool) -> HistoryUpdate {
        let state = self.state();
        let can_join = can_join && state.screen.size() == self.size;
        let (top, is_covered) = (state.history, state.screen.is_alternate());
        let history = &mut self.terminal.history;
        match is_covered {
            // Printing leaves the alternate screen for a moment, which may flicker: do it once.
            true => history.take_when_complete(top, can_join),
            false => history.take(top, can_join),
        }
    }

    /// The rest of those lines, when the session is over.
    pub fn take_last_history(&mut self) -> HistoryUpdate {
        let top = self.state().history;
        self.terminal.history.take_remaining(top)
    }

    /// The number of the input state that keys sent now will first be in.
    pub fn next_number(&self) -> StateNumber {
        self.sync.next_number()
    }

    /// The newest input state whose echo, if there is one, is on [`screen`](Self::screen).
    pub fn echo_ack(&self) -> StateNumber {
        self.echo_ack
            .as_ref()
            .map_or(self.sync.remote_state().echo_ack, EchoAck::current)
    }

    /// How many keys and other events the server has yet to acknowledge.
    pub fn queued_input(&self) -> usize {
        self.input.queued()
    }

    /// How many typed bytes the server has not acknowledged.
    pub fn unacked_keys(&self) -> usize {
        self.input.unacked_keys()
    }

    /// How many times the session has resumed.
    pub fn resumptions(&self) -> ResumptionCount {
        self.resumption
            .as_ref()
            .map(|resumption| resumption.count)
            .unwrap_or_default()
    }

    /// When the server was last heard from, and whether it is keeping up.
    pub fn contact(&self) -> Contact {
        Contact {
            started: self.started,
            last_heard: self.connection.last_heard(),
            restarting_since: self.resumption.as_ref().and_then(|it| it.restarting_since),
            input_lost_at: self.resumption.as_ref().and_then(|it| it.input_lost_at),
            unacked_since: self.sync.unacked_since(),
        }
    }

    /// When to give up on a server that has never been heard.
    fn connect_deadline(&self) -> Option<Time> {
        let is_unheard = self.connection.last_heard().is_none();
        is_unheard.then(|| self.started + CONNECT_TIMEOUT)
    }

    /// When to leave even without the server's answer. A quit that can be sent has its own limit.
    fn leave_deadline(&self) -> Option<Time> {
        match self.intent {
            Intent::Detach { deadline } => Some(deadline),
            Intent::Quit { deadline } => self.is_host_restarting().then_some(deadline),
            Intent::Stay => None,
        }
    }

    /// The newest state, or the last host's until a new host has sent one.
    fn state(&self) -> &MirroredState {
        let last = self
            .resumption
            .as_ref()
            .and_then(|it| it.last_state.as_deref());
        last.unwrap_or(self.sync.remote_state())
    }
}
