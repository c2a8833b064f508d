//! Classifies IP addresses: their scope, and whether to offer them to a peer.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;

use super::{InterfaceId, Lifetime, LocalAddress, Path};

/// The most addresses that a server announces. This many IPv6 entries fit in the smallest MTU.
pub(crate) const MAX_ADDRESSES: usize = 16;

/// The key by which to sort addresses for announcing, since not all may fit. Those with a default
/// route come first, and then those that will last longest.
pub(crate) fn announcement_order(address: &LocalAddress) -> (bool, Lifetime) {
    (address.default_route.is_none(), address.lifetime)
}

/// Whether `address` may be announced to, or probed at, a peer that is known at `peer`.
///
/// It must be a unicast address with a port, and be loopback exactly if `peer` is: a remote peer's
/// loopback address would reach our own host, and a local peer needs no other path.
pub(crate) fn is_eligible(address: SocketAddr, peer: IpAddr) -> bool {
    let ip = address.ip();
    let special = match ip {
        IpAddr::V4(ip) => ip.is_broadcast() || ip.octets()[0] == 0,
        IpAddr::V6(ip) => ip.is_unspecified() || ip.to_ipv4_mapped().is_some(),
    };
    !special && !ip.is_multicast() && address.port() != 0 && ip.is_loopback() == peer.is_loopback()
}

/// `path` with the interface left to the routing table, unless the addresses need it as a scope.
pub(crate) fn reply_path(path: Path) -> Path {
    Path {
        interface: path.interface.filter(|_| is_link_local(path.remote.ip())),
        ..path
    }
}

/// Whether `ip` is valid on one link only, so that using it takes an interface.
pub(crate) fn is_link_local(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_unicast_link_local(),
    }
}

/// The interface that an IPv6 address's zone names, as in `fe80::1%2`.
pub(crate) fn scope(address: SocketAddr) -> Option<InterfaceId> {
    match address {
        SocketAddr::V4(_) => None,
        SocketAddr::V6(address) => NonZeroU32::new(address.scope_id()).map(InterfaceId),
    }
}

/// `address` without its IPv6 zone and flow label, for comparing.
pub(crate) fn unscoped(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip(), address.port())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unicast_addresses_on_the_same_side_of_loopback_are_eligible() {
        let eligible = |address: &str, peer: &str| {
            is_eligible(address.parse().unwrap(), peer.parse().unwrap())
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
            assert!(!eligible(address, "198.51.100.1"), "{address}");
        }
        assert!(eligible("[2001:db8::1]:1", "198.51.100.1"));
        assert!(eligible("[::1]:1", "127.0.0.1"));
        assert!(!eligible("203.0.113.1:1", "127.0.0.1"));
    }
}
