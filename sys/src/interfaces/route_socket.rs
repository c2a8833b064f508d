//! Addresses and change notifications on macOS and the BSDs.

use std::io;

use socket2::{Domain, Socket, Type};

pub use super::getifaddrs::addresses;

pub fn subscribe() -> io::Result<Socket> {
    Socket::new(Domain::from(libc::PF_ROUTE), Type::RAW, None)
}
