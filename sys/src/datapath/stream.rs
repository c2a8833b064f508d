//! A byte stream's state, and the rules for when it is drained or closed.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::{io, mem};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{OFlags, fcntl_getfl};
use rustix::io::{Errno, ioctl_fionread, retry_on_intr};

use crate::Event;

/// An idle stream keeps no more room than typing needs.
const IDLE_CAPACITY: usize = 64;

/// A non-blocking descriptor, and the bytes that it has yet to take.
#[derive(Debug)]
pub struct Stream {
    fd: OwnedFd,
    input: Input,
    output: Output,
    backlog: VecDeque<u8>,
    /// Whether the kernel holds a read, which will find out by itself if the stream has ended.
    pub read_under_way: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Input {
    Wanted,
    Paused,
    Ended,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Output {
    Open,
    Blocked,
    Broken,
}

impl Stream {
    /// Takes over `fd`, which must be non-blocking: other processes may share that setting, so
    /// it is the caller's to change and to restore.
    pub fn new(fd: OwnedFd) -> io::Result<Self> {
        if !fcntl_getfl(&fd)?.contains(OFlags::NONBLOCK) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "a blocking stream would stall the event loop: set O_NONBLOCK on it first",
            ));
        }
        Ok(Self {
            fd,
            input: Input::Wanted,
            output: Output::Open,
            backlog: VecDeque::new(),
            read_under_way: false,
        })
    }

    /// Whether it should be read.
    pub fn wants_input(&self) -> bool {
        self.input == Input::Wanted
    }

    /// Pauses or resumes reading, and tells whether that was a change.
    pub fn set_reading(&mut self, reading: bool) -> bool {
        let input = if reading {
            Input::Wanted
        } else {
            Input::Paused
        };
        self.input != Input::Ended && mem::replace(&mut self.input, input) != input
    }

    /// Notes that it has no more to give. Only the first call makes an event.
    pub fn end(&mut self) -> Option<Event<'static>> {
        (mem::replace(&mut self.input, Input::Ended) != Input::Ended).then_some(Event::Closed)
    }

    /// Adds to the backlog, and tells whether that calls for a new write.
    pub fn queue(&mut self, bytes: &[u8]) -> bool {
        let was_empty = self.backlog.is_empty();
        if self.output != Output::Broken {
            self.backlog.extend(bytes);
        }
        was_empty && !self.backlog.is_empty()
    }

    /// The length of the backlog.
    pub fn unwritten(&self) -> usize {
        self.backlog.len()
    }

    /// Whether the backlog must wait until the descriptor is writable.
    pub fn is_blocked(&self) -> bool {
        self.output == Output::Blocked
    }

    /// Whether the descriptor has no room, and no other news for a writer.
    pub fn is_full(&self) -> bool {
        let mut fds = [PollFd::new(&self.fd, PollFlags::OUT)];
        poll(&mut fds, Some(&Timespec::default())) == Ok(0)
    }

    /// Writes as much of the backlog as the descriptor takes at once.
    pub fn flush(&mut self) -> Option<Event<'static>> {
        while !self.backlog.is_empty() {
            let (bytes, _) = self.backlog.as_slices();
            match retry_on_intr(|| rustix::io::write(&self.fd, bytes)) {
                Ok(written) if written == bytes.len() => drop(self.backlog.drain(..written)),
                result => return self.wrote(result),
            }
        }
        self.wrote(Ok(0))
    }

    /// Gives up on the backlog, because the other end has gone.
    pub fn abandon_output(&mut self) -> Option<Event<'static>> {
        self.wrote(Err(Errno::PIPE))
    }

    fn wrote(&mut self, result: Result<usize, Errno>) -> Option<Event<'static>> {
        match result {
            Ok(written) => drop(self.backlog.drain(..written)),
            Err(Errno::AGAIN) => {}
            Err(_) => self.backlog.clear(),
        }
        if !self.backlog.is_empty() {
            self.output = Output::Blocked;
            return None;
        }
        self.backlog.shrink_to(IDLE_CAPACITY);
        let was_blocked = self.is_blocked();
        if result.is_err() {
            self.output = Output::Broken;
            // A stream that is being read ends when a read says so, after all its input.
            if !self.wants_input() && !self.read_under_way && !self.holds_input() {
                return self.end();
            }
        } else if was_blocked {
            self.output = Output::Open;
        }
        (was_blocked && self.input != Input::Ended).then_some(Event::Drained)
    }

    /// Neither test is enough: an ended stream polls as readable, and the writing end of a pipe
    /// counts the bytes that wait at the other.
    fn holds_input(&self) -> bool {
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
