//! What a client is given in order to reach a session: a fresh key, a port and terms.

use std::net::IpAddr;

use super::ports::Endpoint;
use crate::login::{self, Identity, Offer, Wire};
use crate::multipath::{Key, addresses};
use crate::server::control::Opened;

pub struct Ticket {
    pub key: Key,
    pub wire: Wire,
    /// The same, for the login to pass on.
    pub opened: Opened,
}

impl Ticket {
    /// `host` is all of the host's addresses, likeliest first.
    pub fn issue(
        offer: Option<&Offer>,
        identity: &Identity,
        endpoint: Endpoint,
        on_shared_port: bool,
        host: &[IpAddr],
    ) -> Self {
        let (key, mut wire) = (Key::generate(), login::agree(offer));
        let terms = match &mut wire {
            Wire::Stock => None,
            Wire::Multipath(terms) => {
                terms.session_id = on_shared_port.then_some(identity.id);
                terms.identity = Some(identity.clone());
                // The client could not ask for these if UDP were blocked at the login address.
                let ips = endpoint
                    .addresses(host)
                    .into_iter()
                    .map(|address| address.ip());
                let remote = ips.filter(|ip| !ip.is_loopback());
                terms.addresses = remote.take(addresses::MAX_ADDRESSES).collect();
                Some(terms.to_string())
            }
        };
        let opened = Opened {
            id: identity.id.0,
            port: endpoint.port.into(),
            key: key.reveal().as_str().into(),
            terms,
        };
        Self { key, wire, opened }
    }
}
