//! A byte stream's state, and the rules for when it is drained or closed.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::{io, mem};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{OFlags, fcntl_getfl};
use rustix::io::{Errno, ioctl_fionread, retry_on_intr};

use super::write_queue::WriteQueue;
use crate::Event;

/// A non-blocking descriptor, and the bytes that wait to be written to it.
#[derive(Debug)]
pub struct Stream {
    fd: OwnedFd,
    input: ReadState,
    output: WriteState,
    write_queue: WriteQueue,
    /// Whether io_uring has a read pending, which will itself report the end of the stream.
    pub read_in_flight: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum ReadState {
    Reading,
    Paused,
    Ended,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum WriteState {
    Open,
    /// The last write was short, so the rest waits until the descriptor is writable.
    Blocked,
    /// A write failed, so all further output is discarded.
    Broken,
}

impl Stream {
    /// Takes ownership of `fd`, which must be non-blocking. Other processes may share that flag, so
    /// setting and restoring it is left to the caller.
    pub fn new(fd: OwnedFd) -> io::Result<Self> {
        if !fcntl_getfl(&fd)?.contains(OFlags::NONBLOCK) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "a blocking stream would stall the event loop: set O_NONBLOCK on it first",
            ));
        }
        Ok(Self {
            fd,
            input: ReadState::Reading,
            output: WriteState::Open,
            write_queue: WriteQueue::default(),
            read_in_flight: false,
        })
    }

    /// Whether it should be read.
    pub fn wants_input(&self) -> bool {
        self.input == ReadState::Reading
    }

    /// Pauses or resumes reading. Returns whether that was a change.
    pub fn set_reading(&mut self, reading: bool) -> bool {
        let input = if reading {
            ReadState::Reading
        } else {
            ReadState::Paused
        };
        self.input != ReadState::Ended && mem::replace(&mut self.input, input) != input
    }

    /// Records the end of input. Returns [`Event::Closed`] the first time only.
    pub fn end_input(&mut self) -> Option<Event<'static>> {
        (mem::replace(&mut self.input, ReadState::Ended) != ReadState::Ended)
            .then_some(Event::Closed)
    }

    /// Queues `bytes`. Returns whether the queue was empty before, so that a flush must be
    /// scheduled.
    pub fn queue(&mut self, bytes: &[u8]) -> bool {
        self.queue_with(WriteQueue::push, bytes)
    }

    /// Like [`queue`](Self::queue), for bytes that must be wiped when they leave the queue.
    pub fn queue_secret(&mut self, bytes: &[u8]) -> bool {
        self.queue_with(WriteQueue::push_secret, bytes)
    }

    fn queue_with(&mut self, push: fn(&mut WriteQueue, &[u8]), bytes: &[u8]) -> bool {
        let was_empty = self.write_queue.is_empty();
        if self.output != WriteState::Broken {
            push(&mut self.write_queue, bytes);
        }
        was_empty && !self.write_queue.is_empty()
    }

    /// How many bytes are queued.
    pub fn unwritten(&self) -> usize {
        self.write_queue.len()
    }

    /// Removes and returns the queued bytes.
    pub fn take_unwritten(&mut self) -> Vec<u8> {
        if self.is_blocked() {
            self.output = WriteState::Open;
        }
        self.write_queue.take()
    }

    /// Whether the queued bytes must wait until the descriptor is writable.
    pub fn is_blocked(&self) -> bool {
        self.output == WriteState::Blocked
    }

    /// Whether a write would block: `poll` reports neither buffer space, an error nor a hang-up.
    pub fn is_full(&self) -> bool {
        let mut fds = [PollFd::new(&self.fd, PollFlags::OUT)];
        poll(&mut fds, Some(&Timespec::default())) == Ok(0)
    }

    /// Writes as much of the queue as possible without blocking. Returns any event that results.
    pub fn flush(&mut self) -> Option<Event<'static>> {
        while !self.write_queue.is_empty() {
            let bytes = self.write_queue.front();
            match retry_on_intr(|| rustix::io::write(&self.fd, bytes)) {
                Ok(written) if written == bytes.len() => self.write_queue.consume(written),
                result => return self.finish_write(result),
            }
        }
        self.finish_write(Ok(0))
    }

    /// Discards the queue and all later output, because the other end has hung up.
    pub fn discard_output(&mut self) -> Option<Event<'static>> {
        self.finish_write(Err(Errno::PIPE))
    }

    /// Updates the state after a write, and returns `Drained` or `Closed` if either is due.
    fn finish_write(&mut self, result: Result<usize, Errno>) -> Option<Event<'static>> {
        match result {
            Ok(written) => self.write_queue.consume(written),
            Err(Errno::AGAIN) => {}
            Err(_) => self.write_queue.clear(),
        }
        if !self.write_queue.is_empty() {
            self.output = WriteState::Blocked;
            return None;
        }
        let was_blocked = self.is_blocked();
        if result.is_err() {
            self.output = WriteState::Broken;
            // A stream that is being read closes only when a read reports the end, so that no input
            // is lost.
            if !self.wants_input() && !self.read_in_flight && !self.has_unread_input() {
                return self.end_input();
            }
        } else if was_blocked {
            self.output = WriteState::Open;
        }
        (was_blocked && self.input != ReadState::Ended).then_some(Event::Drained)
    }

    /// Needs both `poll` and `FIONREAD`: an ended stream polls as readable, and on the writing end
    /// of a pipe `FIONREAD` counts the bytes that wait at the other end.
    fn has_unread_input(&self) -> bool {
        let mut fds = [PollFd::new(&self.fd, PollFlags::IN)];
        poll(&mut fds, Some(&Timespec::default())).is_ok()
            && fds[0].revents().contains(PollFlags::IN)
            && ioctl_fionread(&self.fd).is_ok_and(|count| count > 0)
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
