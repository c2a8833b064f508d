//! What the driver needs from either end of a connection: the one that connects, or the listener.

use std::io;

use mpmosh_sys::{Backend, Token};

use crate::datagram::events::PathEventQueue;
use crate::datagram::{Endpoint, Path, Time};

/// The token of the UDP sockets.
pub(super) const DATAGRAMS: Token = Token(0);
/// The token of notices that the local addresses have changed.
pub(super) const ADDRESS_CHANGES: Token = Token(1);
/// The token of the stream by which other threads wake the driver.
pub(super) const WAKER: Token = Token(2);

/// An endpoint, with its UDP sockets and its view of the local addresses.
pub(super) trait SocketEnd: Send + 'static {
    fn endpoint(&mut self) -> &mut dyn Endpoint;

    /// Reads the local addresses and tells the endpoint. Call it on each [`ADDRESS_CHANGES`] event.
    fn refresh_addresses(&mut self, now: Time, backend: &mut dyn Backend) -> io::Result<()>;

    /// Tells the endpoint that the system refused to send on `path`.
    fn handle_send_error(&mut self, now: Time, path: Path, error: io::Error);

    /// Queues on the backend all that the endpoint has to send.
    fn transmit(&mut self, now: Time, backend: &mut dyn Backend);

    /// The path events that wait for the user. A listener has none, since it probes no path.
    fn events(&mut self) -> Option<&mut PathEventQueue>;
}
