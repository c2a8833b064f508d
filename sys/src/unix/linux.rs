//! Peer credentials on Linux.

use std::io;
use std::os::unix::net::UnixStream;

use rustix::net::sockopt::socket_peercred;
use rustix::process::Uid;

/// The user that the other end ran as when it connected or listened, on the kernel's word.
pub fn peer_user(stream: &UnixStream) -> io::Result<Uid> {
    Ok(socket_peercred(stream)?.uid)
}
