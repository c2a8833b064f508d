//! Builds requests (SQEs), each with an ID that identifies its completion.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::{mem, ptr};

use io_uring::opcode::{AsyncCancel, PollAdd, Read, RecvMsgMulti, SendMsg};
use io_uring::squeue::{Entry, Flags};
use io_uring::types::{Fd, RecvMsgOut};
use mpmosh_sys::datapath::{CONTROL_LEN, Descriptor, NAME_LEN, path_and_ecn};
use mpmosh_sys::{Ecn, Handle, MAX_DATAGRAM, Path};

use super::buffer_ring::BufferRingConfig;

/// Where a datagram's payload starts in its buffer: after the 16-byte `io_uring_recvmsg_out`, the
/// sender's address and the control messages.
pub const PAYLOAD_OFFSET: usize = 16 + NAME_LEN + CONTROL_LEN;

// Datagrams and streams have separate rings, so that a flood of one kind cannot starve the other.
pub const DATAGRAM_BUFFERS: BufferRingConfig = BufferRingConfig {
    group: 0,
    count: 128,
    size: PAYLOAD_OFFSET + MAX_DATAGRAM,
};
/// One read from a pty returns at most 4096 bytes, so larger buffers would not help.
pub const STREAM_BUFFERS: BufferRingConfig = BufferRingConfig {
    group: 1,
    count: 64,
    size: 4096,
};

/// Tells a read to use the file's current position, if it has one.
const NO_OFFSET: u64 = u64::MAX;

/// Tells a multishot receive how much of each buffer to reserve for the address and control
/// messages.
const RECEIVE_LAYOUT: &libc::msghdr = &{
    // SAFETY: a msghdr is integers and pointers, and all zeroes make an empty one.
    let mut header: libc::msghdr = unsafe { mem::zeroed() };
    header.msg_namelen = NAME_LEN as _;
    header.msg_controllen = CONTROL_LEN as _;
    header
};

/// Identifies a request. It travels in the `user_data` field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestId {
    /// A descriptor's receive, read or poll for input.
    Input(Handle),
    /// A stream's poll for writability.
    Writable(Handle),
    /// The send of the send queue's message with this index.
    Send(usize),
    /// A cancellation, whose result is ignored.
    Cancel,
}

impl From<RequestId> for u64 {
    fn from(id: RequestId) -> Self {
        match id {
            RequestId::Input(handle) => handle.0 << 2,
            RequestId::Writable(handle) => handle.0 << 2 | 1,
            RequestId::Send(index) => (index as u64) << 2 | 2,
            RequestId::Cancel => 3,
        }
    }
}

impl From<u64> for RequestId {
    fn from(bits: u64) -> Self {
        match bits & 3 {
            0 => Self::Input(Handle(bits >> 2)),
            1 => Self::Writable(Handle(bits >> 2)),
            2 => Self::Send((bits >> 2) as usize),
            _ => Self::Cancel,
        }
    }
}

/// A request for input. It takes no buffer until data arrives.
///
/// Only a socket's request is multishot. One read at a time bounds a stream's share of a turn.
pub fn input(handle: Handle, descriptor: &Descriptor) -> Entry {
    let request = match descriptor {
        Descriptor::Socket(_) => {
            RecvMsgMulti::new(fd(descriptor), RECEIVE_LAYOUT, DATAGRAM_BUFFERS.group).build()
        }
        Descriptor::Stream(stream) if !stream.polls_before_read() => {
            Read::new(fd(descriptor), ptr::null_mut(), STREAM_BUFFERS.size as u32)
                .offset(NO_OFFSET)
                .buf_group(STREAM_BUFFERS.group)
                .build()
                .flags(Flags::BUFFER_SELECT)
        }
        Descriptor::Stream(_) | Descriptor::Watch(_) => {
            PollAdd::new(fd(descriptor), libc::POLLIN as u32).build()
        }
    };
    request.user_data(RequestId::Input(handle).into())
}

/// The path and ECN mark in a buffer that a socket's [`input`] request filled, or `None` if the
/// datagram was truncated.
pub fn parse_datagram(buffer: &[u8]) -> Option<(Path, Ecn)> {
    let parts = RecvMsgOut::parse(buffer, RECEIVE_LAYOUT).ok()?;
    if parts.is_payload_truncated() {
        return None;
    }
    path_and_ecn(parts.name_data(), parts.control_data())
}

/// A send that happens during submission or fails, which keeps datagrams in order. Only a failure
/// produces a completion.
pub fn send(index: usize, socket: RawFd, header: &libc::msghdr) -> Entry {
    SendMsg::new(Fd(socket), header)
        .flags(libc::MSG_DONTWAIT as u32)
        .build()
        .flags(Flags::SKIP_SUCCESS)
        .user_data(RequestId::Send(index).into())
}

/// A poll that completes when a stream is writable.
pub fn poll_writable(handle: Handle, stream: impl AsFd) -> Entry {
    PollAdd::new(fd(stream), libc::POLLOUT as u32)
        .build()
        .user_data(RequestId::Writable(handle).into())
}

pub fn cancel(id: RequestId) -> Entry {
    AsyncCancel::new(id.into())
        .build()
        .user_data(RequestId::Cancel.into())
}

fn fd(descriptor: impl AsFd) -> Fd {
    Fd(descriptor.as_fd().as_raw_fd())
}
