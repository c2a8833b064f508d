//! The list in which a server announces its addresses.

use std::net::{IpAddr, SocketAddr};

use super::{Lifetime, LocalAddress, Rejected};

/// So many IPv6 entries still fit in the smallest datagram.
pub(crate) const MAX_ADDRESSES: usize = 16;

const IPV4: u8 = 4;
const IPV6: u8 = 6;

/// Lowest first: if not all can be announced, those that lead somewhere and will last should be.
pub(crate) fn rank(address: &LocalAddress) -> (bool, Lifetime) {
    (address.default_route.is_none(), address.lifetime)
}

pub(super) fn encode(addresses: impl Iterator<Item = SocketAddr>) -> Vec<u8> {
    let mut list = Vec::new();
    for address in addresses.take(MAX_ADDRESSES) {
        let (family, octets): (u8, &[u8]) = match address.ip() {
            IpAddr::V4(ip) => (IPV4, &ip.octets()),
            IpAddr::V6(ip) => (IPV6, &ip.octets()),
        };
        list.extend([3 + octets.len() as u8, family]);
        list.extend(address.port().to_be_bytes());
        list.extend(octets);
    }
    list
}

/// Skips entries of unknown families, and those past the limit.
pub(super) fn decode(mut list: &[u8]) -> Result<Vec<SocketAddr>, Rejected> {
    let mut addresses = Vec::new();
    while let [len, rest @ ..] = list {
        let (entry, rest) = rest
            .split_at_checked((*len).into())
            .ok_or(Rejected::Malformed)?;
        list = rest;
        let &[family, high, low, ref octets @ ..] = entry else {
            return Err(Rejected::Malformed);
        };
        let ip = match family {
            IPV4 => <[u8; 4]>::try_from(octets).map(IpAddr::from),
            IPV6 => <[u8; 16]>::try_from(octets).map(IpAddr::from),
            _ => continue,
        };
        let ip = ip.map_err(|_| Rejected::Malformed)?;
        addresses.push(SocketAddr::new(ip, u16::from_be_bytes([high, low])));
    }
    addresses.truncate(MAX_ADDRESSES);
    Ok(addresses)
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

#[cfg(test)]
mod tests {
    use hex_literal::hex;

    use super::*;

    #[test]
    fn has_the_documented_layout() {
        let addresses = ["198.51.100.7:60001", "[2001:db8::1]:443"].map(|a| a.parse().unwrap());
        let list = hex!("07 04 ea61 c6336407  13 06 01bb 20010db8000000000000000000000001");
        assert_eq!(encode(addresses.into_iter()), list);
        assert_eq!(decode(&list), Ok(addresses.to_vec()));
    }

    #[test]
    fn skips_unknown_families() {
        let list = hex!("05 09 0001 abcd  07 04 ea61 c6336407");
        assert_eq!(
            decode(&list),
            Ok(vec!["198.51.100.7:60001".parse().unwrap()])
        );
    }

    #[test]
    fn refuses_bad_lengths() {
        for list in [
            &hex!("07 04 ea61 c63364")[..],
            &hex!("06 04 ea61 c63364"),
            &[0],
            &[1, 4],
        ] {
            assert_eq!(decode(list), Err(Rejected::Malformed), "{list:x?}");
        }
    }

    #[test]
    fn keeps_to_the_limit() {
        let list = hex!("07 04 ea61 c6336407").repeat(100);
        assert_eq!(decode(&list).unwrap().len(), MAX_ADDRESSES);
    }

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
