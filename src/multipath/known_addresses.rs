//! The addresses that a client knows: its own, those it was given, and those the server announces.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::{Family, LocalAddress, Source, Time};
use crate::datagram::addresses::unscoped;
use crate::datagram::addresses::{MAX_ADDRESSES, is_worth_trying};

const REQUEST_INTERVAL: Duration = Duration::from_secs(60);

/// The first pause after a request that gets no reply. It doubles up to the interval.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(super) struct Gathering {
    sources: Vec<Source>,
    /// Kept for good: behind a NAT, the server does not know these as its own.
    given: Vec<SocketAddr>,
    announced: Vec<SocketAddr>,
    family: Option<Family>,
    next_request: Time,
    retry_pause: Duration,
}

impl Gathering {
    pub(super) fn new(given: &[SocketAddr], family: Option<Family>) -> Self {
        Self {
            sources: Vec::new(),
            given: given.iter().copied().take(2 * MAX_ADDRESSES).collect(),
            announced: Vec::new(),
            family,
            next_request: Time::ZERO,
            retry_pause: RETRY_PAUSE,
        }
    }

    pub(super) fn sources(&self) -> &[Source] {
        &self.sources
    }

    /// Returns whether anything changed.
    pub(super) fn set_sources(&mut self, sources: Vec<Source>) -> bool {
        std::mem::replace(&mut self.sources, sources) != self.sources
    }

    /// The server's addresses that are worth a flow, likeliest first.
    pub(super) fn servers(&self) -> Vec<SocketAddr> {
        let Some((&first, rest)) = self.given.split_first() else {
            return Vec::new();
        };
        let mut servers = vec![first];
        for &server in rest.iter().chain(&self.announced) {
            let is_known = servers
                .iter()
                .any(|&known| unscoped(known) == unscoped(server));
            let is_ours = |source: &Source| reaches_us(&source.address, server.ip());
            if !is_known && is_worth_trying(server, first.ip()) && !self.sources.iter().any(is_ours)
            {
                servers.push(server);
            }
        }
        servers.retain(|server| {
            self.family
                .is_none_or(|family| family == Family::of(server.ip()))
        });
        servers
    }

    pub(super) fn next_request(&self) -> Time {
        self.next_request
    }

    pub(super) fn on_request(&mut self, now: Time) {
        self.next_request = now + self.retry_pause;
        self.retry_pause = (self.retry_pause * 2).min(REQUEST_INTERVAL);
    }

    /// Returns whether anything changed.
    pub(super) fn on_reply(&mut self, now: Time, announced: Vec<SocketAddr>) -> bool {
        self.next_request = now + REQUEST_INTERVAL;
        self.retry_pause = RETRY_PAUSE;
        let changed = std::mem::replace(&mut self.announced, announced) != self.announced;
        if changed {
            log::debug!("the server announces the addresses {:?}", self.announced);
        }
        changed
    }
}

/// Whether `ip` is our own address, as a container bridge's is on many hosts, or our broadcast.
fn reaches_us(ours: &LocalAddress, ip: IpAddr) -> bool {
    let broadcast = match ours.ip {
        IpAddr::V4(ip) if ours.prefix_len < 31 => Some(IpAddr::V4(
            (ip.to_bits() | u32::MAX >> ours.prefix_len).into(),
        )),
        _ => None,
    };
    ip == ours.ip && !ip.is_loopback() || Some(ip) == broadcast
}
