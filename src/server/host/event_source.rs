//! What a backend's tokens stand for in a worker.

use mpmosh_sys::{Event, Token};

use crate::datagram::SessionId;

/// Where an event comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventSource {
    /// The [mailbox](super::mailbox)'s waker.
    Mailbox,
    SharedPort,
    /// A session's own sockets, or a datagram that it sent through any.
    Network(SessionId),
    Pty(SessionId),
    Keeper(SessionId),
}

impl EventSource {
    /// The session that `event` from this source is for.
    pub fn session(self, event: &Event<'_>) -> Option<SessionId> {
        match (self, event) {
            (Self::Network(id) | Self::Pty(id) | Self::Keeper(id), _) => Some(id),
            (Self::SharedPort, Event::Datagram { payload, .. }) => SessionId::of(payload),
            _ => None,
        }
    }
}

impl From<EventSource> for Token {
    fn from(source: EventSource) -> Self {
        let (kind, SessionId(id)) = match source {
            EventSource::Network(id) => (0, id),
            EventSource::Pty(id) => (1, id),
            EventSource::Keeper(id) => (2, id),
            EventSource::SharedPort => (3, SessionId(0)),
            EventSource::Mailbox => (4, SessionId(0)),
        };
        Self((kind << 32) | u64::from(id))
    }
}

impl From<Token> for EventSource {
    fn from(Token(token): Token) -> Self {
        let id = SessionId(token as u32);
        match token >> 32 {
            0 => Self::Network(id),
            1 => Self::Pty(id),
            2 => Self::Keeper(id),
            3 => Self::SharedPort,
            _ => Self::Mailbox,
        }
    }
}
