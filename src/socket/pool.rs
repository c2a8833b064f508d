//! A client's sockets: for each of its ports, one a family, and more where pinning needs them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mpmosh_sys::{Backend, Handle, Outgoing, Token, udp};

use crate::multipath::{Family, InterfaceId, LocalAddress, Path, Port, Transmit};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Purpose {
    port: Port,
    bound_to: IpAddr,
    pinned_to: Option<InterfaceId>,
}

/// Opens each socket when it is first needed.
#[derive(Debug)]
pub(crate) struct Pool {
    token: Token,
    sockets: Vec<(Purpose, Handle)>,
}

impl Pool {
    /// All the pool's datagrams and send errors will come with `token`.
    pub(crate) fn new(token: Token) -> Self {
        Self {
            token,
            sockets: Vec::new(),
        }
    }

    /// Queues the start of `buffer`, as `transmit` says. An error concerns only its path.
    pub(crate) fn send(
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
        let purpose = Purpose {
            port,
            bound_to: address_to_bind(path),
            pinned_to,
        };
        let socket = match self.sockets.iter().find(|(other, _)| *other == purpose) {
            Some(&(_, socket)) => socket,
            None => self.open(backend, purpose)?,
        };
        backend.send(socket, Outgoing::new(path, ecn, &buffer[..len], self.token));
        Ok(())
    }

    /// Closes the sockets of ports before `oldest`.
    pub(crate) fn close_ports_before(&mut self, backend: &mut dyn Backend, oldest: Port) {
        self.close(backend, |purpose| purpose.port < oldest);
    }

    /// Closes the sockets that are pinned to an interface with none of `addresses`.
    pub(crate) fn close_orphans(&mut self, backend: &mut dyn Backend, addresses: &[LocalAddress]) {
        let is_gone = |interface| {
            addresses
                .iter()
                .all(|address| address.interface != interface)
        };
        self.close(backend, |purpose| purpose.pinned_to.is_some_and(is_gone));
    }

    fn open(&mut self, backend: &mut dyn Backend, purpose: Purpose) -> io::Result<Handle> {
        let socket = udp::bind(SocketAddr::new(purpose.bound_to, 0))?;
        match purpose
            .pinned_to
            .map(|interface| udp::pin(&socket, interface))
        {
            // Linux before 5.7 lets only root pin. The source address may still pick the way.
            Some(Err(error)) if error.kind() != io::ErrorKind::PermissionDenied => {
                return Err(error);
            }
            _ => {}
        }
        let handle = backend.add_socket(socket, self.token)?;
        self.sockets.push((purpose, handle));
        Ok(handle)
    }

    fn close(&mut self, backend: &mut dyn Backend, unwanted: impl Fn(Purpose) -> bool) {
        for (_, socket) in self
            .sockets
            .extract_if(.., |(purpose, _)| unwanted(*purpose))
        {
            backend.remove(socket);
        }
    }
}

/// The wildcard, unless the peer is on loopback: then no other host may reach the socket.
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
