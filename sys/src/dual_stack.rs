//! One UDP port on every address of the host.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use rustix::io::Errno;

use crate::{Family, udp};

/// How often to let the system pick a port for one family, in the hope that the other has it free.
const PICKS: usize = 16;

/// A socket for each family that the host has, all on one port. With 0, the system picks it.
pub fn bind(port: u16) -> io::Result<Vec<UdpSocket>> {
    let is_taken = |error: &io::Error| error.kind() == io::ErrorKind::AddrInUse;
    let mut picks_left = if port == 0 { PICKS } else { 1 };
    loop {
        picks_left -= 1;
        match bind_once(port) {
            Err(error) if is_taken(&error) && picks_left > 0 => {}
            outcome => return outcome,
        }
    }
}

fn bind_once(port: u16) -> io::Result<Vec<UdpSocket>> {
    let bind = |family: Family, port| udp::bind(SocketAddr::new(family.unspecified(), port));
    let v4 = match bind(Family::V4, port) {
        Err(error) if lacks_family(&error) => return Ok(vec![bind(Family::V6, port)?]),
        v4 => v4?,
    };
    match bind(Family::V6, v4.local_addr()?.port()) {
        Err(error) if lacks_family(&error) => Ok(vec![v4]),
        v6 => Ok(vec![v4, v6?]),
    }
}

fn lacks_family(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::AFNOSUPPORT | Errno::PROTONOSUPPORT | Errno::ADDRNOTAVAIL)
    )
}
