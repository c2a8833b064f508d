//! The address list of systems without netlink.

use std::ffi::CStr;
use std::mem::offset_of;
use std::net::{IpAddr, Ipv6Addr};
use std::{io, iter, ptr, slice};

use crate::{Lifetime, LocalAddress};

pub fn addresses() -> io::Result<Vec<LocalAddress>> {
    let mut list = ptr::null_mut();
    // SAFETY: the call writes one pointer to `list`.
    if unsafe { libc::getifaddrs(&mut list) } != 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the entries, and all that they point to, stay valid until the list is freed.
    unsafe {
        let addresses = iter::successors(list.as_ref(), |entry| entry.ifa_next.as_ref())
            .filter_map(|entry| local_address(entry))
            .collect();
        libc::freeifaddrs(list);
        Ok(addresses)
    }
}

/// # Safety
///
/// `entry` must belong to a live list from `getifaddrs`.
unsafe fn local_address(entry: &libc::ifaddrs) -> Option<LocalAddress> {
    if !super::is_running(entry.ifa_flags) || entry.ifa_addr.is_null() {
        return None;
    }
    // SAFETY: the caller guarantees that the entry's pointers are valid, and the family gives each
    // one's type.
    let (name, ip, prefix_len) = unsafe {
        let (ip, prefix_len) = match i32::from((*entry.ifa_addr).sa_family) {
            libc::AF_INET => {
                const OFFSET: usize = offset_of!(libc::sockaddr_in, sin_addr);
                let ip = IpAddr::from(field::<4>(entry.ifa_addr, OFFSET));
                (ip, count_ones(&field::<4>(entry.ifa_netmask, OFFSET)))
            }
            libc::AF_INET6 => {
                const OFFSET: usize = offset_of!(libc::sockaddr_in6, sin6_addr);
                let ip = without_embedded_scope(field::<16>(entry.ifa_addr, OFFSET).into());
                (
                    ip.into(),
                    count_ones(&field::<16>(entry.ifa_netmask, OFFSET)),
                )
            }
            _ => return None,
        };
        (
            CStr::from_ptr(entry.ifa_name).to_str().ok()?,
            ip,
            prefix_len,
        )
    };
    Some(LocalAddress {
        ip,
        prefix_len,
        interface: super::index(name)?,
        interface_name: name.to_owned(),
        lifetime: Lifetime::Stable,
        default_route: None,
    })
}

/// The `N` bytes at `offset` in a socket address. Missing bytes read as zero, because the BSDs
/// truncate a netmask after its last set bit.
///
/// # Safety
///
/// `address` must be null or point to a socket address of a family that has such a field.
unsafe fn field<const N: usize>(address: *const libc::sockaddr, offset: usize) -> [u8; N] {
    const STARTS_WITH_LENGTH: bool = offset_of!(libc::sockaddr, sa_family) == 1;
    let mut field = [0; N];
    if address.is_null() {
        return field;
    }
    let start = address.cast::<u8>();
    // SAFETY: the address holds as many bytes as it says, or else all those of its family.
    let bytes = unsafe {
        let len = if STARTS_WITH_LENGTH {
            usize::from(*start)
        } else {
            offset + N
        };
        slice::from_raw_parts(start, len)
    };
    iter::zip(&mut field, bytes.iter().skip(offset)).for_each(|(to, from)| *to = *from);
    field
}

fn count_ones(mask: &[u8]) -> u8 {
    mask.iter().map(|byte| byte.count_ones() as u8).sum()
}

/// Clears the interface index that BSD kernels embed in a link-local address's second 16-bit group,
/// and that some leave in what `getifaddrs` returns.
fn without_embedded_scope(ip: Ipv6Addr) -> Ipv6Addr {
    let mut groups = ip.segments();
    if ip.is_unicast_link_local() {
        groups[1] = 0;
    }
    groups.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_link_local_addresses_lose_their_second_group() {
        for (given, meant) in [("fe80:4::1", "fe80::1"), ("2001:db8::1", "2001:db8::1")] {
            let cleaned = without_embedded_scope(given.parse().unwrap());
            assert_eq!(cleaned.to_string(), meant);
        }
    }
}
