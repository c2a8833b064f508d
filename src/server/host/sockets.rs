//! The UDP sockets of one port, on a worker's backend.

use std::io;
use std::net::UdpSocket;

use mpmosh_sys::{Backend, Family, Handle, Outgoing};

use super::event_source::EventSource;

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
        source: EventSource,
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

    /// A server sends only on paths that it has received on, so it has a socket of that family.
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
