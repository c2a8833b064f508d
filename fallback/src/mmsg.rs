//! Several datagrams in one system call.

use std::os::fd::RawFd;
use std::{io, ptr};

pub use libc::mmsghdr as Message;

/// Sends messages until one fails, and tells how many went. It is an error if none did.
///
/// # Safety
///
/// The headers must point to valid memory.
pub unsafe fn send(socket: RawFd, messages: &mut [Message]) -> io::Result<usize> {
    // SAFETY: passed on to the caller.
    count(unsafe { libc::sendmmsg(socket, messages.as_mut_ptr(), messages.len() as _, 0) })
}

/// Fills messages until no datagram is left, and tells how many came. It is an error if none did.
///
/// # Safety
///
/// The headers must point to valid memory that nothing else is using.
pub unsafe fn receive(socket: RawFd, messages: &mut [Message]) -> io::Result<usize> {
    let (start, len) = (messages.as_mut_ptr(), messages.len() as _);
    // SAFETY: passed on to the caller.
    count(unsafe { libc::recvmmsg(socket, start, len, 0, ptr::null_mut()) })
}

fn count(result: libc::c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
