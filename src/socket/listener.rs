//! The end that listens: a multipath server on real sockets.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};

use mpmosh_sys::{Backend, Handle, Outgoing, dual_stack, udp};

use super::Invitation;
use super::address_watcher::AddressWatcher;
use super::driver::{self, DriverHandle};
use super::end::{ADDRESS_CHANGES, DATAGRAMS, SocketEnd};
use crate::backend::Choice;
use crate::datagram::addresses::{MAX_ADDRESSES, announcement_order, is_link_local};
use crate::datagram::events::PathEventQueue;
use crate::multipath::{Endpoint, Family, MAX_DATAGRAM, Path};
use crate::multipath::{Server, ServerEndpoint, Time};

/// Starts a driver thread that listens on `address`, and returns its client's invitation.
pub(super) fn spawn(choice: Choice, address: SocketAddr) -> io::Result<(DriverHandle, Invitation)> {
    driver::spawn(choice, move |backend| Listener::open(backend, address))
}

struct Listener {
    server: Server,
    local_addresses: AddressWatcher,
    /// At most one for each address family, with the address that it is bound to.
    sockets: Vec<(SocketAddr, Handle)>,
}

impl Listener {
    fn open(backend: &mut dyn Backend, address: SocketAddr) -> io::Result<(Self, Invitation)> {
        let local_addresses = AddressWatcher::open(backend, ADDRESS_CHANGES)?;
        let explain = |error: io::Error| {
            io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
        };
        let mut sockets = Vec::new();
        for socket in bind(address).map_err(explain)? {
            sockets.push((socket.local_addr()?, backend.add_socket(socket, DATAGRAMS)?));
        }
        let (server, key) = Server::new(None);
        let mut listener = Self {
            server,
            local_addresses,
            sockets,
        };
        listener.refresh_addresses(mpmosh_sys::now(), backend)?;
        let addresses = invitation_addresses(listener.addresses());
        Ok((listener, Invitation::new(addresses, key)))
    }

    /// Every address that the sockets receive on, the likeliest to be reachable first.
    fn addresses(&self) -> Vec<SocketAddr> {
        if let [(bound, _)] = self.sockets[..]
            && !bound.ip().is_unspecified()
        {
            return vec![bound];
        }
        let mut local: Vec<_> = self.local_addresses.current().iter().collect();
        local.sort_by_key(|address| announcement_order(address));
        let with_port = |ip| Some(SocketAddr::new(ip, self.socket_for(ip)?.0.port()));
        local
            .iter()
            .filter_map(|address| with_port(address.ip))
            .collect()
    }

    fn socket_for(&self, ip: IpAddr) -> Option<(SocketAddr, Handle)> {
        let mut sockets = self.sockets.iter().copied();
        sockets.find(|(bound, _)| Family::of(bound.ip()) == Family::of(ip))
    }
}

impl SocketEnd for Listener {
    fn endpoint(&mut self) -> &mut dyn Endpoint {
        &mut self.server
    }

    fn refresh_addresses(&mut self, _: Time, _: &mut dyn Backend) -> io::Result<()> {
        self.local_addresses.refresh()?;
        self.server.set_addresses(self.addresses().into());
        Ok(())
    }

    fn handle_send_error(&mut self, now: Time, path: Path, error: io::Error) {
        self.server.handle_send_error(now, path, &error);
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

    fn events(&mut self) -> Option<&mut PathEventQueue> {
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

/// The addresses of the widest scope: routable ones if there are any, else loopback, else
/// link-local.
fn invitation_addresses(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let narrowness =
        |address: &SocketAddr| (is_link_local(address.ip()), address.ip().is_loopback());
    let best = addresses.iter().map(narrowness).min();
    addresses.retain(|address| Some(narrowness(address)) == best);
    addresses.truncate(MAX_ADDRESSES);
    addresses
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_invitation_has_only_the_addresses_of_the_widest_scope() {
        let all = ["[fe80::1]:9", "127.0.0.1:9", "198.51.100.1:9"].map(|a| a.parse().unwrap());
        for known in 1..=all.len() {
            assert_eq!(
                invitation_addresses(all[..known].to_vec()),
                [all[known - 1]]
            );
        }
    }
}
