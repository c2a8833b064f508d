//! Socket options of Linux.

use std::ffi::c_int;
use std::io;
use std::net::UdpSocket;

use socket2::SockRef;

use crate::InterfaceId;

pub const V4_OPTIONS: &[(c_int, c_int)] = &[
    (libc::IP_PKTINFO, 1),
    (libc::IP_RECVTOS, 1),
    (libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DONT),
];

pub fn pin(socket: &UdpSocket, interface: InterfaceId) -> io::Result<()> {
    // One option, SO_BINDTOIFINDEX, serves both families.
    SockRef::from(socket).bind_device_by_index_v6(Some(interface.0))
}

/// Whether the kernel has UDP segmentation offload (GSO). One without it would ignore the control
/// message and send a single huge datagram.
pub fn supports_gso(socket: &UdpSocket) -> bool {
    super::set_option(socket, libc::SOL_UDP, libc::UDP_SEGMENT, 0).is_ok()
}
