//! The blocking socket.

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fmt, io};

use super::driver::DriverHandle;
use super::shared::{SharedSocket, SocketState};
use super::{Invitation, connector, listener};
use crate::backend::Choice;
use crate::multipath::{Conditions, Delivery, PathEvent, PathStats};

/// One end of a multipath connection between two programs.
///
/// Each socket has a thread of its own, which probes, answers probes and changes paths whether or
/// not the program is inside a call. All methods take `&self`, so one thread can send while another
/// receives:
///
/// ```
/// use mpmosh::{Delivery, Socket};
///
/// let (server, invitation) = Socket::listen("127.0.0.1:0".parse()?)?;
/// let client = Socket::connect(invitation)?;
/// std::thread::scope(|scope| {
///     let reply = scope.spawn(|| client.recv());
///     client.send(b"ping", Delivery::Urgent)?;
///     server.send(&server.recv()?, Delivery::Urgent)?;
///     assert_eq!(reply.join().unwrap()?, b"ping");
///     std::io::Result::Ok(())
/// })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// A connection outlasts any silence, and neither end is told when the other goes away. To give up
/// on a peer, use [`recv_timeout`](Self::recv_timeout) or [`Conditions::last_heard`].
///
/// Dropping a socket sends what is ready to leave, frees its ports and ends its thread.
pub struct Socket {
    pub(super) shared: Arc<SharedSocket>,
    driver: Option<JoinHandle<()>>,
}

impl Socket {
    /// Listens for one client, with a fresh key. It returns at once, with that client's invitation.
    ///
    /// | `address` | Listens on, and tells the client of |
    /// |---|---|
    /// | `[::]:PORT` | every address of the host, IPv4 and IPv6, as they come and go |
    /// | `0.0.0.0:PORT` | every IPv4 address, likewise |
    /// | any other | that one alone; if it is a loopback address, both ends stay on loopback |
    ///
    /// With port 0, the system picks one.
    ///
    /// # Errors
    /// The address cannot be bound, or the backend cannot start.
    pub fn listen(address: SocketAddr) -> io::Result<(Self, Invitation)> {
        let (driver, invitation) = listener::spawn(Choice::from_env()?, address)?;
        Ok((Self::new(driver), invitation))
    }

    /// Starts probing a listener from each of this host's interfaces.
    ///
    /// That can bypass a VPN. To stay inside one, [exclude](crate::SocketOptions::exclude) the
    /// other interfaces.
    ///
    /// It returns at once, and the socket can send at once. To learn whether anyone is there, call
    /// [`wait_for_peer`](Self::wait_for_peer).
    ///
    /// # Errors
    /// The invitation does not start with a host's address, or the backend cannot start.
    pub fn connect(invitation: Invitation) -> io::Result<Self> {
        connector::spawn(Choice::from_env()?, invitation, Default::default()).map(Self::new)
    }

    /// Waits until the peer has been heard from for the first time.
    ///
    /// # Errors
    /// [`TimedOut`](io::ErrorKind::TimedOut). A wrong key gives the same error, since a peer never
    /// answers a datagram that it cannot authenticate.
    pub fn wait_for_peer(&self, timeout: Duration) -> io::Result<()> {
        self.shared
            .block_on(timeout, SocketState::try_wait_for_peer)
    }

    /// Sends one payload, which may be lost. It blocks only while the send queue is full.
    ///
    /// A payload of 464 bytes always fits, and on most paths one of 1196 does: see
    /// [`Conditions::max_payload`]. There is no congestion control, so a program that sends much
    /// must pace itself, and hold back while [`Conditions::congested`] is set.
    ///
    /// # Errors
    /// These wrap a [`SendError`](crate::multipath::SendError):
    /// - [`InvalidInput`](io::ErrorKind::InvalidInput): the payload is too large.
    /// - [`NotConnected`](io::ErrorKind::NotConnected): a listener has yet to hear from its client,
    ///   or a client has no interface that it may use.
    /// - [`QuotaExceeded`](io::ErrorKind::QuotaExceeded): about 500 GB were sent under a key that
    ///   could not be renewed, because the peer is too old for that or was silent throughout.
    pub fn send(&self, payload: &[u8], delivery: Delivery) -> io::Result<()> {
        self.shared
            .block_on(Duration::MAX, |state| state.try_send(payload, delivery))
    }

    /// Waits for the next payload.
    ///
    /// # Errors
    /// The socket has been [closed](Self::close) or its backend has failed, and no payload is left.
    pub fn recv(&self) -> io::Result<Vec<u8>> {
        self.recv_timeout(Duration::MAX)
    }

    /// Waits for the next payload, at most for `timeout`. With zero, it does not block.
    ///
    /// # Errors
    /// [`TimedOut`](io::ErrorKind::TimedOut), or as for [`recv`](Self::recv).
    pub fn recv_timeout(&self, timeout: Duration) -> io::Result<Vec<u8>> {
        self.shared.block_on(timeout, SocketState::try_recv)
    }

    /// Waits, at most for `timeout`, until a path comes, goes, or changes its health or role.
    ///
    /// The latest 256 events are kept. Measurements are not among them: see [`paths`](Self::paths).
    ///
    /// # Errors
    /// [`TimedOut`](io::ErrorKind::TimedOut); or [`Unsupported`](io::ErrorKind::Unsupported) on a
    /// listener, since only the client probes and chooses paths.
    pub fn next_event(&self, timeout: Duration) -> io::Result<PathEvent> {
        self.shared.block_on(timeout, SocketState::try_next_event)
    }

    /// The state of every path.
    pub fn paths(&self) -> Vec<PathStats> {
        self.shared.lock().end.endpoint().paths()
    }

    /// The state of the path that data takes, or `None` while there is no such path.
    pub fn conditions(&self) -> Option<Conditions> {
        self.shared.lock().end.endpoint().conditions()
    }

    /// How many payloads were dropped on arrival because 1024 were waiting to be received.
    pub fn overflowed(&self) -> u64 {
        self.shared.lock().overflowed
    }

    /// Stops all traffic, and wakes the threads and tasks that wait on the socket.
    ///
    /// What has arrived can still be received. Sending, and any call that would have to wait, fails
    /// with [`ConnectionAborted`](io::ErrorKind::ConnectionAborted). The peer is not told.
    pub fn close(&self) {
        let reason = io::Error::new(io::ErrorKind::ConnectionAborted, "the socket is closed");
        self.shared.close(reason);
    }

    pub(super) fn new(DriverHandle { shared, thread }: DriverHandle) -> Self {
        Self {
            shared,
            driver: Some(thread),
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.close();
        // This can run on the driver thread, if waking a task drops it. A thread cannot join
        // itself.
        let is_other_thread =
            |driver: &JoinHandle<()>| driver.thread().id() != thread::current().id();
        if let Some(driver) = self.driver.take().filter(is_other_thread) {
            // A panic of the driver has already been printed, and passed to the users as an error.
            let _ = driver.join();
        }
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Socket")
            .field("paths", &self.paths())
            .finish_non_exhaustive()
    }
}
