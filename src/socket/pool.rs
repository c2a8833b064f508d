//! A client's UDP sockets. Each local port has one for each address family, and one for each
//! interface where the system cannot choose the interface by datagram.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mpmosh_sys::{Backend, Handle, Outgoing, Token, udp};

use crate::multipath::{Family, InterfaceId, LocalAddress, Path, Port, Transmit};

/// What decides whether two datagrams can share a socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SocketKey {
    port: Port,
    bound_to: IpAddr,
    pinned_to: Option<InterfaceId>,
}

/// Opens each socket when it is first needed.
#[derive(Debug)]
pub(super) struct SocketPool {
    token: Token,
    sockets: Vec<(SocketKey, Handle)>,
}

impl SocketPool {
    /// All the pool's datagrams and send errors will come with `token`.
    pub(super) fn new(token: Token) -> Self {
        Self {
            token,
            sockets: Vec::new(),
        }
    }

    /// Queues the first `transmit.len` bytes of `buffer`. An error concerns only that path.
    pub(super) fn send(
        &mut self,
        backend: &mut dyn Backend,
        transmit: &Transmit,
        buffer: &[u8],
    ) -> io::Result<()> {
        let &Transmit {
            path,
            port,
            ecn,
            len,
        } = transmit;
        let family = Family::of(path.remote.ip());
        let pinned_to = path.interface.filter(|_| udp::needs_own_socket(family));
        let key = SocketKey {
            port,
            bound_to: address_to_bind(path),
            pinned_to,
        };
        let socket = match self.sockets.iter().find(|(other, _)| *other == key) {
            Some(&(_, socket)) => socket,
            None => self.open(backend, key)?,
        };
        backend.send(socket, Outgoing::new(path, ecn, &buffer[..len], self.token));
        Ok(())
    }

    /// Closes the sockets of ports before `oldest`.
    pub(super) fn close_ports_before(&mut self, backend: &mut dyn Backend, oldest: Port) {
        self.close(backend, |key| key.port < oldest);
    }

    /// Closes the sockets that are pinned to an interface with none of `addresses`.
    pub(super) fn close_lost_interfaces(
        &mut self,
        backend: &mut dyn Backend,
        addresses: &[LocalAddress],
    ) {
        let is_gone = |interface| {
            addresses
                .iter()
                .all(|address| address.interface != interface)
        };
        self.close(backend, |key| key.pinned_to.is_some_and(is_gone));
    }

    fn open(&mut self, backend: &mut dyn Backend, key: SocketKey) -> io::Result<Handle> {
        let socket = udp::bind(SocketAddr::new(key.bound_to, 0))?;
        match key.pinned_to.map(|interface| udp::pin(&socket, interface)) {
            // Linux before 5.7 lets only root pin. The source address may still select the route.
            Some(Err(error)) if error.kind() != io::ErrorKind::PermissionDenied => {
                return Err(error);
            }
            _ => {}
        }
        let handle = backend.add_socket(socket, self.token)?;
        self.sockets.push((key, handle));
        Ok(handle)
    }

    fn close(&mut self, backend: &mut dyn Backend, unwanted: impl Fn(SocketKey) -> bool) {
        for (_, socket) in self.sockets.extract_if(.., |(key, _)| unwanted(*key)) {
            backend.remove(socket);
        }
    }
}

/// The wildcard address, unless the peer is on loopback: then no other host may reach the socket.
fn address_to_bind(path: Path) -> IpAddr {
    match path.remote.ip() {
        remote if !remote.is_loopback() => Family::of(remote).unspecified(),
        _ if path.local.is_loopback() => path.local,
        IpAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_socket_for_a_peer_on_loopback_is_open_to_loopback_alone() {
        let bound = |remote: &str| address_to_bind(Path::to(remote.parse().unwrap())).to_string();
        assert_eq!(bound("127.0.0.2:9"), "127.0.0.1");
        assert_eq!(bound("[::1]:9"), "::1");
        assert_eq!(bound("198.51.100.1:9"), "0.0.0.0");
    }
}
