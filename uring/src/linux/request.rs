//! The requests that go on the ring, and the labels by which their completions are known.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::{mem, ptr};

use io_uring::opcode::{AsyncCancel, PollAdd, Read, RecvMsgMulti, SendMsg};
use io_uring::squeue::{Entry, Flags};
use io_uring::types::{Fd, RecvMsgOut};
use mpmosh_sys::datapath::{CONTROL_LEN, NAME_LEN, Source, arrival};
use mpmosh_sys::{Ecn, Handle, MAX_DATAGRAM, Path};

use super::buffers::Shape;

/// In a datagram's buffer, `io_uring_recvmsg_out`, the sender and the control messages come first.
pub const PAYLOAD_OFFSET: usize = 16 + NAME_LEN + CONTROL_LEN;

// Apart, so that a flood of either kind leaves the other its buffers.
pub const DATAGRAM_POOL: Shape = Shape {
    group: 0,
    count: 128,
    size: PAYLOAD_OFFSET + MAX_DATAGRAM,
};
/// A pty gives no more than one such buffer to a read.
pub const STREAM_POOL: Shape = Shape {
    group: 1,
    count: 64,
    size: 4096,
};

/// The current position, for the streams that have one.
const NO_OFFSET: u64 = u64::MAX;

/// Tells a multishot receive how much of each buffer to set aside.
const RECEIVE_LAYOUT: &libc::msghdr = &{
    // SAFETY: a msghdr is integers and pointers, and all zeroes make an empty one.
    let mut header: libc::msghdr = unsafe { mem::zeroed() };
    header.msg_namelen = NAME_LEN as _;
    header.msg_controllen = CONTROL_LEN as _;
    header
};

/// What a completion is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Label {
    /// A source's receive, read or poll.
    Input(Handle),
    /// A stream's poll for room.
    Output(Handle),
    /// The outbox's message with this index.
    Send(usize),
    /// A request whose outcome does not matter.
    Helper,
}

impl From<Label> for u64 {
    fn from(label: Label) -> Self {
        match label {
            Label::Input(handle) => handle.0 << 2,
            Label::Output(handle) => handle.0 << 2 | 1,
            Label::Send(index) => (index as u64) << 2 | 2,
            Label::Helper => 3,
        }
    }
}

impl From<u64> for Label {
    fn from(bits: u64) -> Self {
        match bits & 3 {
            0 => Self::Input(Handle(bits >> 2)),
            1 => Self::Output(Handle(bits >> 2)),
            2 => Self::Send((bits >> 2) as usize),
            _ => Self::Helper,
        }
    }
}

/// Waits for input, holding no buffer meanwhile.
///
/// Only a socket's request is multishot. One read at a time bounds a stream's share of a turn.
pub fn input(handle: Handle, source: &Source) -> Entry {
    let request = match source {
        Source::Socket(_) => {
            RecvMsgMulti::new(fd(source), RECEIVE_LAYOUT, DATAGRAM_POOL.group).build()
        }
        Source::Stream(_) => Read::new(fd(source), ptr::null_mut(), STREAM_POOL.size as u32)
            .offset(NO_OFFSET)
            .buf_group(STREAM_POOL.group)
            .build()
            .flags(Flags::BUFFER_SELECT),
        Source::Watch(_) => PollAdd::new(fd(source), libc::POLLIN as u32).build(),
    };
    request.user_data(Label::Input(handle).into())
}

/// The path and mark in a buffer that a socket's [`input`] filled, unless the datagram was too
/// large for it.
pub fn parse_datagram(buffer: &[u8]) -> Option<(Path, Ecn)> {
    let parts = RecvMsgOut::parse(buffer, RECEIVE_LAYOUT).ok()?;
    if parts.is_payload_truncated() {
        return None;
    }
    arrival(parts.name_data(), parts.control_data())
}

/// Sends during submission or not at all, which keeps the order. Only a failure completes.
pub fn send(index: usize, socket: RawFd, header: &libc::msghdr) -> Entry {
    SendMsg::new(Fd(socket), header)
        .flags(libc::MSG_DONTWAIT as u32)
        .build()
        .flags(Flags::SKIP_SUCCESS)
        .user_data(Label::Send(index).into())
}

/// Waits until a stream has room.
pub fn room(handle: Handle, stream: impl AsFd) -> Entry {
    PollAdd::new(fd(stream), libc::POLLOUT as u32)
        .build()
        .user_data(Label::Output(handle).into())
}

pub fn cancel(label: Label) -> Entry {
    AsyncCancel::new(label.into())
        .build()
        .user_data(Label::Helper.into())
}

fn fd(descriptor: impl AsFd) -> Fd {
    Fd(descriptor.as_fd().as_raw_fd())
}
