//! `sendmmsg` and `recvmmsg`, which move several datagrams in one system call.

use std::os::fd::RawFd;
use std::{io, ptr};

pub use libc::mmsghdr as MmsgHdr;

/// Sends messages until one fails. Returns how many were sent, or the error if the first one
/// failed.
///
/// # Safety
///
/// The headers must point to valid memory.
pub unsafe fn send(socket: RawFd, messages: &mut [MmsgHdr]) -> io::Result<usize> {
    // SAFETY: passed on to the caller.
    count(unsafe { libc::sendmmsg(socket, messages.as_mut_ptr(), messages.len() as _, 0) })
}

/// Receives into `messages` until the socket is empty. Returns how many were filled, or the error
/// if none was.
///
/// # Safety
///
/// The headers must point to valid memory that nothing else is using.
pub unsafe fn receive(socket: RawFd, messages: &mut [MmsgHdr]) -> io::Result<usize> {
    let (start, len) = (messages.as_mut_ptr(), messages.len() as _);
    // SAFETY: passed on to the caller.
    count(unsafe { libc::recvmmsg(socket, start, len, 0, ptr::null_mut()) })
}

fn count(result: libc::c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
