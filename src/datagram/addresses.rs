//! Classifies IP addresses: their scope, and whether to offer them to a peer.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;

use super::{InterfaceId, Lifetime, LocalAddress, Path};

/// So many IPv6 entries still fit in the smallest datagram.
pub(crate) const MAX_ADDRESSES: usize = 16;

/// Lowest first: if not all can be announced, those that lead somewhere and will last should be.
pub(crate) fn rank(address: &LocalAddress) -> (bool, Lifetime) {
    (address.default_route.is_none(), address.lifetime)
}

/// Whether a peer that was reached at `reached` should be told of `address`, or tried there.
///
/// Loopback is all or nothing: a remote peer's is not ours, and a local peer needs no other path.
pub(crate) fn is_worth_trying(address: SocketAddr, reached: IpAddr) -> bool {
    let ip = address.ip();
    let special = match ip {
        IpAddr::V4(ip) => ip.is_broadcast() || ip.octets()[0] == 0,
        IpAddr::V6(ip) => ip.is_unspecified() || ip.to_ipv4_mapped().is_some(),
    };
    !special
        && !ip.is_multicast()
        && address.port() != 0
        && ip.is_loopback() == reached.is_loopback()
}

/// `path` with the interface left to the routing table, unless the addresses need it as a scope.
pub(crate) fn reply_path(path: Path) -> Path {
    Path {
        interface: path.interface.filter(|_| is_link_local(path.remote.ip())),
        ..path
    }
}

pub(crate) fn is_link_local(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_unicast_link_local(),
    }
}

pub(crate) fn scope(address: SocketAddr) -> Option<InterfaceId> {
    match address {
        SocketAddr::V4(_) => None,
        SocketAddr::V6(address) => NonZeroU32::new(address.scope_id()).map(InterfaceId),
    }
}

pub(crate) fn unscoped(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip(), address.port())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unicast_addresses_on_the_same_side_of_loopback_are_worth_trying() {
        let worth = |address: &str, reached: &str| {
            is_worth_trying(address.parse().unwrap(), reached.parse().unwrap())
        };
        for address in [
            "0.0.0.0:1",
            "255.255.255.255:1",
            "224.0.0.1:1",
            "127.0.0.1:1",
            "203.0.113.1:0",
            "[::]:1",
            "[::1]:1",
            "[ff02::1]:1",
            "[::ffff:127.0.0.1]:1",
        ] {
            assert!(!worth(address, "198.51.100.1"), "{address}");
        }
        assert!(worth("[2001:db8::1]:1", "198.51.100.1"));
        assert!(worth("[::1]:1", "127.0.0.1"));
        assert!(!worth("203.0.113.1:1", "127.0.0.1"));
    }
}
