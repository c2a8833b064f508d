//! Socket options of macOS.

use std::ffi::c_int;
use std::io;
use std::net::{SocketAddr, UdpSocket};

use socket2::SockRef;

use crate::InterfaceId;

pub const V4_OPTIONS: &[(c_int, c_int)] = &[(libc::IP_PKTINFO, 1), (libc::IP_RECVTOS, 1)];

pub fn pin(socket: &UdpSocket, interface: InterfaceId) -> io::Result<()> {
    match socket.local_addr()? {
        SocketAddr::V4(_) => SockRef::from(socket).bind_device_by_index_v4(Some(interface.0)),
        SocketAddr::V6(_) => SockRef::from(socket).bind_device_by_index_v6(Some(interface.0)),
    }
}

pub fn supports_gso(_: &UdpSocket) -> bool {
    false
}
