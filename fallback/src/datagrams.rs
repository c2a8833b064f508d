//! Sending and receiving datagrams in batches.

use std::collections::VecDeque;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::{io, mem};

use mpmosh_sys::datapath::{CONTROL_LEN, NAME_LEN, SendQueue, path_and_ecn};
use mpmosh_sys::{Ecn, Event, Handle, MAX_DATAGRAM, Path, Token};

use crate::mmsg::{self, MmsgHdr};

/// The most datagrams received from one socket in a turn.
const BATCH_LEN: usize = 32;

/// The bytes reserved for each datagram: its sender's address, control messages and payload.
const SLOT_LEN: usize = NAME_LEN + CONTROL_LEN + MAX_DATAGRAM;

#[derive(Default)]
pub struct BatchSender {
    messages: Vec<MmsgHdr>,
}

impl BatchSender {
    /// Sends everything in `send_queue`, with one call for each run of messages on the same socket.
    pub fn flush(&mut self, send_queue: &mut SendQueue) {
        self.messages.clear();
        self.messages
            .extend(send_queue.headers().map(|msg_hdr| MmsgHdr {
                msg_hdr,
                msg_len: 0,
            }));
        let mut next = 0;
        while next < send_queue.len() {
            let socket = send_queue.socket(next);
            let run =
                (next..send_queue.len()).take_while(|&index| send_queue.socket(index) == socket);
            let run = &mut self.messages[next..][..run.count()];
            // SAFETY: the headers point into the send queue, where these messages have not changed.
            match unsafe { mmsg::send(socket, run) } {
                Ok(sent) => next += sent,
                Err(error) => {
                    send_queue.handle_send_error(next, error);
                    next += 1;
                }
            }
        }
        send_queue.clear();
    }
}

/// Holds one socket's batch of datagrams. A slot's memory becomes resident only once it is used.
pub struct BatchReceiver {
    slots: Vec<u8>,
    /// These point into `slots`, and `messages` into both. None of the three is ever resized.
    iovecs: Vec<libc::iovec>,
    messages: Vec<MmsgHdr>,
    received: VecDeque<Received>,
}

struct Received {
    socket: Handle,
    token: Token,
    slot: usize,
    path: Path,
    ecn: Ecn,
}

impl BatchReceiver {
    pub fn new() -> Self {
        let mut receiver = Self {
            slots: vec![0; BATCH_LEN * SLOT_LEN],
            // SAFETY: both types are integers and pointers, and all zeroes make an empty one.
            iovecs: (0..BATCH_LEN).map(|_| unsafe { mem::zeroed() }).collect(),
            // SAFETY: as above.
            messages: (0..BATCH_LEN).map(|_| unsafe { mem::zeroed() }).collect(),
            received: VecDeque::with_capacity(BATCH_LEN),
        };
        (0..BATCH_LEN).for_each(|slot| receiver.prepare(slot));
        receiver
    }

    pub fn has_datagrams(&self) -> bool {
        !self.received.is_empty()
    }

    /// Receives a batch from a socket, and returns whether that emptied the socket. Call it only
    /// once the previous batch has been delivered.
    pub fn receive(&mut self, fd: BorrowedFd<'_>, socket: Handle, token: Token) -> bool {
        // SAFETY: the headers point into `self`, which is borrowed exclusively.
        let count = match unsafe { mmsg::receive(fd.as_raw_fd(), &mut self.messages) } {
            Ok(count) => count,
            // Any other error is about a datagram sent earlier. The socket still works, and may
            // hold datagrams.
            Err(error) => return error.kind() == io::ErrorKind::WouldBlock,
        };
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
        count < BATCH_LEN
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

    /// Discards the undelivered datagrams of a socket that is being removed.
    pub fn discard(&mut self, socket: Handle) {
        self.received.retain(|received| received.socket != socket);
    }

    fn parse(&self, slot: usize) -> Option<(Path, Ecn)> {
        let header = &self.messages[slot].msg_hdr;
        if header.msg_flags & libc::MSG_TRUNC != 0 {
            return None;
        }
        let (name, control) = self.slots[slot * SLOT_LEN..].split_at(NAME_LEN);
        let control_len: usize = header.msg_controllen as _;
        path_and_ecn(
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
