//! What a client is given at login in order to reach a session: a fresh key, a port and terms.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crate::datagram::{Key, addresses};
use crate::login::{self, Capability, Offer, Wire};
use crate::server::control::{Open, Opened};

/// Where clients reach a session.
#[derive(Clone, Debug, Default)]
pub struct Location {
    /// The only address that is listened on, if there is such a limit.
    pub ip: Option<IpAddr>,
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
    /// Credentials for the session with `record`, on the best terms that `offer` allows.
    pub(super) fn issue(offer: Option<&Offer>, record: &Open, location: &Location) -> Self {
        let identity = record.identity();
        let (id, key, mut wire) = (identity.id, Key::generate(), login::agree(offer));
        let terms = match &mut wire {
            Wire::Stock => None,
            Wire::Multipath(terms) => {
                terms.session_id = location.is_port_shared.then_some(id);
                terms.identity = Some(identity);
                if !record.keeper_reopens {
                    terms.capabilities.remove(&Capability::Resume);
                }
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

/// The offer that gives a later host the terms of `wire`.
pub(super) fn offer_for(wire: &Wire) -> String {
    let Wire::Multipath(terms) = wire else {
        return String::new();
    };
    let (capabilities, backlog) = (terms.capabilities.clone(), terms.backlog);
    Offer {
        capabilities,
        backlog,
        ..Offer::default()
    }
    .to_string()
}
