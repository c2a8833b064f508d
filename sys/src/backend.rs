//! The contract between an event loop and the system's I/O.

use std::io;
use std::net::UdpSocket;
use std::os::fd::OwnedFd;

use crate::{Ecn, Path, Time};

/// The largest UDP payload that a backend sends or delivers. Larger ones are dropped on arrival.
pub const MAX_DATAGRAM: usize = 2048;

/// Batched I/O for one thread.
///
/// One iteration of an event loop, called a turn, queues work with [`send`](Self::send), calls
/// [`wait`](Self::wait) once, then drains [`next_event`](Self::next_event). Calls with a handle
/// that has been removed do nothing.
///
/// Call it, but do not implement it: any release may add methods.
pub trait Backend {
    /// The mechanism in use: `uring`, `epoll` or `kqueue`.
    fn name(&self) -> &'static str;

    /// Starts receiving on a UDP socket, which yields [`Event::Datagram`].
    fn add_socket(&mut self, socket: UdpSocket, token: Token) -> io::Result<Handle>;

    /// Starts reading a non-blocking byte stream, such as a pty, which yields [`Event::Read`].
    ///
    /// A blocking descriptor is refused. Nothing is read before the next [`wait`](Self::wait), so
    /// a stream that is [paused](Self::set_reading) at once is only ever written.
    #[doc(hidden)]
    fn add_stream(&mut self, stream: OwnedFd, token: Token) -> io::Result<Handle>;

    /// Like [`add_stream`](Self::add_stream), for a descriptor that another user has handed over or
    /// is connected to. If they make a read, a write or the close block, the call is interrupted,
    /// and the stream discards its data and yields [`Event::Closed`].
    #[doc(hidden)]
    fn add_untrusted_stream(&mut self, stream: OwnedFd, token: Token) -> io::Result<Handle>;

    /// Yields [`Event::Readable`] once in each turn while `fd` has something to read.
    fn add_watch(&mut self, fd: OwnedFd, token: Token) -> io::Result<Handle>;

    /// Closes the descriptor. No later event comes from it, even in this turn.
    ///
    /// Output that is queued for it is sent first, as far as possible without blocking. Dropping
    /// the backend does the same for every descriptor.
    fn remove(&mut self, handle: Handle);

    /// Queues a datagram. A failure comes back as [`Event::SendFailed`].
    ///
    /// Datagrams on one path leave in order. If the socket's send buffer is full, the datagram
    /// fails with [`io::ErrorKind::WouldBlock`]. Treat that as packet loss, not as a broken path.
    fn send(&mut self, socket: Handle, datagram: Outgoing<'_>);

    /// Queues bytes for a stream. The caller bounds the queue with [`unwritten`](Self::unwritten).
    ///
    /// Once a write has failed, the queue and all later bytes are discarded.
    #[doc(hidden)]
    fn write(&mut self, stream: Handle, bytes: &[u8]);

    /// Like [`write`](Self::write), and in order with it, but leaves no copy of `bytes` in the
    /// backend's memory once they are written or discarded. If nothing is queued, it writes at
    /// once.
    #[doc(hidden)]
    fn write_secret(&mut self, stream: Handle, bytes: &[u8]);

    /// How many queued bytes have not been written to the stream yet.
    #[doc(hidden)]
    fn unwritten(&self, stream: Handle) -> usize;

    /// Removes and returns the queued bytes that have not been written. No [`Event::Drained`]
    /// follows for them.
    #[doc(hidden)]
    fn take_unwritten(&mut self, stream: Handle) -> Vec<u8>;

    /// Pauses or resumes reading a stream. One read that was already in flight may still be
    /// delivered.
    #[doc(hidden)]
    fn set_reading(&mut self, stream: Handle, reading: bool);

    /// Pauses a stream, and cancels any read in flight. Once this returns, the backend takes no
    /// more bytes from the descriptor until [`set_reading`](Self::set_reading) resumes it.
    ///
    /// Bytes that it had already taken are waiting in [`next_event`](Self::next_event).
    #[doc(hidden)]
    fn cancel_read(&mut self, stream: Handle);

    /// Whether the backend may still take bytes from a stream, or holds some that it has not yet
    /// delivered as [`Event::Read`].
    #[doc(hidden)]
    fn is_read_pending(&self, stream: Handle) -> bool;

    /// Starts all queued work, then sleeps until there is an event or `deadline` has come.
    ///
    /// It may return early with no event, for example after a signal, but not merely because queued
    /// work is done. With a deadline in the past it never sleeps.
    fn wait(&mut self, deadline: Option<Time>) -> io::Result<()>;

    /// The next event of this turn. The number of events in a turn is bounded, and a busy
    /// descriptor cannot starve the others.
    fn next_event(&mut self) -> Option<(Token, Event<'_>)>;
}

/// An identifier that the caller chooses, and that comes back with each event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Token(pub u64);

/// Identifies a descriptor that a backend owns. A backend never reuses a handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(#[doc(hidden)] pub u64);

/// A datagram to send.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Outgoing<'a> {
    /// Its source address, interface and destination.
    pub path: Path,
    /// Its ECN mark.
    pub ecn: Ecn,
    /// The UDP payload.
    pub payload: &'a [u8],
    /// Comes back with [`Event::SendFailed`], since many senders may share a socket.
    pub token: Token,
}

impl<'a> Outgoing<'a> {
    /// A datagram with these fields.
    pub fn new(path: Path, ecn: Ecn, payload: &'a [u8], token: Token) -> Self {
        Self {
            path,
            ecn,
            payload,
            token,
        }
    }
}

/// Something that happened to a descriptor.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A datagram arrived.
    Datagram {
        /// Where it came from, and the address and interface that it came to.
        path: Path,
        /// Its ECN mark.
        ecn: Ecn,
        /// The UDP payload, which the receiver may decrypt in place.
        payload: &'a mut [u8],
    },
    /// The system refused a datagram. The socket is still good.
    SendFailed {
        /// The path that the datagram was to take.
        path: Path,
        /// Why it was refused.
        error: io::Error,
    },
    /// Bytes were read from a stream.
    #[doc(hidden)]
    Read(&'a [u8]),
    /// A stream whose writes had blocked now has no bytes queued.
    #[doc(hidden)]
    Drained,
    /// A stream ended or failed, and all its input has been delivered. No more events follow.
    ///
    /// A paused stream reports this only if a write fails while there is no unread input.
    #[doc(hidden)]
    Closed,
    /// A watched descriptor has something to read.
    Readable,
}
