//! One session as the client sees it, without I/O: keys and datagrams in, screens out.

use std::net::SocketAddr;
use std::time::Duration;

use crate::login::Wire;
use crate::multipath::{self, ClientConfig, ClientEndpoint, Ecn, Key, MAX_DATAGRAM, Path};
use crate::multipath::{Time, Transmit};
pub use crate::state::DisconnectReason;
use crate::state::{EchoAck, HostMirror, Transcript, UserLog};
use crate::stock;
use crate::sync::{Dropped, Ending, MAX_ACK_DELAY, Pacing, StateNumber, Transport, Urgency};
use crate::terminal::{Colors, Dialect, Screen, Scrolled, Size};

/// How long to wait for the server's first reply. Once it has come, the client never gives up.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// How long a client that detaches waits for the server to know.
const DETACH_TIMEOUT: Duration = Duration::from_secs(2);

/// How a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionEnd {
    /// The server ended it, with the command's exit status if it has one to give.
    Ended(Option<u8>),
    /// It goes on without us.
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

/// How well the two ends are in touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contact {
    /// When the session began.
    pub started: Time,
    /// When the server was last heard.
    pub last_heard: Option<Time>,
    /// Since when some of the user's input has gone unacknowledged.
    pub unacked_since: Option<Time>,
}

/// After any input, and when [`next_deadline`](Self::next_deadline) has come, drain
/// [`poll_transmit`](Self::poll_transmit).
pub struct Session {
    transport: Transport<dyn ClientEndpoint, UserLog, HostMirror>,
    /// Only a stock server sends its own.
    echo_ack: Option<EchoAck>,
    started: Time,
    /// Kept here because the link knows nothing while it has no path.
    last_heard: Option<Time>,
    quitting: bool,
    /// Once we have asked to detach, when to go even without an answer.
    leave_by: Option<Time>,
    /// The window's, which the screen lags.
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
        let (link, dialect): (Box<dyn ClientEndpoint>, _) = match wire {
            Wire::Stock => (
                Box::new(stock::Client::new(&key, servers[0], config)),
                Dialect::Stock,
            ),
            Wire::Multipath(terms) => {
                config.session = terms.session_id;
                let announced = terms
                    .addresses
                    .iter()
                    .map(|&ip| (ip, servers[0].port()).into());
                let servers = &Vec::from_iter(servers.iter().copied().chain(announced));
                (
                    Box::new(multipath::Client::new(key, servers, config)),
                    Dialect::Native,
                )
            }
        };
        let mirror = HostMirror {
            initial_size: size,
            dialect,
            transcript: Transcript::default(),
        };
        let mut session = Self {
            transport: Transport::new(now, link, UserLog::default(), mirror, Pacing::CLIENT),
            echo_ack: (dialect == Dialect::Native).then(EchoAck::default),
            started: now,
            last_heard: None,
            quitting: false,
            leave_by: None,
            size,
        };
        session.resize(now, size);
        session
    }

    /// The network layer, for its addresses, errors, events and statistics.
    pub fn endpoint(&mut self) -> &mut dyn ClientEndpoint {
        &mut *self.transport.link
    }

    /// Takes a datagram from the network. Returns whether it gave a newer screen.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        path: Path,
        ecn: Ecn,
        datagram: &mut [u8],
    ) -> bool {
        let result = self.transport.handle_datagram(now, path, ecn, datagram);
        match result {
            Err(Dropped::Rejected(_)) => return false,
            Err(Dropped::Malformed(error)) => log::debug!("from {}: {error}", path.remote),
            Ok(_) => {}
        }
        self.last_heard = Some(now);
        if let Some(echo_ack) = &mut self.echo_ack {
            echo_ack.record(now, self.transport.acked());
        }
        result == Ok(true)
    }

    /// Sends typed bytes.
    pub fn send_keys(&mut self, now: Time, keys: &[u8]) {
        self.transport.local.push_keys(keys);
        self.transport.on_change(now, Urgency::Immediate);
    }

    /// Tells the server the window's new size.
    pub fn resize(&mut self, now: Time, size: Size) {
        self.size = size;
        self.transport.local.push_resize(size);
        self.transport.on_change(now, Urgency::Immediate);
    }

    /// Tells the server the local terminal's colours, unless it is a stock one.
    pub fn set_colors(&mut self, now: Time, colors: Colors) {
        if self.transport.remote.dialect == Dialect::Native {
            self.transport.local.push_colors(colors);
            self.transport.on_change(now, Urgency::Immediate);
        }
    }

    /// Ends the session, and the command with it.
    pub fn quit(&mut self, now: Time) {
        // A hang-up that follows the keys for detaching must not end what they meant to keep.
        if self.leave_by.is_none() {
            self.quitting = true;
            self.transport.close(now);
        }
    }

    /// Leaves the command running. Unlike quitting, this needs no word to get through.
    pub fn detach(&mut self, now: Time) {
        if self.leave_by.is_none() && !self.quitting {
            self.leave_by = Some(now + DETACH_TIMEOUT);
            self.transport.local.push_detach();
            self.transport.on_change(now, Urgency::Immediate);
        }
    }

    /// Whether [`quit`](Self::quit) has been called.
    pub fn is_quitting(&self) -> bool {
        self.quitting
    }

    /// Runs the timers that are due, and writes the next datagram to send into `out`.
    pub fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        if let Some(echo_ack) = &mut self.echo_ack {
            echo_ack.advance(now);
        }
        self.transport.poll_transmit(now, out)
    }

    /// When there will be something to send or to tell without new input.
    pub fn next_deadline(&self) -> Option<Time> {
        let give_up = self
            .last_heard
            .is_none()
            .then(|| self.started + CONNECT_TIMEOUT);
        let echo = self.echo_ack.as_ref().and_then(EchoAck::next_deadline);
        [self.transport.next_deadline(), give_up, echo, self.leave_by]
            .into_iter()
            .flatten()
            .min()
    }

    /// How the session ended, if it has. Transmit once more after that, for the last word.
    pub fn outcome(&self, now: Time) -> Option<SessionEnd> {
        let unheard = self.last_heard.is_none();
        let gave_up = self
            .leave_by
            .filter(|&time| time <= now)
            .map(|_| DisconnectReason::Detached);
        if let Some(disconnect) = self.transport.remote_state().1.disconnect.or(gave_up) {
            return Some(SessionEnd::Disconnected(disconnect));
        }
        match self.transport.ending(now) {
            Some(Ending::Agreed) if self.quitting => Some(SessionEnd::Quit),
            Some(Ending::Agreed) => {
                Some(SessionEnd::Ended(self.transport.remote_state().1.exit_code))
            }
            Some(Ending::Unconfirmed) => Some(SessionEnd::QuitUnconfirmed),
            Some(Ending::KeyExhausted) => Some(SessionEnd::KeyExhausted),
            None if unheard && now - self.started >= CONNECT_TIMEOUT => {
                Some(SessionEnd::NeverConnected)
            }
            None => None,
        }
    }

    /// The newest screen that the server has sent.
    pub fn screen(&self) -> &Screen {
        &self.transport.remote_state().1.screen
    }

    /// The screen that follows the history, which a full-screen program may be hiding.
    pub fn primary(&self) -> &Screen {
        let state = self.transport.remote_state().1;
        state.primary.under(&state.screen)
    }

    /// The lines that have scrolled off [`primary`](Self::primary) and are ready to be printed.
    /// `can_join` says whether a wrapped one could go on in that screen's top row.
    pub fn take_history(&mut self, can_join: bool) -> Scrolled {
        let state = self.transport.remote_state().1;
        let can_join = can_join && state.screen.size() == self.size;
        let (top, is_covered) = (state.history, state.screen.is_alternate());
        let transcript = &mut self.transport.remote.transcript;
        match is_covered {
            // To print is to leave the alternate screen for a moment, which may flicker.
            true => transcript.take_at_once(top, can_join),
            false => transcript.take(top, can_join),
        }
    }

    /// The rest of those lines, when the session is over.
    pub fn take_last_history(&mut self) -> Scrolled {
        let top = self.transport.remote_state().1.history;
        self.transport.remote.transcript.take_rest(top)
    }

    /// The number of the user state that keys sent now will first be in.
    pub fn next_number(&self) -> StateNumber {
        self.transport.next_number()
    }

    /// The newest user state whose echo, if there is one, is on [`screen`](Self::screen).
    pub fn echo_ack(&self) -> StateNumber {
        self.echo_ack
            .as_ref()
            .map_or(self.transport.remote_state().1.echo_ack, EchoAck::current)
    }

    /// How many keys and other events the server has yet to acknowledge.
    pub fn queued_input(&self) -> usize {
        self.transport.local.queued()
    }

    /// How well the two ends are in touch.
    pub fn contact(&self) -> Contact {
        Contact {
            started: self.started,
            last_heard: self.last_heard,
            unacked_since: self.transport.unacked_since(),
        }
    }
}
