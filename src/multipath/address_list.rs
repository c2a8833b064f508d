//! The wire format of the list in which a server announces its addresses.

use std::net::{IpAddr, SocketAddr};

use super::Rejected;
use crate::datagram::addresses::MAX_ADDRESSES;

const IPV4: u8 = 4;
const IPV6: u8 = 6;

/// Each entry is its remaining length in one byte, the family in one, the port in two, and the
/// address.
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

/// Parses a list. Entries of unknown families, and those past [`MAX_ADDRESSES`], are skipped.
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
}
