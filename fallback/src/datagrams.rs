//! Sending and receiving datagrams in batches.

use std::collections::VecDeque;
use std::mem;
use std::os::fd::{AsRawFd, BorrowedFd};

use mpmosh_sys::datapath::{CONTROL_LEN, NAME_LEN, Outbox, arrival};
use mpmosh_sys::{Ecn, Event, Handle, MAX_DATAGRAM, Path, Token};

use crate::batch::{self, Message};

/// The most datagrams that one socket gives in a turn.
const BATCH: usize = 32;

/// Each datagram's share of the receiver's memory: its sender, control messages and payload.
const SLOT_LEN: usize = NAME_LEN + CONTROL_LEN + MAX_DATAGRAM;

#[derive(Default)]
pub struct Sender {
    messages: Vec<Message>,
}

impl Sender {
    /// Sends all that `outbox` holds, with one call for each run of messages on one socket.
    pub fn flush(&mut self, outbox: &mut Outbox) {
        self.messages.clear();
        self.messages
            .extend(outbox.headers().map(|msg_hdr| Message {
                msg_hdr,
                msg_len: 0,
            }));
        let mut next = 0;
        while next < outbox.len() {
            let socket = outbox.socket(next);
            let run = (next..outbox.len()).take_while(|&index| outbox.socket(index) == socket);
            let run = &mut self.messages[next..][..run.count()];
            // SAFETY: the headers point into the outbox, where these messages have not changed.
            match unsafe { batch::send(socket, run) } {
                Ok(sent) => next += sent,
                Err(error) => {
                    outbox.refused(next, error);
                    next += 1;
                }
            }
        }
        outbox.clear();
    }
}

/// One socket's batch of datagrams. Its memory becomes resident only as far as batches reach.
pub struct Receiver {
    slots: Vec<u8>,
    /// These point into `slots`, and `messages` into both. None of the three is ever resized.
    iovecs: Vec<libc::iovec>,
    messages: Vec<Message>,
    received: VecDeque<Received>,
}

struct Received {
    socket: Handle,
    token: Token,
    slot: usize,
    path: Path,
    ecn: Ecn,
}

impl Receiver {
    pub fn new() -> Self {
        let mut receiver = Self {
            slots: vec![0; BATCH * SLOT_LEN],
            // SAFETY: both types are integers and pointers, and all zeroes make an empty one.
            iovecs: (0..BATCH).map(|_| unsafe { mem::zeroed() }).collect(),
            // SAFETY: as above.
            messages: (0..BATCH).map(|_| unsafe { mem::zeroed() }).collect(),
            received: VecDeque::with_capacity(BATCH),
        };
        (0..BATCH).for_each(|slot| receiver.prepare(slot));
        receiver
    }

    pub fn has_more(&self) -> bool {
        !self.received.is_empty()
    }

    /// Takes a batch from a socket, once the last one has been used up.
    pub fn fill(&mut self, fd: BorrowedFd<'_>, socket: Handle, token: Token) {
        // An error here is about some earlier datagram, and the socket is still good.
        // SAFETY: the headers point into `self`, which is borrowed exclusively.
        let count = unsafe { batch::receive(fd.as_raw_fd(), &mut self.messages) }.unwrap_or(0);
        for slot in 0..count {
            if let Some((path, ecn)) = self.parse(slot) {
                self.received.push_back(Received {
                    socket,
                    token,
                    slot,
                    path,
                    ecn,
                });
            }
            self.prepare(slot);
        }
    }

    pub fn next_event(&mut self) -> Option<(Token, Event<'_>)> {
        let Received {
            token,
            slot,
            path,
            ecn,
            ..
        } = self.received.pop_front()?;
        let len = self.messages[slot].msg_len as usize;
        let payload = &mut self.slots[slot * SLOT_LEN + NAME_LEN + CONTROL_LEN..][..len];
        Some((token, Event::Datagram { path, ecn, payload }))
    }

    /// Drops what is left from a socket that is being removed.
    pub fn forget(&mut self, socket: Handle) {
        self.received.retain(|received| received.socket != socket);
    }

    fn parse(&self, slot: usize) -> Option<(Path, Ecn)> {
        let header = &self.messages[slot].msg_hdr;
        if header.msg_flags & libc::MSG_TRUNC != 0 {
            return None;
        }
        let (name, control) = self.slots[slot * SLOT_LEN..].split_at(NAME_LEN);
        let control_len: usize = header.msg_controllen as _;
        arrival(
            name.get(..header.msg_namelen as usize)?,
            &control[..control_len],
        )
    }

    /// Points a message at its slot, and restores the lengths that a receive overwrites.
    fn prepare(&mut self, slot: usize) {
        let name = self.slots.as_mut_ptr().wrapping_add(slot * SLOT_LEN);
        self.iovecs[slot] = libc::iovec {
            iov_base: name.wrapping_add(NAME_LEN + CONTROL_LEN).cast(),
            iov_len: MAX_DATAGRAM,
        };
        let header = &mut self.messages[slot].msg_hdr;
        header.msg_name = name.cast();
        header.msg_namelen = NAME_LEN as _;
        header.msg_control = name.wrapping_add(NAME_LEN).cast();
        header.msg_controllen = CONTROL_LEN as _;
        header.msg_iov = self.iovecs.as_mut_ptr().wrapping_add(slot);
        header.msg_iovlen = 1;
    }
}
