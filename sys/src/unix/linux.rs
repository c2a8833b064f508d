//! Peer credentials on Linux.

use std::io;
use std::os::unix::net::UnixStream;

use rustix::net::sockopt::socket_peercred;
use rustix::process::Uid;

/// The peer's effective user ID when it connected or listened, as the kernel recorded it.
pub fn peer_uid(stream: &UnixStream) -> io::Result<Uid> {
    Ok(socket_peercred(stream)?.uid)
}
