//! Parses the metadata that `recvmsg` returns with a datagram.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;

use crate::bytes::{array_at, u32_at};
use crate::{Ecn, Family, InterfaceId, Path, cmsg};

/// Bytes reserved for the sender's socket address (`msg_name`), rounded up to keep what follows it
/// aligned.
pub const NAME_LEN: usize = 32;

/// The path and ECN mark of a received datagram, from its `msg_name` and `msg_control`.
pub fn path_and_ecn(name: &[u8], control: &[u8]) -> Option<(Path, Ecn)> {
    let (remote, scope) = parse_sockaddr(name)?;
    let meta = cmsg::NATIVE.decode(control);
    let path = Path {
        local: meta
            .destination
            .unwrap_or(Family::of(remote.ip()).unspecified()),
        interface: meta.interface.or(scope),
        remote,
    };
    Some((path, meta.ecn))
}

/// Parses a `sockaddr_in` or `sockaddr_in6` into an address and its IPv6 scope. The length tells
/// the family, because the first two bytes, which hold it, are the only ones whose layout differs
/// between systems.
fn parse_sockaddr(name: &[u8]) -> Option<(SocketAddr, Option<InterfaceId>)> {
    let port = u16::from_be_bytes(array_at(name, 2)?);
    let (ip, scope) = if name.len() == size_of::<libc::sockaddr_in6>() {
        (IpAddr::from(array_at::<16>(name, 8)?), u32_at(name, 24)?)
    } else {
        (IpAddr::from(array_at::<4>(name, 4)?), 0)
    };
    Some(((ip, port).into(), NonZeroU32::new(scope).map(InterfaceId)))
}
