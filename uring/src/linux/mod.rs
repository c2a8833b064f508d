//! The backend: what goes on the ring in each turn, and how a source leaves it.

use std::collections::VecDeque;
use std::io;
use std::mem::{self, ManuallyDrop};
use std::net::UdpSocket;
use std::os::fd::OwnedFd;

use mpmosh_sys::datapath::{Outbox, Socket, Source, Stream, Table};
use mpmosh_sys::{Backend, Event, Handle, Outgoing, Time, Token, now};

mod buffers;
mod completion;
mod inbox;
mod request;
mod ring;

use inbox::{Inbox, Item};
use request::Label;
use ring::{Ring, Sleep};

/// The io_uring backend. It needs Linux 6.1, and belongs to the thread that made it.
pub struct Uring {
    ring: Ring,
    entries: Table<Entry>,
    /// Leaked if the ring fails, since requests may then still point into it.
    inbox: ManuallyDrop<Inbox>,
    outbox: Outbox,
    send_headers: Vec<libc::msghdr>,
    /// Sources that found no buffer for anything. They go first in the next turn.
    starved: VecDeque<Handle>,
    /// Other sources that may need a new request.
    due: VecDeque<Handle>,
}

/// A source, and the requests that the kernel holds for it.
struct Entry {
    token: Token,
    source: Source,
    input: Input,
    awaits_room: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Input {
    Idle,
    Waiting,
    /// A multishot request has delivered something, and waits for more.
    Fed,
    /// A stream's or a watch's event is in the inbox. It gets no other until the caller has it.
    Unseen,
}

impl Input {
    fn is_in_flight(self) -> bool {
        matches!(self, Self::Waiting | Self::Fed)
    }
}

impl Uring {
    /// Sets up a ring. That fails where io_uring is missing, too old or forbidden.
    pub fn new() -> io::Result<Self> {
        let ring = Ring::new()?;
        // SAFETY: `drop` frees the inbox only after every request has completed.
        let inbox = unsafe { Inbox::register(&ring) }?;
        Ok(Self {
            ring,
            entries: Table::default(),
            inbox: ManuallyDrop::new(inbox),
            outbox: Outbox::default(),
            send_headers: Vec::new(),
            starved: VecDeque::new(),
            due: VecDeque::new(),
        })
    }

    fn add(&mut self, source: Source, token: Token) -> Handle {
        let entry = Entry {
            token,
            source,
            input: Input::Idle,
            awaits_room: false,
        };
        let handle = self.entries.insert(entry);
        self.due.push_back(handle);
        handle
    }

    fn stream_mut(&mut self, handle: Handle) -> Option<&mut Stream> {
        self.entries.get_mut(handle)?.source.stream_mut()
    }

    /// Writes what a source has queued, and queues the requests that it lacks.
    fn arm(&mut self, handle: Handle) {
        let Some(entry) = self.entries.get_mut(handle) else {
            return;
        };
        if entry.input == Input::Idle && entry.source.wants_input() {
            entry.input = Input::Waiting;
            // SAFETY: the request uses only a constant and the inbox's buffers.
            unsafe { self.ring.push(&request::input(handle, &entry.source)) };
        }
        let Some(stream) = entry.source.stream_mut() else {
            return;
        };
        stream.read_under_way = entry.input.is_in_flight();
        if !stream.is_blocked() && stream.unwritten() > 0 {
            // Not on the ring. A terminal accepts no flag that forbids waiting, so each write would
            // need a cancellation, and that searches through the reads of every other session.
            self.inbox.push(handle, stream.flush().map(Item::Notice));
        }
        if stream.is_blocked() && !mem::replace(&mut entry.awaits_room, true) {
            // SAFETY: a poll points to nothing.
            unsafe { self.ring.push(&request::room(handle, stream)) };
        }
    }

    /// Submits the queued requests and the outbox, sleeps, and takes in the completions.
    fn exchange(&mut self, sleep: Sleep) -> io::Result<()> {
        self.send_headers.clear();
        self.send_headers.extend(self.outbox.headers());
        for (index, header) in self.send_headers.iter().enumerate() {
            // SAFETY: a send ends while it is being submitted, which is before this function
            // returns or else never. Until then the headers and the outbox stay in place.
            unsafe {
                self.ring
                    .push(&request::send(index, self.outbox.socket(index), header))
            };
        }
        let result = self.ring.enter(sleep).and_then(|()| self.reap());
        self.outbox.clear();
        result
    }

    /// Sends the outbox, and ends a source's requests.
    fn quiesce(&mut self, handle: Handle) -> io::Result<()> {
        while let Some(entry) = self.entries.get(handle) {
            let input = entry.input.is_in_flight().then_some(Label::Input(handle));
            let output = entry.awaits_room.then_some(Label::Output(handle));
            if input.or(output).is_none() && self.outbox.is_empty() {
                break;
            }
            // A cancellation misses a request that is between two attempts, hence the loop.
            for label in input.into_iter().chain(output) {
                // SAFETY: a cancellation points to nothing.
                unsafe { self.ring.push(&request::cancel(label)) };
            }
            self.exchange(Sleep::NEVER)?;
        }
        Ok(())
    }
}

impl Backend for Uring {
    fn name(&self) -> &'static str {
        "uring"
    }

    fn add_socket(&mut self, socket: UdpSocket, token: Token) -> io::Result<Handle> {
        Ok(self.add(Source::Socket(Socket::new(socket)?), token))
    }

    fn add_stream(&mut self, stream: OwnedFd, token: Token) -> io::Result<Handle> {
        Ok(self.add(Source::Stream(Stream::new(stream)?), token))
    }

    fn add_watch(&mut self, fd: OwnedFd, token: Token) -> io::Result<Handle> {
        Ok(self.add(Source::Watch(fd), token))
    }

    fn remove(&mut self, handle: Handle) {
        // A ring that fails stays failed, so the next `wait` reports it.
        let _ = self.quiesce(handle);
        self.outbox.forget_failures(handle);
        if let Some(stream) = self.stream_mut(handle) {
            stream.flush();
        }
        self.entries.remove(handle);
    }

    fn send(&mut self, socket: Handle, datagram: Outgoing<'_>) {
        if self.outbox.is_full() || self.outbox.could_overtake(socket, &datagram) {
            // A ring that fails stays failed, so the next `wait` reports it.
            let _ = self.exchange(Sleep::NEVER);
        }
        if let Some(source) = self
            .entries
            .get(socket)
            .and_then(|entry| entry.source.socket())
        {
            self.outbox.push(socket, source, datagram);
        }
    }

    fn write(&mut self, stream: Handle, bytes: &[u8]) {
        if self
            .stream_mut(stream)
            .is_some_and(|stream| stream.queue(bytes))
        {
            self.due.push_back(stream);
        }
    }

    fn unwritten(&self, stream: Handle) -> usize {
        let stream = self
            .entries
            .get(stream)
            .and_then(|entry| entry.source.stream());
        stream.map_or(0, Stream::unwritten)
    }

    fn set_reading(&mut self, stream: Handle, reading: bool) {
        if self
            .stream_mut(stream)
            .is_some_and(|stream| stream.set_reading(reading))
        {
            self.due.push_back(stream);
        }
    }

    fn wait(&mut self, deadline: Option<Time>) -> io::Result<()> {
        self.inbox.release_shown();
        while let Some(handle) = self.starved.pop_front().or_else(|| self.due.pop_front()) {
            self.arm(handle);
        }
        let timeout = deadline.map(|deadline| deadline - now());
        let has_events = !self.inbox.is_empty() || self.outbox.has_failures();
        if has_events || timeout.is_some_and(|timeout| timeout.is_zero()) {
            return self.exchange(Sleep::NEVER);
        }
        self.exchange(Sleep {
            completions: 1,
            timeout,
        })
    }

    fn next_event(&mut self) -> Option<(Token, Event<'_>)> {
        let admit = |handle| {
            let entry = self.entries.get_mut(handle)?;
            if entry.input == Input::Unseen {
                entry.input = Input::Idle;
                self.due.push_back(handle);
            }
            Some(entry.token)
        };
        self.outbox.next_failure().or_else(|| self.inbox.pop(admit))
    }
}

impl Drop for Uring {
    /// Closing a ring cancels its requests only some time later, too late to free their memory.
    fn drop(&mut self) {
        for handle in self.entries.handles() {
            self.remove(handle);
        }
        if !self.ring.has_failed() {
            // SAFETY: no request is left, and the inbox is not used again.
            unsafe { ManuallyDrop::drop(&mut self.inbox) };
        }
    }
}
