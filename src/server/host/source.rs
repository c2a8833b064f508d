//! A worker's descriptors as its backend knows them.

use std::io;
use std::net::UdpSocket;

use mpmosh_sys::{Backend, Event, Family, Handle, Outgoing, Token};

use crate::multipath::SessionId;

/// Where an event comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Mail,
    SharedPort,
    /// A session's own sockets, or a datagram that it sent through any.
    Network(SessionId),
    Pty(SessionId),
    Keeper(SessionId),
}

impl Source {
    /// The session that `event` from this source is for.
    pub fn session(self, event: &Event<'_>) -> Option<SessionId> {
        match (self, event) {
            (Self::Network(id) | Self::Pty(id) | Self::Keeper(id), _) => Some(id),
            (Self::SharedPort, Event::Datagram { payload, .. }) => SessionId::of(payload),
            _ => None,
        }
    }
}

impl From<Source> for Token {
    fn from(source: Source) -> Self {
        let (kind, SessionId(id)) = match source {
            Source::Network(id) => (0, id),
            Source::Pty(id) => (1, id),
            Source::Keeper(id) => (2, id),
            Source::SharedPort => (3, SessionId(0)),
            Source::Mail => (4, SessionId(0)),
        };
        Self((kind << 32) | u64::from(id))
    }
}

impl From<Token> for Source {
    fn from(Token(token): Token) -> Self {
        let id = SessionId(token as u32);
        match token >> 32 {
            0 => Self::Network(id),
            1 => Self::Pty(id),
            2 => Self::Keeper(id),
            3 => Self::SharedPort,
            _ => Self::Mail,
        }
    }
}

/// The sockets of one port.
#[derive(Clone, Copy, Default)]
pub struct Sockets {
    v4: Option<Handle>,
    v6: Option<Handle>,
}

impl Sockets {
    /// Takes at most one socket of each family.
    pub fn add(
        backend: &mut dyn Backend,
        sockets: Vec<UdpSocket>,
        source: Source,
    ) -> io::Result<Self> {
        let mut added = Self::default();
        let outcome = sockets.into_iter().try_for_each(|socket| {
            let slot = added.of(Family::of(socket.local_addr()?.ip()));
            *slot = Some(backend.add_socket(socket, source.into())?);
            Ok(())
        });
        outcome
            .map(|()| added)
            .inspect_err(|_| added.remove(backend))
    }

    pub fn remove(self, backend: &mut dyn Backend) {
        self.v4
            .into_iter()
            .chain(self.v6)
            .for_each(|socket| backend.remove(socket));
    }

    /// A server only sends the way that something came, so it has a socket of that family.
    pub fn send(mut self, backend: &mut dyn Backend, datagram: Outgoing<'_>) {
        if let Some(socket) = *self.of(Family::of(datagram.path.remote.ip())) {
            backend.send(socket, datagram);
        }
    }

    fn of(&mut self, family: Family) -> &mut Option<Handle> {
        match family {
            Family::V4 => &mut self.v4,
            Family::V6 => &mut self.v6,
        }
    }
}
