//! What a client is given at login in order to reach a session: a fresh key, a port and terms.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::datagram::{Key, addresses};
use crate::login::{self, Identity, Offer, Wire};
use crate::server::control::Opened;

/// Where clients reach a session.
#[derive(Clone, Debug, Default)]
pub struct Location {
    /// The UDP port.
    pub port: u16,
    /// Whether other sessions use that port too, so that each datagram must name its own.
    pub is_port_shared: bool,
    /// The addresses to announce, likeliest first.
    pub addresses: Arc<[SocketAddr]>,
}

pub(super) struct Credentials {
    pub(super) key: Key,
    pub(super) wire: Wire,
    /// The same as a control message, for the login to pass on to the client.
    pub(super) opened: Opened,
}

impl Credentials {
    pub(super) fn issue(offer: Option<&Offer>, identity: Identity, location: &Location) -> Self {
        let (id, key, mut wire) = (identity.id, Key::generate(), login::agree(offer));
        let terms = match &mut wire {
            Wire::Stock => None,
            Wire::Multipath(terms) => {
                terms.session_id = location.is_port_shared.then_some(id);
                terms.identity = Some(identity);
                // The client could not ask for these if UDP were blocked at the login address.
                let ips = location.addresses.iter().map(SocketAddr::ip);
                let remote = ips.filter(|ip| !ip.is_loopback());
                terms.addresses = remote.take(addresses::MAX_ADDRESSES).collect();
                Some(terms.to_string())
            }
        };
        let opened = Opened {
            id: id.0,
            port: location.port.into(),
            key: key.reveal().as_str().into(),
            terms,
        };
        Self { key, wire, opened }
    }
}
