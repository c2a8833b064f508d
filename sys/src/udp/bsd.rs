//! Socket options of FreeBSD, OpenBSD and NetBSD.

use std::ffi::c_int;
use std::io;
use std::net::UdpSocket;

use crate::InterfaceId;

pub const V4_OPTIONS: &[(c_int, c_int)] = &[
    (libc::IP_RECVDSTADDR, 1),
    (libc::IP_RECVIF, 1),
    #[cfg(target_os = "freebsd")]
    (libc::IP_RECVTOS, 1),
];

pub fn pin(_: &UdpSocket, _: InterfaceId) -> io::Result<()> {
    Err(io::Error::new(
        io::ErrorKind::Unsupported,
        "this system cannot bind a socket to an interface",
    ))
}

pub fn supports_gso(_: &UdpSocket) -> bool {
    false
}
