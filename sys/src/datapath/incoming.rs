//! What `recvmsg` tells about a datagram.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;

use crate::bytes::{array_at, u32_at};
use crate::{Ecn, Family, InterfaceId, Path, cmsg};

/// Room for a sender's socket address, rounded up to keep what follows it aligned.
pub const NAME_LEN: usize = 32;

/// The path and mark of a datagram with this sender's address and these control messages.
pub fn arrival(name: &[u8], control: &[u8]) -> Option<(Path, Ecn)> {
    let (remote, scope) = parse_name(name)?;
    let told = cmsg::NATIVE.decode(control);
    let path = Path {
        local: told
            .destination
            .unwrap_or(Family::of(remote.ip()).unspecified()),
        interface: told.interface.or(scope),
        remote,
    };
    Some((path, told.ecn))
}

/// Systems differ only in a socket address's first two bytes, so its length tells its family.
fn parse_name(name: &[u8]) -> Option<(SocketAddr, Option<InterfaceId>)> {
    let port = u16::from_be_bytes(array_at(name, 2)?);
    let (ip, scope) = if name.len() == size_of::<libc::sockaddr_in6>() {
        (IpAddr::from(array_at::<16>(name, 8)?), u32_at(name, 24)?)
    } else {
        (IpAddr::from(array_at::<4>(name, 4)?), 0)
    };
    Some(((ip, port).into(), NonZeroU32::new(scope).map(InterfaceId)))
}
