//! Peer credentials on macOS and the BSDs.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use rustix::process::Uid;

/// The peer's effective user ID when it connected or listened, as the kernel recorded it.
pub fn peer_uid(stream: &UnixStream) -> io::Result<Uid> {
    let (mut user, mut group) = (0, 0);
    // SAFETY: the descriptor is open, and both pointers are to live integers.
    if unsafe { libc::getpeereid(stream.as_raw_fd(), &mut user, &mut group) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(Uid::from_raw(user))
}
