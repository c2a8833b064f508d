//! The addresses that a client knows: its own, those it was given, and those the server announces.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::{Family, LocalAddress, Source, Time};
use crate::datagram::addresses::unscoped;
use crate::datagram::addresses::{MAX_ADDRESSES, is_eligible};

/// How often the client asks the server for its addresses.
const REQUEST_INTERVAL: Duration = Duration::from_secs(60);

/// The delay before an unanswered request is repeated. It doubles up to [`REQUEST_INTERVAL`].
const INITIAL_RETRY_DELAY: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(super) struct KnownAddresses {
    sources: Vec<Source>,
    /// The server's addresses from the login. They are never dropped: behind a NAT, the server does
    /// not know them as its own and so does not announce them.
    configured: Vec<SocketAddr>,
    announced: Vec<SocketAddr>,
    family: Option<Family>,
    next_request: Time,
    retry_delay: Duration,
}

impl KnownAddresses {
    pub(super) fn new(configured: &[SocketAddr], family: Option<Family>) -> Self {
        Self {
            sources: Vec::new(),
            configured: configured.iter().copied().take(2 * MAX_ADDRESSES).collect(),
            announced: Vec::new(),
            family,
            next_request: Time::ZERO,
            retry_delay: INITIAL_RETRY_DELAY,
        }
    }

    pub(super) fn sources(&self) -> &[Source] {
        &self.sources
    }

    /// Replaces the local addresses. Returns whether they changed.
    pub(super) fn set_sources(&mut self, sources: Vec<Source>) -> bool {
        std::mem::replace(&mut self.sources, sources) != self.sources
    }

    /// The server's addresses that should have flows, the likeliest to work first.
    pub(super) fn servers(&self) -> Vec<SocketAddr> {
        let Some((&first, rest)) = self.configured.split_first() else {
            return Vec::new();
        };
        let mut servers = vec![first];
        for &server in rest.iter().chain(&self.announced) {
            let is_known = servers
                .iter()
                .any(|&known| unscoped(known) == unscoped(server));
            let is_ours = |source: &Source| is_own_or_broadcast(&source.address, server.ip());
            if !is_known && is_eligible(server, first.ip()) && !self.sources.iter().any(is_ours) {
                servers.push(server);
            }
        }
        servers.retain(|server| {
            self.family
                .is_none_or(|family| family == Family::of(server.ip()))
        });
        servers
    }

    /// When next to ask the server for its addresses.
    pub(super) fn next_request(&self) -> Time {
        self.next_request
    }

    /// Call when a request for the server's addresses is sent.
    pub(super) fn on_request(&mut self, now: Time) {
        self.next_request = now + self.retry_delay;
        self.retry_delay = (self.retry_delay * 2).min(REQUEST_INTERVAL);
    }

    /// Call when the server's list of addresses arrives. Returns whether it changed.
    pub(super) fn on_reply(&mut self, now: Time, announced: Vec<SocketAddr>) -> bool {
        self.next_request = now + REQUEST_INTERVAL;
        self.retry_delay = INITIAL_RETRY_DELAY;
        let changed = std::mem::replace(&mut self.announced, announced) != self.announced;
        if changed {
            log::debug!("the server announces the addresses {:?}", self.announced);
        }
        changed
    }
}

/// Whether `ip` is the address `ours` or its broadcast address. A server may announce one of ours,
/// because container bridges have the same address on many hosts.
fn is_own_or_broadcast(ours: &LocalAddress, ip: IpAddr) -> bool {
    let broadcast = match ours.ip {
        IpAddr::V4(ip) if ours.prefix_len < 31 => Some(IpAddr::V4(
            (ip.to_bits() | u32::MAX >> ours.prefix_len).into(),
        )),
        _ => None,
    };
    ip == ours.ip && !ip.is_loopback() || Some(ip) == broadcast
}
