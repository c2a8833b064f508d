//! Binds one UDP port on both IPv4 and IPv6.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use rustix::io::Errno;

use crate::{Family, udp};

/// How many ephemeral ports to try. The one that the system picks for IPv4 may be taken in IPv6.
const EPHEMERAL_PORT_ATTEMPTS: usize = 16;

/// Binds a wildcard socket for each address family that the host has, all on `port`. With port 0,
/// the system picks one.
pub fn bind(port: u16) -> io::Result<Vec<UdpSocket>> {
    let is_taken = |error: &io::Error| error.kind() == io::ErrorKind::AddrInUse;
    let mut attempts_left = if port == 0 {
        EPHEMERAL_PORT_ATTEMPTS
    } else {
        1
    };
    loop {
        attempts_left -= 1;
        match bind_once(port) {
            Err(error) if is_taken(&error) && attempts_left > 0 => {}
            result => return result,
        }
    }
}

fn bind_once(port: u16) -> io::Result<Vec<UdpSocket>> {
    let bind = |family: Family, port| udp::bind(SocketAddr::new(family.unspecified(), port));
    let v4 = match bind(Family::V4, port) {
        Err(error) if is_family_unsupported(&error) => return Ok(vec![bind(Family::V6, port)?]),
        v4 => v4?,
    };
    match bind(Family::V6, v4.local_addr()?.port()) {
        Err(error) if is_family_unsupported(&error) => Ok(vec![v4]),
        v6 => Ok(vec![v4, v6?]),
    }
}

fn is_family_unsupported(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::AFNOSUPPORT | Errno::PROTONOSUPPORT | Errno::ADDRNOTAVAIL)
    )
}
