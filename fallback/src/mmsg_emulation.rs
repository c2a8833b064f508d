//! Emulates `sendmmsg` and `recvmmsg` with a loop of `sendmsg` or `recvmsg`, which every system
//! has.

use std::io;
use std::os::fd::RawFd;

/// Linux's `mmsghdr`.
pub struct MmsgHdr {
    pub msg_hdr: libc::msghdr,
    pub msg_len: u32,
}

/// Sends messages until one fails. Returns how many were sent, or the error if the first one
/// failed.
///
/// # Safety
///
/// The headers must point to valid memory.
pub unsafe fn send(socket: RawFd, messages: &mut [MmsgHdr]) -> io::Result<usize> {
    // SAFETY: passed on to the caller.
    each(messages, |header| unsafe {
        libc::sendmsg(socket, header, 0)
    })
}

/// Receives into `messages` until the socket is empty. Returns how many were filled, or the error
/// if none was.
///
/// # Safety
///
/// The headers must point to valid memory that nothing else is using.
pub unsafe fn receive(socket: RawFd, messages: &mut [MmsgHdr]) -> io::Result<usize> {
    // SAFETY: passed on to the caller.
    each(messages, |header| unsafe {
        libc::recvmsg(socket, header, 0)
    })
}

fn each(messages: &mut [MmsgHdr], call: impl Fn(&mut libc::msghdr) -> isize) -> io::Result<usize> {
    for (done, message) in messages.iter_mut().enumerate() {
        match u32::try_from(call(&mut message.msg_hdr)) {
            Ok(len) => message.msg_len = len,
            Err(_) if done == 0 => return Err(io::Error::last_os_error()),
            Err(_) => return Ok(done),
        }
    }
    Ok(messages.len())
}

#[cfg(test)]
mod tests {
    use std::mem;
    use std::os::fd::AsRawFd;
    use std::os::unix::net::UnixDatagram;

    use super::*;

    /// Makes `call` with a message for each buffer, and returns the lengths of those transferred.
    fn transfer(
        call: unsafe fn(RawFd, &mut [MmsgHdr]) -> io::Result<usize>,
        socket: &UnixDatagram,
        buffers: &mut [Vec<u8>],
    ) -> io::Result<Vec<u32>> {
        let iovec = |buffer: &mut Vec<u8>| libc::iovec {
            iov_base: buffer.as_mut_ptr().cast(),
            iov_len: buffer.len(),
        };
        let mut iovecs: Vec<_> = buffers.iter_mut().map(iovec).collect();
        let message = |iovec: &mut libc::iovec| {
            // SAFETY: a message is integers and pointers, and all zeroes make an empty one.
            let mut message: MmsgHdr = unsafe { mem::zeroed() };
            (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (iovec, 1);
            message
        };
        let mut messages: Vec<_> = iovecs.iter_mut().map(message).collect();
        // SAFETY: the headers point into `iovecs` and `buffers`, which outlive the call.
        let count = unsafe { call(socket.as_raw_fd(), &mut messages) }?;
        Ok(messages[..count]
            .iter()
            .map(|message| message.msg_len)
            .collect())
    }

    #[test]
    fn a_failure_ends_a_batch_and_is_an_error_only_at_its_start() {
        let (near, far) = UnixDatagram::pair().unwrap();
        far.set_nonblocking(true).unwrap();
        let too_long = vec![0; 1 << 26];
        let mut sent = [vec![1], vec![2, 2], too_long, vec![3]];
        assert_eq!(transfer(send, &near, &mut sent).unwrap(), [1, 2]);
        assert!(transfer(send, &near, &mut sent[2..]).is_err());

        let mut received = vec![vec![0; 2]; 3];
        assert_eq!(transfer(receive, &far, &mut received).unwrap(), [1, 2]);
        assert_eq!(received, [[1, 0], [2, 2], [0, 0]]);
        let empty = transfer(receive, &far, &mut received).unwrap_err();
        assert_eq!(empty.kind(), io::ErrorKind::WouldBlock);
    }
}
