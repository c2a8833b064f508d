//! The end that listens: the engine's server, and its sockets.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};

use mpmosh_sys::{Backend, Handle, Outgoing, dual_stack, udp};

use super::Invitation;
use super::host::HostAddresses;
use super::side::{DATAGRAMS, Side};
use crate::datagram::addresses::is_link_local;
use crate::datagram::addresses::{MAX_ADDRESSES, rank};
use crate::datagram::events::Events;
use crate::multipath::{Endpoint, Family, LocalAddress, MAX_DATAGRAM};
use crate::multipath::{Server, ServerEndpoint, Time};

pub(super) struct Listener {
    server: Server,
    /// At most one a family, each with the address that it is bound to.
    sockets: Vec<(SocketAddr, Handle)>,
}

impl Listener {
    pub(super) fn open(
        backend: &mut dyn Backend,
        address: SocketAddr,
        host: &HostAddresses,
    ) -> io::Result<(Self, Invitation)> {
        let explain = |error: io::Error| {
            io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
        };
        let mut sockets = Vec::new();
        for socket in bind(address).map_err(explain)? {
            sockets.push((socket.local_addr()?, backend.add_socket(socket, DATAGRAMS)?));
        }
        let (server, key) = Server::new(None);
        let listener = Self { server, sockets };
        let addresses = worth_inviting_to(listener.addresses(host.all()));
        Ok((listener, Invitation::new(addresses, key)))
    }

    /// All that the sockets receive on, likeliest first.
    fn addresses(&self, host: &[LocalAddress]) -> Vec<SocketAddr> {
        if let [(bound, _)] = self.sockets[..]
            && !bound.ip().is_unspecified()
        {
            return vec![bound];
        }
        let mut host: Vec<_> = host.iter().collect();
        host.sort_by_key(|address| rank(address));
        let with_port = |ip| Some(SocketAddr::new(ip, self.socket_for(ip)?.0.port()));
        host.iter()
            .filter_map(|address| with_port(address.ip))
            .collect()
    }

    fn socket_for(&self, ip: IpAddr) -> Option<(SocketAddr, Handle)> {
        let mut sockets = self.sockets.iter().copied();
        sockets.find(|(bound, _)| Family::of(bound.ip()) == Family::of(ip))
    }
}

impl Side for Listener {
    fn endpoint(&mut self) -> &mut dyn Endpoint {
        &mut self.server
    }

    fn set_host(&mut self, _: Time, _: &mut dyn Backend, host: &HostAddresses) {
        self.server.set_addresses(self.addresses(host.all()).into());
    }

    fn transmit(&mut self, now: Time, backend: &mut dyn Backend) {
        let mut buffer = [0; MAX_DATAGRAM];
        while let Some(transmit) = self.server.poll_transmit(now, &mut buffer) {
            let datagram = Outgoing::new(
                transmit.path,
                transmit.ecn,
                &buffer[..transmit.len],
                DATAGRAMS,
            );
            if let Some((_, socket)) = self.socket_for(transmit.path.remote.ip()) {
                backend.send(socket, datagram);
            }
        }
    }

    fn events(&mut self) -> Option<&mut Events> {
        None
    }
}

/// One socket, or for `[::]` one of each family that the host has, on the same port.
fn bind(address: SocketAddr) -> io::Result<Vec<UdpSocket>> {
    match address.ip() == Ipv6Addr::UNSPECIFIED {
        true => dual_stack::bind(address.port()),
        false => Ok(vec![udp::bind(address)?]),
    }
}

/// The addresses that mean the same on another host, or failing those the ones for this host.
fn worth_inviting_to(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let reach = |address: &SocketAddr| (is_link_local(address.ip()), address.ip().is_loopback());
    let best = addresses.iter().map(reach).min();
    addresses.retain(|address| Some(reach(address)) == best);
    addresses.truncate(MAX_ADDRESSES);
    addresses
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_invitation_names_loopback_only_for_want_of_better() {
        let all = ["[fe80::1]:9", "127.0.0.1:9", "198.51.100.1:9"].map(|a| a.parse().unwrap());
        for known in 1..=all.len() {
            assert_eq!(worth_inviting_to(all[..known].to_vec()), [all[known - 1]]);
        }
    }
}
