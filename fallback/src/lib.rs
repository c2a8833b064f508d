//! The epoll and kqueue backend of mpmosh.
//!
//! In each iteration of the event loop (a turn), it asks `mio` which descriptors are ready, and
//! reads each of them once with a non-blocking system call.

use std::collections::VecDeque;
use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use mio::Interest;
use mpmosh_sys::datapath::{
    DatagramSocket, Descriptor, DescriptorTable, Entry, ReadOutcome, SendQueue, Stream, slot,
};
use mpmosh_sys::{Backend, Event, Handle, Outgoing, Time, Token, now};

mod datagrams;
#[cfg_attr(not(target_os = "linux"), path = "mmsg_emulation.rs")]
mod mmsg;
// Tested on Linux too, though only other systems use it.
#[cfg(all(test, target_os = "linux"))]
mod mmsg_emulation;
mod poller;

use datagrams::{BatchReceiver, BatchSender};
use poller::{Poller, Readiness};

/// The most bytes read from one stream in a turn.
const READ_LEN: usize = 16 * 1024;

/// The backend that waits for readiness: epoll on Linux, kqueue elsewhere.
pub struct Fallback {
    poller: Poller,
    entries: DescriptorTable<Registration>,
    send_queue: SendQueue,
    sender: BatchSender,
    receiver: BatchReceiver,
    read_buffer: Box<[u8]>,
    /// Streams that have new bytes to write.
    to_flush: Vec<Handle>,
    /// Descriptors whose interest may have changed, or that must be re-armed.
    to_register: Vec<Handle>,
    /// Descriptors with input. `next_event` reads them in this order.
    readable: VecDeque<Handle>,
    /// `Drained` and `Closed` events that wait for the caller.
    stream_events: VecDeque<(Handle, Event<'static>)>,
}

/// A descriptor's state in the poller.
#[derive(Default)]
struct Registration {
    /// `None` while it is not registered, which keeps a paused stream's hang-up from ending a
    /// sleep.
    interest: Option<Interest>,
    /// It was reported ready and may still be, but the edge-triggered poller will not say so again.
    needs_rearm: bool,
}

impl Fallback {
    /// The mechanism that this system has: `epoll` or `kqueue`.
    pub const NAME: &str = poller::NAME;

    /// Opens a poller.
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            poller: Poller::new()?,
            entries: DescriptorTable::default(),
            send_queue: SendQueue::default(),
            sender: BatchSender::default(),
            receiver: BatchReceiver::new(),
            read_buffer: vec![0; READ_LEN].into(),
            to_flush: Vec::new(),
            to_register: Vec::new(),
            readable: VecDeque::new(),
            stream_events: VecDeque::new(),
        })
    }

    fn add(&mut self, descriptor: Descriptor, token: Token) -> io::Result<Handle> {
        let handle = self.entries.insert(descriptor, token);
        if let Err(error) = self.register(handle) {
            self.entries.remove(handle);
            return Err(error);
        }
        Ok(handle)
    }

    /// Brings a descriptor's registration up to date, with a system call only if one is needed.
    fn register(&mut self, handle: Handle) -> io::Result<()> {
        let Some(Entry {
            descriptor, state, ..
        }) = self.entries.get_mut(handle)
        else {
            return Ok(());
        };
        let is_blocked = descriptor.stream().is_some_and(Stream::is_blocked);
        let interest = match (descriptor.wants_input(), is_blocked) {
            (true, true) => Some(Interest::READABLE | Interest::WRITABLE),
            (true, false) => Some(Interest::READABLE),
            (false, true) => Some(Interest::WRITABLE),
            (false, false) => None,
        };
        if state.needs_rearm || interest != state.interest {
            self.poller
                .set_interest(descriptor.as_fd(), slot(handle), state.interest, interest)?;
            (state.interest, state.needs_rearm) = (interest, false);
        }
        Ok(())
    }

    /// Applies `action` to a stream, and queues the event that it returns.
    fn update_stream(&mut self, handle: Handle, action: fn(&mut Stream) -> Option<Event<'static>>) {
        if let Some(event) = self.entries.stream_mut(handle).and_then(action) {
            self.stream_events.push_back((handle, event));
        }
    }

    fn start_queued_work(&mut self) {
        self.sender.flush(&mut self.send_queue);
        while let Some(handle) = self.to_flush.pop() {
            self.update_stream(handle, Stream::flush);
            self.to_register.push(handle);
        }
        // In the order in which they were served, since re-arming queues them for the next turn.
        for index in 0..self.to_register.len() {
            let handle = self.to_register[index];
            if self.register(handle).is_err() {
                self.update_stream(handle, Stream::end_input);
            }
        }
        self.to_register.clear();
    }

    /// Queues a ready descriptor for reading, and continues its output if that was blocked.
    fn handle_readiness(&mut self, handle: Handle, readiness: Readiness) {
        if readiness.contains(Readiness::READABLE) {
            self.readable.push_back(handle);
        }
        let Some(entry) = self.entries.get_mut(handle) else {
            return;
        };
        if entry.descriptor.stream().is_some_and(Stream::is_blocked)
            && readiness.intersects(Readiness::WRITABLE | Readiness::WRITE_CLOSED)
        {
            entry.state.needs_rearm = true;
            self.to_register.push(handle);
            if readiness.contains(Readiness::WRITE_CLOSED) {
                self.update_stream(handle, Stream::discard_output);
            } else {
                self.update_stream(handle, Stream::flush);
            }
        }
    }

    fn has_events(&self) -> bool {
        self.send_queue.has_failures()
            || !self.stream_events.is_empty()
            || self.receiver.has_datagrams()
    }
}

impl Backend for Fallback {
    fn name(&self) -> &'static str {
        Self::NAME
    }

    fn add_socket(&mut self, socket: UdpSocket, token: Token) -> io::Result<Handle> {
        self.add(Descriptor::Socket(DatagramSocket::new(socket)?), token)
    }

    fn add_stream(&mut self, stream: OwnedFd, token: Token) -> io::Result<Handle> {
        self.add(Descriptor::Stream(Stream::new(stream)?), token)
    }

    fn add_untrusted_stream(&mut self, stream: OwnedFd, token: Token) -> io::Result<Handle> {
        self.add(Descriptor::Stream(Stream::untrusted(stream)?), token)
    }

    fn add_watch(&mut self, fd: OwnedFd, token: Token) -> io::Result<Handle> {
        self.add(Descriptor::Watch(fd), token)
    }

    fn remove(&mut self, handle: Handle) {
        let Some(mut entry) = self.entries.remove(handle) else {
            return;
        };
        self.sender.flush(&mut self.send_queue);
        self.send_queue.discard_failures(handle);
        self.receiver.discard(handle);
        if let Some(stream) = entry.descriptor.stream_mut() {
            stream.flush();
        }
        // Closing does not deregister a descriptor while a duplicate of it is open. This fails only
        // if the kernel has already dropped the registration.
        let (fd, interest) = (entry.descriptor.as_fd(), entry.state.interest);
        let _ = self.poller.set_interest(fd, slot(handle), interest, None);
    }

    fn send(&mut self, socket: Handle, datagram: Outgoing<'_>) {
        if self.send_queue.is_full() {
            self.sender.flush(&mut self.send_queue);
        }
        if let Some(udp) = self.entries.socket(socket) {
            self.send_queue.push(socket, udp, datagram);
        }
    }

    fn write(&mut self, handle: Handle, bytes: &[u8]) {
        let stream = self.entries.stream_mut(handle);
        if stream.is_some_and(|stream| stream.queue(bytes)) {
            self.to_flush.push(handle);
        }
    }

    fn write_secret(&mut self, handle: Handle, bytes: &[u8]) {
        let stream = self.entries.stream_mut(handle);
        if stream.is_some_and(|stream| stream.queue_secret(bytes)) {
            self.update_stream(handle, Stream::flush);
            self.to_register.push(handle);
        }
    }

    fn take_unwritten(&mut self, handle: Handle) -> Vec<u8> {
        self.to_register.push(handle);
        let stream = self.entries.stream_mut(handle);
        stream.map(Stream::take_unwritten).unwrap_or_default()
    }

    fn unwritten(&self, stream: Handle) -> usize {
        self.entries.unwritten(stream)
    }

    fn set_reading(&mut self, handle: Handle, reading: bool) {
        let stream = self.entries.stream_mut(handle);
        if stream.is_some_and(|stream| stream.set_reading(reading)) {
            self.to_register.push(handle);
        }
    }

    /// Pausing is enough, since this backend reads only as it delivers the event.
    fn cancel_read(&mut self, stream: Handle) {
        self.set_reading(stream, false);
    }

    fn is_read_pending(&self, stream: Handle) -> bool {
        let entry = self.entries.get(stream);
        entry.is_some_and(|entry| entry.descriptor.wants_input())
    }

    fn wait(&mut self, deadline: Option<Time>) -> io::Result<()> {
        self.start_queued_work();
        // Descriptors that the caller did not get to in the last turn are served before new ones.
        if !self.readable.is_empty() {
            return Ok(());
        }
        let timeout = if self.has_events() {
            Some(Duration::ZERO)
        } else {
            deadline.map(|deadline| deadline - now())
        };
        self.poller.wait(timeout)?;
        while let Some((slot, readiness)) = self.poller.next_ready() {
            if let Some(handle) = self.entries.handle_at(slot) {
                self.handle_readiness(handle, readiness);
            }
        }
        Ok(())
    }

    fn next_event(&mut self) -> Option<(Token, Event<'_>)> {
        if let Some(failure) = self.send_queue.next_failure() {
            return Some(failure);
        }
        while let Some((handle, event)) = self.stream_events.pop_front() {
            if let Some(entry) = self.entries.get(handle) {
                return Some((entry.token, event));
            }
        }
        while !self.receiver.has_datagrams() {
            let handle = self.readable.pop_front()?;
            let Some(entry) = self.entries.get_mut(handle) else {
                continue;
            };
            let token = entry.token;
            // Only a socket shows that it has been emptied. After a short read, a stream may still
            // hold another line or its end of file.
            let is_empty = matches!(entry.descriptor, Descriptor::Socket(_))
                && self
                    .receiver
                    .receive(entry.descriptor.as_fd(), handle, token);
            if !is_empty {
                entry.state.needs_rearm = true;
                self.to_register.push(handle);
            }
            match &mut entry.descriptor {
                Descriptor::Watch(_) => return Some((token, Event::Readable)),
                Descriptor::Stream(stream) => match stream.read(&mut self.read_buffer) {
                    ReadOutcome::Data(len) => {
                        return Some((token, Event::Read(&self.read_buffer[..len])));
                    }
                    ReadOutcome::Closed => return Some((token, Event::Closed)),
                    ReadOutcome::Nothing => {}
                },
                Descriptor::Socket(_) => {}
            }
        }
        self.receiver.next_event()
    }
}

impl Drop for Fallback {
    fn drop(&mut self) {
        self.sender.flush(&mut self.send_queue);
        for handle in self.entries.handles() {
            self.update_stream(handle, Stream::flush);
        }
    }
}
