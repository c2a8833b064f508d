//! UDP sockets set up for use over many paths.

use std::ffi::c_int;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};

use socket2::{Domain, Socket, Type};

use crate::{Family, InterfaceId};

#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
#[cfg_attr(not(any(target_os = "linux", target_os = "macos")), path = "bsd.rs")]
mod os;
mod reuseport;

pub(crate) use os::supports_gso;
pub use reuseport::bind_reuseport_group;

/// Opens a non-blocking socket of one address family that reports each datagram's destination
/// address, interface and ECN mark.
///
/// IPv4 datagrams leave without the don't-fragment bit, since tunnels often lose the ICMP errors
/// that path MTU discovery relies on.
pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = open(address)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

fn open(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    let (level, options) = match address {
        SocketAddr::V4(_) => (libc::IPPROTO_IP, os::V4_OPTIONS),
        SocketAddr::V6(_) => (libc::IPPROTO_IPV6, V6_OPTIONS),
    };
    for &(name, value) in options {
        set_option(&socket, level, name, value)?;
    }
    Ok(socket)
}

/// Binds `socket` to `interface` permanently, so that it sends and receives there only.
pub fn pin(socket: &UdpSocket, interface: InterfaceId) -> io::Result<()> {
    os::pin(socket, interface)
}

/// Whether each interface needs a socket of its own in `family`, bound to it with [`pin`], because
/// [`Path::interface`](crate::Path::interface) is not enough to select the outgoing interface.
pub fn needs_own_socket(family: Family) -> bool {
    // Linux may ignore an IPv6 datagram's interface when a source address is given too.
    cfg!(target_os = "linux") && family == Family::V6
}

const V6_OPTIONS: &[(c_int, c_int)] = &[
    (libc::IPV6_V6ONLY, 1),
    (libc::IPV6_RECVPKTINFO, 1),
    (libc::IPV6_RECVTCLASS, 1),
];

fn set_option(socket: impl AsFd, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let fd = socket.as_fd().as_raw_fd();
    let len = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the call reads `len` bytes, which are those of `value`.
    match unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), len) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use rustix::io::{FdFlags, fcntl_getfd};

    use super::*;

    #[test]
    fn a_socket_neither_blocks_nor_reaches_children_nor_shares_its_port() {
        let socket = bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        let empty = socket.recv(&mut [0]).unwrap_err();
        assert_eq!(empty.kind(), io::ErrorKind::WouldBlock);
        assert!(fcntl_getfd(&socket).unwrap().contains(FdFlags::CLOEXEC));
        let taken = bind(socket.local_addr().unwrap()).unwrap_err();
        assert_eq!(taken.kind(), io::ErrorKind::AddrInUse);
    }
}
