//! One session as the client sees it, without I/O: keys and datagrams in, screens out.

use std::net::SocketAddr;
use std::time::Duration;

use crate::connection::ClientConnection;
use crate::datagram::{ClientConfig, ClientEndpoint, Ecn, Key, MAX_DATAGRAM, Path, Time, Transmit};
use crate::login::Wire;
pub use crate::state::DisconnectReason;
use crate::state::{EchoAck, InputLog, TerminalMirror, dialect_of};
use crate::sync::{self, CloseRetries, Closure, MAX_ACK_DELAY, StateNumber, StateSync, Urgency};
use crate::terminal::{Colors, Dialect, HistoryUpdate, Screen, Size};

/// How long to wait for the server's first reply. Once it has come, the client never gives up.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// How long a client that detaches waits for the server to know.
const DETACH_TIMEOUT: Duration = Duration::from_secs(2);

/// How a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionEnd {
    /// The server ended it, with the command's exit status if it has one to give.
    Ended(Option<u8>),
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
}

/// What the user has asked to become of the session. The first request stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Intent {
    Stay,
    Quit,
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
        let mut session = Self {
            connection: ClientConnection::connect(key, wire, servers, config),
            sync: StateSync::new(now, &input, &terminal, sync::Config::CLIENT),
            input,
            terminal,
            echo_ack: (dialect == Dialect::Native).then(EchoAck::default),
            started: now,
            intent: Intent::Stay,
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
        let Ok(Some(payload)) = self.connection.handle_datagram(now, path, ecn, datagram) else {
            return false;
        };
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
            .inspect_err(|error| log::debug!("from {}: {error}", path.remote));
        if let Some(echo_ack) = &mut self.echo_ack {
            echo_ack.record(now, self.sync.acked());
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
            self.input.push_colors(colors);
            self.sync.on_change(now, Urgency::Immediate);
        }
    }

    /// Ends the session, and the command with it.
    pub fn quit(&mut self, now: Time) {
        // If the terminal closes just after a detach, the shell must still live on.
        if self.intent == Intent::Stay {
            self.intent = Intent::Quit;
            self.sync.close(now, CloseRetries::Limited);
        }
    }

    /// Leaves the command running. Unlike quitting, this works even if the server never hears of it.
    pub fn detach(&mut self, now: Time) {
        if self.intent == Intent::Stay {
            self.intent = Intent::Detach {
                deadline: now + DETACH_TIMEOUT,
            };
            self.input.push_detach();
            self.sync.on_change(now, Urgency::Immediate);
        }
    }

    /// Whether [`quit`](Self::quit) has been called.
    pub fn is_quitting(&self) -> bool {
        self.intent == Intent::Quit
    }

    /// Runs the timers that are due, and writes the next datagram to send into `out`.
    pub fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        if let Some(echo_ack) = &mut self.echo_ack {
            echo_ack.advance(now);
        }
        self.sync
            .send_due(now, &mut self.input, &mut self.connection);
        self.connection.poll_transmit(now, out)
    }

    /// When there will be something to send or to tell without new input.
    pub fn next_deadline(&self) -> Option<Time> {
        [
            self.connection.next_deadline(),
            self.sync.next_deadline(self.connection.conditions()),
            self.echo_ack.as_ref().and_then(EchoAck::next_deadline),
            self.connect_deadline(),
            self.detach_deadline(),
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
        let detached = has_passed(self.detach_deadline()).then_some(DisconnectReason::Detached);
        if let Some(reason) = state.disconnect.or(detached) {
            return Some(SessionEnd::Disconnected(reason));
        }
        match self.sync.closure(now) {
            _ if self.connection.is_key_exhausted() => Some(SessionEnd::KeyExhausted),
            Some(Closure::Confirmed) if self.is_quitting() => Some(SessionEnd::Quit),
            Some(Closure::Confirmed) => Some(SessionEnd::Ended(state.exit_code)),
            Some(Closure::Unconfirmed) => Some(SessionEnd::QuitUnconfirmed),
            None => has_passed(self.connect_deadline()).then_some(SessionEnd::NeverConnected),
        }
    }

    /// The newest screen that the server has sent.
    pub fn screen(&self) -> &Screen {
        &self.sync.remote_state().screen
    }

    /// The screen that follows the history, which a full-screen program may be hiding.
    pub fn primary(&self) -> &Screen {
        let state = self.sync.remote_state();
        state.primary.or_shown(&state.screen)
    }

    /// The lines that have scrolled off [`primary`](Self::primary) and are ready to be printed.
    /// `can_join` says whether a wrapped one could go on in that screen's top row.
    pub fn take_history(&mut self, can_join: bool) -> HistoryUpdate {
        let state = self.sync.remote_state();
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
        let top = self.sync.remote_state().history;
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

    /// When the server was last heard from, and whether it is keeping up.
    pub fn contact(&self) -> Contact {
        Contact {
            started: self.started,
            last_heard: self.connection.last_heard(),
            unacked_since: self.sync.unacked_since(),
        }
    }

    /// When to give up on a server that has never been heard.
    fn connect_deadline(&self) -> Option<Time> {
        let is_unheard = self.connection.last_heard().is_none();
        is_unheard.then(|| self.started + CONNECT_TIMEOUT)
    }

    fn detach_deadline(&self) -> Option<Time> {
        match self.intent {
            Intent::Detach { deadline } => Some(deadline),
            Intent::Stay | Intent::Quit => None,
        }
    }
}
