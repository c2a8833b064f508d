//! The epoll and kqueue backend of mpmosh.
//!
//! All of it is common to both but the `poller`, which learns what is ready, and `batch`, which
//! moves several datagrams.

use std::collections::VecDeque;
use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use mpmosh_sys::datapath::{Outbox, Socket, Source, Stream, Table};
use mpmosh_sys::{Backend, Event, Handle, Outgoing, Time, Token, now};
use rustix::io::Errno;

#[cfg_attr(target_os = "linux", path = "mmsg.rs")]
#[cfg_attr(not(target_os = "linux"), path = "one_by_one.rs")]
mod batch;
mod datagrams;
// Tested here too, though only other systems use it.
#[cfg(all(test, target_os = "linux"))]
mod one_by_one;
#[cfg_attr(target_os = "linux", path = "epoll.rs")]
#[cfg_attr(not(target_os = "linux"), path = "kqueue.rs")]
mod poller;
mod readiness;

use datagrams::{Receiver, Sender};
use poller::Poller;
use readiness::{Interest, Ready};

/// The most that one stream gives in a turn.
const READ_LEN: usize = 16 * 1024;

/// The backend that waits for readiness: epoll on Linux, kqueue elsewhere.
pub struct Fallback {
    poller: Poller,
    entries: Table<Entry>,
    outbox: Outbox,
    sender: Sender,
    receiver: Receiver,
    read_buffer: Box<[u8]>,
    /// Streams that have new bytes to write, or whose interest may have changed.
    due: Vec<Handle>,
    /// Sources with input, each of which is read when its turn comes in `next_event`.
    readable: VecDeque<Handle>,
    notices: VecDeque<(Handle, Event<'static>)>,
}

struct Entry {
    token: Token,
    source: Source,
    /// What the poller was last told.
    interest: Interest,
}

impl Fallback {
    /// The mechanism that this system has: `epoll` or `kqueue`.
    pub const NAME: &str = poller::NAME;

    /// Opens a poller.
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            poller: Poller::new()?,
            entries: Table::default(),
            outbox: Outbox::default(),
            sender: Sender::default(),
            receiver: Receiver::new(),
            read_buffer: vec![0; READ_LEN].into(),
            due: Vec::new(),
            readable: VecDeque::new(),
            notices: VecDeque::new(),
        })
    }

    fn add(&mut self, source: Source, token: Token) -> io::Result<Handle> {
        let handle = self.entries.insert(Entry {
            token,
            source,
            interest: Interest::NONE,
        });
        if let Err(error) = self.update_interest(handle) {
            self.entries.remove(handle);
            return Err(error);
        }
        Ok(handle)
    }

    fn update_interest(&mut self, handle: Handle) -> io::Result<()> {
        let Some(entry) = self.entries.get_mut(handle) else {
            return Ok(());
        };
        let wanted = Interest {
            input: entry.source.wants_input(),
            room: entry.source.stream().is_some_and(Stream::is_blocked),
        };
        if wanted != entry.interest {
            self.poller
                .change(entry.source.as_fd(), handle, entry.interest, wanted)?;
            entry.interest = wanted;
        }
        Ok(())
    }

    /// Does something to a stream, and queues the event that comes of it.
    fn drive(&mut self, handle: Handle, action: fn(&mut Stream) -> Option<Event<'static>>) {
        let event = self.stream_mut(handle).and_then(action);
        self.notices.extend(event.map(|event| (handle, event)));
    }

    fn stream_mut(&mut self, handle: Handle) -> Option<&mut Stream> {
        self.entries.get_mut(handle)?.source.stream_mut()
    }

    fn start_queued_work(&mut self) {
        self.sender.flush(&mut self.outbox);
        while let Some(handle) = self.due.pop() {
            self.drive(handle, Stream::flush);
            if self.update_interest(handle).is_err() {
                self.drive(handle, Stream::end);
            }
        }
    }

    fn has_events(&self) -> bool {
        self.outbox.has_failures() || !self.notices.is_empty() || self.receiver.has_more()
    }
}

impl Backend for Fallback {
    fn name(&self) -> &'static str {
        Self::NAME
    }

    fn add_socket(&mut self, socket: UdpSocket, token: Token) -> io::Result<Handle> {
        self.add(Source::Socket(Socket::new(socket)?), token)
    }

    fn add_stream(&mut self, stream: OwnedFd, token: Token) -> io::Result<Handle> {
        self.add(Source::Stream(Stream::new(stream)?), token)
    }

    fn add_watch(&mut self, fd: OwnedFd, token: Token) -> io::Result<Handle> {
        self.add(Source::Watch(fd), token)
    }

    fn remove(&mut self, handle: Handle) {
        let Some(Entry {
            mut source,
            interest,
            ..
        }) = self.entries.remove(handle)
        else {
            return;
        };
        self.sender.flush(&mut self.outbox);
        self.outbox.forget_failures(handle);
        self.receiver.forget(handle);
        if let Some(stream) = source.stream_mut() {
            stream.flush();
        }
        // Closing is not enough while a duplicate of the descriptor lives. This fails only if the
        // poller has dropped it already.
        let _ = self
            .poller
            .change(source.as_fd(), handle, interest, Interest::NONE);
    }

    fn send(&mut self, socket: Handle, datagram: Outgoing<'_>) {
        if self.outbox.is_full() {
            self.sender.flush(&mut self.outbox);
        }
        if let Some(Entry {
            source: Source::Socket(source),
            ..
        }) = self.entries.get(socket)
        {
            self.outbox.push(socket, source, datagram);
        }
    }

    fn write(&mut self, stream: Handle, bytes: &[u8]) {
        let is_due = self
            .stream_mut(stream)
            .is_some_and(|stream| stream.queue(bytes));
        self.due.extend(is_due.then_some(stream));
    }

    fn unwritten(&self, stream: Handle) -> usize {
        let stream = self
            .entries
            .get(stream)
            .and_then(|entry| entry.source.stream());
        stream.map_or(0, Stream::unwritten)
    }

    fn set_reading(&mut self, stream: Handle, reading: bool) {
        let is_due = self
            .stream_mut(stream)
            .is_some_and(|stream| stream.set_reading(reading));
        self.due.extend(is_due.then_some(stream));
    }

    fn wait(&mut self, deadline: Option<Time>) -> io::Result<()> {
        self.start_queued_work();
        let timeout = if self.has_events() {
            Some(Duration::ZERO)
        } else {
            deadline.map(|deadline| deadline - now())
        };
        // Sources left from the last turn keep their place, and the poller's news can wait.
        if !self.readable.is_empty() {
            return Ok(());
        }
        self.poller.wait(timeout)?;
        while let Some(Ready {
            handle,
            input,
            room,
            hung_up,
        }) = self.poller.next_ready()
        {
            self.readable.extend(input.then_some(handle));
            if self
                .stream_mut(handle)
                .is_some_and(|stream| stream.is_blocked())
                && (room || hung_up)
            {
                self.drive(
                    handle,
                    if hung_up {
                        Stream::abandon_output
                    } else {
                        Stream::flush
                    },
                );
                self.due.push(handle);
            }
        }
        Ok(())
    }

    fn next_event(&mut self) -> Option<(Token, Event<'_>)> {
        if let Some(failure) = self.outbox.next_failure() {
            return Some(failure);
        }
        while let Some((handle, event)) = self.notices.pop_front() {
            if let Some(entry) = self.entries.get(handle) {
                return Some((entry.token, event));
            }
        }
        while !self.receiver.has_more() {
            let handle = self.readable.pop_front()?;
            let Some(Entry { token, source, .. }) = self.entries.get_mut(handle) else {
                continue;
            };
            match source {
                Source::Socket(_) => self.receiver.fill(source.as_fd(), handle, *token),
                Source::Watch(_) => return Some((*token, Event::Readable)),
                Source::Stream(stream) if !stream.wants_input() => {}
                Source::Stream(stream) => match rustix::io::read(&stream, &mut *self.read_buffer) {
                    Ok(len @ 1..) => return Some((*token, Event::Read(&self.read_buffer[..len]))),
                    Err(Errno::AGAIN | Errno::INTR) => {}
                    // A pty whose last user has gone says EIO.
                    Ok(0) | Err(_) => {
                        self.due.push(handle);
                        return stream.end().map(|closed| (*token, closed));
                    }
                },
            }
        }
        self.receiver.next_event()
    }
}

impl Drop for Fallback {
    fn drop(&mut self) {
        self.sender.flush(&mut self.outbox);
        for handle in self.entries.handles() {
            self.drive(handle, Stream::flush);
        }
    }
}
