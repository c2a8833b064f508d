//! The behaviour of `sendmmsg` and `recvmmsg`, from the calls that every system has.

use std::io;
use std::os::fd::RawFd;

/// Linux's `mmsghdr`.
pub struct Message {
    pub msg_hdr: libc::msghdr,
    pub msg_len: u32,
}

/// Sends messages until one fails, and tells how many went. It is an error if none did.
///
/// # Safety
///
/// The headers must point to valid memory.
pub unsafe fn send(socket: RawFd, messages: &mut [Message]) -> io::Result<usize> {
    // SAFETY: passed on to the caller.
    each(messages, |header| unsafe {
        libc::sendmsg(socket, header, 0)
    })
}

/// Fills messages until no datagram is left, and tells how many came. It is an error if none did.
///
/// # Safety
///
/// The headers must point to valid memory that nothing else is using.
pub unsafe fn receive(socket: RawFd, messages: &mut [Message]) -> io::Result<usize> {
    // SAFETY: passed on to the caller.
    each(messages, |header| unsafe {
        libc::recvmsg(socket, header, 0)
    })
}

fn each(messages: &mut [Message], call: impl Fn(&mut libc::msghdr) -> isize) -> io::Result<usize> {
    for (done, message) in messages.iter_mut().enumerate() {
        match u32::try_from(call(&mut message.msg_hdr)) {
            Ok(len) => message.msg_len = len,
            Err(_) if done == 0 => return Err(io::Error::last_os_error()),
            Err(_) => return Ok(done),
        }
    }
    Ok(messages.len())
}
