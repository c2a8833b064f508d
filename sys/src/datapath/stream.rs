//! A byte stream's state, and the rules for when it is drained or closed.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::{io, mem};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{OFlags, fcntl_getfl};
use rustix::io::{Errno, ioctl_fionread, retry_on_intr};
use rustix::termios::isatty;

use super::write_queue::WriteQueue;
use crate::failure::is_transient;
use crate::{Event, watchdog};

/// A non-blocking descriptor, and the bytes that wait to be written to it.
#[derive(Debug)]
pub struct Stream {
    fd: StreamFd,
    input: ReadState,
    output: WriteState,
    write_queue: WriteQueue,
    /// Whether io_uring has a read pending, which will itself report the end of the stream.
    pub read_in_flight: bool,
    polls_before_read: bool,
}

/// What a read means for its stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadOutcome {
    /// This many bytes were read.
    Data(usize),
    /// Nothing was read, and there is nothing to report.
    Nothing,
    /// The stream has just ended: report [`Event::Closed`].
    Closed,
}

/// A stream's descriptor. If it is untrusted, the [`watchdog`] guards its I/O and its closing.
#[derive(Debug)]
struct StreamFd {
    /// `None` only while it is being dropped.
    fd: Option<OwnedFd>,
    is_trusted: bool,
}

impl StreamFd {
    /// Makes one system call. Returns `None` if it was caught blocking.
    fn call<T>(&self, call: impl FnOnce(BorrowedFd<'_>) -> T) -> Option<T> {
        match self.is_trusted {
            true => Some(call(self.as_fd())),
            false => watchdog::guard(|| call(self.as_fd())),
        }
    }
}

impl AsFd for StreamFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_ref().expect("open until dropped").as_fd()
    }
}

impl Drop for StreamFd {
    fn drop(&mut self) {
        if !self.is_trusted {
            watchdog::guard(|| self.fd = None);
        }
    }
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
        Self::with_trust(fd, true)
    }

    /// Like [`new`](Self::new), for a descriptor that another user can make block. Use the stream
    /// only on this thread.
    pub fn untrusted(fd: OwnedFd) -> io::Result<Self> {
        watchdog::start()?;
        Self::with_trust(fd, false)
    }

    fn with_trust(fd: OwnedFd, is_trusted: bool) -> io::Result<Self> {
        let fd = StreamFd {
            fd: Some(fd),
            is_trusted,
        };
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
            polls_before_read: !is_trusted,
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

    /// Whether io_uring must only poll it, and leave the reading to [`read`](Self::read). That is
    /// so if a read could block, or could return nothing over and over.
    pub fn polls_before_read(&self) -> bool {
        self.polls_before_read
    }

    /// Reads once, unless the stream is paused or has ended.
    pub fn read(&mut self, buffer: &mut [u8]) -> ReadOutcome {
        if !self.wants_input() {
            return ReadOutcome::Nothing;
        }
        match self.fd.call(|fd| rustix::io::read(fd, buffer)) {
            Some(result) => self.finish_read(result.map_err(Errno::raw_os_error)),
            None => {
                self.abort();
                ReadOutcome::Closed
            }
        }
    }

    /// Updates the state after a read that gave a byte count or an `errno`.
    pub fn finish_read(&mut self, result: Result<usize, i32>) -> ReadOutcome {
        self.read_in_flight = false;
        match result {
            Ok(len @ 1..) => ReadOutcome::Data(len),
            Err(errno) if is_transient(errno) => ReadOutcome::Nothing,
            Ok(0) if self.is_live_terminal() => {
                self.polls_before_read = true;
                ReadOutcome::Nothing
            }
            // A pty master returns EIO once the last slave descriptor is closed.
            Ok(0) | Err(_) => {
                (self.end_input()).map_or(ReadOutcome::Nothing, |_| ReadOutcome::Closed)
            }
        }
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
        self.poll(PollFlags::OUT).is_empty()
    }

    /// Writes as much of the queue as possible without blocking. Returns any event that results.
    pub fn flush(&mut self) -> Option<Event<'static>> {
        while !self.write_queue.is_empty() {
            let bytes = self.write_queue.front();
            let Some(result) = self.fd.call(|fd| rustix::io::write(fd, bytes)) else {
                return self.abort();
            };
            match result {
                Err(Errno::INTR) => {}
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

    /// Ends both directions, because a call has blocked.
    fn abort(&mut self) -> Option<Event<'static>> {
        self.write_queue.clear();
        self.output = WriteState::Broken;
        self.end_input()
    }

    /// Updates the state after a write, and returns `Drained` or `Closed` if either is due.
    fn finish_write(&mut self, result: Result<usize, Errno>) -> Option<Event<'static>> {
        match result {
            Ok(written) => self.write_queue.consume(written),
            Err(errno) if is_transient(errno.raw_os_error()) => {}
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
        self.poll(PollFlags::IN).contains(PollFlags::IN)
            && matches!(self.fd.call(|fd| ioctl_fionread(fd)), Some(Ok(1..)))
    }

    /// Whether it is a terminal that has not hung up. One that another program has left in
    /// canonical mode, or with `VMIN` at 0, can return no bytes. Only Linux is known to report
    /// every hang-up.
    fn is_live_terminal(&self) -> bool {
        cfg!(target_os = "linux")
            && self.fd.call(|fd| isatty(fd)) == Some(true)
            && self.poll(PollFlags::empty()).is_empty()
    }

    /// Which of `events` are ready now, and any error or hang-up.
    fn poll(&self, events: PollFlags) -> PollFlags {
        let mut fds = [PollFd::new(&self.fd, events)];
        let result = retry_on_intr(|| poll(&mut fds, Some(&Timespec::default())));
        result.map_or(PollFlags::ERR, |_| fds[0].revents())
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
