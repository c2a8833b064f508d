//! Implements `Backend`: submits each turn's requests, and cancels those of a removed descriptor.

use std::collections::VecDeque;
use std::io;
use std::mem::{self, ManuallyDrop};
use std::net::UdpSocket;
use std::os::fd::OwnedFd;

use mpmosh_sys::datapath::{
    DatagramSocket, Descriptor, DescriptorTable, ReadOutcome, SendQueue, Stream,
};
use mpmosh_sys::{Backend, Event, Handle, Outgoing, Time, Token, now};

mod buffer_ring;
mod completion;
mod event_queue;
mod request;
mod ring;

use event_queue::{EventQueue, QueuedEvent};
use request::{RequestId, STREAM_BUFFERS};
use ring::{Ring, WaitFor};

/// The io_uring backend. It needs Linux 6.1, and belongs to the thread that made it.
pub struct Uring {
    ring: Ring,
    entries: DescriptorTable<Requests>,
    /// Leaked if the ring fails, since requests may then still point into it.
    events: ManuallyDrop<EventQueue>,
    send_queue: SendQueue,
    send_headers: Vec<libc::msghdr>,
    /// Descriptors whose request failed with ENOBUFS before delivering anything. They are armed
    /// first in the next turn.
    starved: VecDeque<Handle>,
    /// Other descriptors that may need a new request or have bytes to write.
    to_arm: VecDeque<Handle>,
    /// Streams whose poll for input has completed. `next_event` reads them into `read_buffer`.
    readable: VecDeque<Handle>,
    /// Empty until a stream needs it.
    read_buffer: Vec<u8>,
}

/// The requests that the kernel holds for one descriptor.
#[derive(Default)]
struct Requests {
    input: InputState,
    /// Whether a poll for writability is in flight.
    polls_writable: bool,
}

/// The state of a descriptor's receive, read or poll for input.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum InputState {
    /// No request is in flight.
    #[default]
    Idle,
    /// A request is in flight, and has had no completion yet.
    Armed,
    /// A multishot receive has delivered a datagram, and is still in flight.
    Receiving,
    /// A stream's or a watch's event is queued. The descriptor is armed again only once the caller
    /// has taken it.
    Undelivered,
}

impl InputState {
    fn is_in_flight(self) -> bool {
        matches!(self, Self::Armed | Self::Receiving)
    }
}

impl Uring {
    /// Sets up a ring. That fails where io_uring is missing, too old or forbidden.
    pub fn new() -> io::Result<Self> {
        let ring = Ring::new()?;
        // SAFETY: `drop` frees the event queue only after every request has completed.
        let events = unsafe { EventQueue::register(&ring) }?;
        Ok(Self {
            ring,
            entries: DescriptorTable::default(),
            events: ManuallyDrop::new(events),
            send_queue: SendQueue::default(),
            send_headers: Vec::new(),
            starved: VecDeque::new(),
            to_arm: VecDeque::new(),
            readable: VecDeque::new(),
            read_buffer: Vec::new(),
        })
    }

    fn add(&mut self, descriptor: Descriptor, token: Token) -> Handle {
        let handle = self.entries.insert(descriptor, token);
        self.to_arm.push_back(handle);
        handle
    }

    /// Writes a descriptor's queued bytes, and queues whichever requests it needs and does not
    /// have.
    fn arm(&mut self, handle: Handle) {
        let Some(entry) = self.entries.get_mut(handle) else {
            return;
        };
        if entry.state.input == InputState::Idle && entry.descriptor.wants_input() {
            entry.state.input = InputState::Armed;
            // SAFETY: the request points only to a constant and to the event queue's buffers.
            unsafe { self.ring.push(&request::input(handle, &entry.descriptor)) };
        }
        let Some(stream) = entry.descriptor.stream_mut() else {
            return;
        };
        stream.read_in_flight = entry.state.input.is_in_flight() && !stream.polls_before_read();
        if !stream.is_blocked() && stream.unwritten() > 0 {
            // A plain write(2), not a request. A terminal does not support non-waiting writes on a
            // ring, so each would need a cancellation, and the kernel finds the request to cancel
            // by searching through the reads of every other session.
            self.events
                .push(handle, stream.flush().map(QueuedEvent::Unbuffered));
        }
        if stream.is_blocked() && !mem::replace(&mut entry.state.polls_writable, true) {
            // SAFETY: a poll points to nothing.
            unsafe { self.ring.push(&request::poll_writable(handle, stream)) };
        }
    }

    /// Submits the queued requests and datagrams, waits, and processes the completions.
    fn submit_and_reap(&mut self, wait_for: WaitFor) -> io::Result<()> {
        self.send_headers.clear();
        self.send_headers.extend(self.send_queue.headers());
        for (index, header) in self.send_headers.iter().enumerate() {
            // SAFETY: a send completes during its submission, which happens before this function
            // returns or not at all. Until then the headers and the send queue stay in place.
            unsafe {
                self.ring
                    .push(&request::send(index, self.send_queue.socket(index), header))
            };
        }
        let result = self.ring.enter(wait_for).and_then(|()| self.reap());
        self.send_queue.clear();
        result
    }

    /// Sends the queued datagrams, and cancels a descriptor's requests. Returns once none is in
    /// flight.
    fn cancel_requests(&mut self, handle: Handle) -> io::Result<()> {
        while let Some(entry) = self.entries.get(handle) {
            let input = entry
                .state
                .input
                .is_in_flight()
                .then_some(RequestId::Input(handle));
            let output = entry
                .state
                .polls_writable
                .then_some(RequestId::Writable(handle));
            if input.or(output).is_none() && self.send_queue.is_empty() {
                break;
            }
            // A cancellation misses a request that the kernel is about to retry, hence the loop.
            for id in input.into_iter().chain(output) {
                // SAFETY: a cancellation points to nothing.
                unsafe { self.ring.push(&request::cancel(id)) };
            }
            self.submit_and_reap(WaitFor::NOTHING)?;
        }
        Ok(())
    }
}

impl Backend for Uring {
    fn name(&self) -> &'static str {
        "uring"
    }

    fn add_socket(&mut self, socket: UdpSocket, token: Token) -> io::Result<Handle> {
        Ok(self.add(Descriptor::Socket(DatagramSocket::new(socket)?), token))
    }

    fn add_stream(&mut self, stream: OwnedFd, token: Token) -> io::Result<Handle> {
        Ok(self.add(Descriptor::Stream(Stream::new(stream)?), token))
    }

    fn add_untrusted_stream(&mut self, stream: OwnedFd, token: Token) -> io::Result<Handle> {
        Ok(self.add(Descriptor::Stream(Stream::untrusted(stream)?), token))
    }

    fn add_watch(&mut self, fd: OwnedFd, token: Token) -> io::Result<Handle> {
        Ok(self.add(Descriptor::Watch(fd), token))
    }

    fn remove(&mut self, handle: Handle) {
        // A ring that fails stays failed, so the next `wait` reports it.
        let _ = self.cancel_requests(handle);
        self.send_queue.discard_failures(handle);
        if let Some(stream) = self.entries.stream_mut(handle) {
            stream.flush();
        }
        self.entries.remove(handle);
    }

    fn send(&mut self, socket: Handle, datagram: Outgoing<'_>) {
        if self.send_queue.is_full() || self.send_queue.could_reorder(socket, &datagram) {
            // A ring that fails stays failed, so the next `wait` reports it.
            let _ = self.submit_and_reap(WaitFor::NOTHING);
        }
        if let Some(udp) = self.entries.socket(socket) {
            self.send_queue.push(socket, udp, datagram);
        }
    }

    fn write(&mut self, stream: Handle, bytes: &[u8]) {
        if self
            .entries
            .stream_mut(stream)
            .is_some_and(|stream| stream.queue(bytes))
        {
            self.to_arm.push_back(stream);
        }
    }

    fn write_secret(&mut self, handle: Handle, bytes: &[u8]) {
        let Some(stream) = self.entries.stream_mut(handle) else {
            return;
        };
        if stream.queue_secret(bytes) {
            self.events
                .push(handle, stream.flush().map(QueuedEvent::Unbuffered));
            self.to_arm.push_back(handle);
        }
    }

    fn take_unwritten(&mut self, stream: Handle) -> Vec<u8> {
        let stream = self.entries.stream_mut(stream);
        stream.map(Stream::take_unwritten).unwrap_or_default()
    }

    fn unwritten(&self, stream: Handle) -> usize {
        self.entries.unwritten(stream)
    }

    fn set_reading(&mut self, stream: Handle, reading: bool) {
        if self
            .entries
            .stream_mut(stream)
            .is_some_and(|stream| stream.set_reading(reading))
        {
            self.to_arm.push_back(stream);
        }
    }

    fn cancel_read(&mut self, stream: Handle) {
        self.set_reading(stream, false);
        // A cancellation misses a request that the kernel is about to retry, hence the loop.
        while self
            .entries
            .get(stream)
            .is_some_and(|entry| entry.state.input.is_in_flight())
        {
            // SAFETY: a cancellation points to nothing.
            unsafe { self.ring.push(&request::cancel(RequestId::Input(stream))) };
            // A ring that fails stays failed, so the next `wait` reports it.
            if self.submit_and_reap(WaitFor::NOTHING).is_err() {
                return;
            }
        }
    }

    fn is_read_pending(&self, stream: Handle) -> bool {
        self.entries.get(stream).is_some_and(|entry| {
            let only_polls = entry
                .descriptor
                .stream()
                .is_some_and(Stream::polls_before_read);
            entry.descriptor.wants_input() || !only_polls && entry.state.input != InputState::Idle
        })
    }

    fn wait(&mut self, deadline: Option<Time>) -> io::Result<()> {
        self.events.recycle_lent();
        while let Some(handle) = self.starved.pop_front().or_else(|| self.to_arm.pop_front()) {
            self.arm(handle);
        }
        let timeout = deadline.map(|deadline| deadline - now());
        let has_events =
            !self.events.is_empty() || !self.readable.is_empty() || self.send_queue.has_failures();
        if has_events || timeout.is_some_and(|timeout| timeout.is_zero()) {
            return self.submit_and_reap(WaitFor::NOTHING);
        }
        self.submit_and_reap(WaitFor {
            completions: 1,
            timeout,
        })
    }

    fn next_event(&mut self) -> Option<(Token, Event<'_>)> {
        let token_of = |handle, queued: &QueuedEvent| {
            let entry = self.entries.get_mut(handle)?;
            let is_input = !matches!(queued, QueuedEvent::Unbuffered(Event::Drained));
            if is_input && entry.state.input == InputState::Undelivered {
                entry.state.input = InputState::Idle;
                self.to_arm.push_back(handle);
            }
            Some(entry.token)
        };
        if let Some(event) = self
            .send_queue
            .next_failure()
            .or_else(|| self.events.pop(token_of))
        {
            return Some(event);
        }
        loop {
            let handle = self.readable.pop_front()?;
            let Some(entry) = self.entries.get_mut(handle) else {
                continue;
            };
            entry.state.input = InputState::Idle;
            self.to_arm.push_back(handle);
            self.read_buffer.resize(STREAM_BUFFERS.size, 0);
            let event = match entry.descriptor.stream_mut()?.read(&mut self.read_buffer) {
                ReadOutcome::Data(len) => Event::Read(&self.read_buffer[..len]),
                ReadOutcome::Closed => Event::Closed,
                ReadOutcome::Nothing => continue,
            };
            return Some((entry.token, event));
        }
    }
}

impl Drop for Uring {
    /// Cancels every request first. Closing the ring would cancel them asynchronously, so their
    /// buffers could not be freed safely.
    fn drop(&mut self) {
        for handle in self.entries.handles() {
            self.remove(handle);
        }
        if !self.ring.has_failed() {
            // SAFETY: no request is left, and the event queue is not used again.
            unsafe { ManuallyDrop::drop(&mut self.events) };
        }
    }
}
