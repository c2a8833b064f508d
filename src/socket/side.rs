//! What differs between the end that calls and the end that listens.

use mpmosh_sys::{Backend, Token};

use super::host::HostAddresses;
use crate::datagram::events::Events;
use crate::multipath::{Endpoint, Time};

/// The token of a side's UDP sockets.
pub(super) const DATAGRAMS: Token = Token(0);

/// One end of a connection, with its sockets.
pub(super) trait Side: Send + 'static {
    fn endpoint(&mut self) -> &mut dyn Endpoint;

    /// Takes note of the host's addresses, at first and on every change.
    fn set_host(&mut self, now: Time, backend: &mut dyn Backend, host: &HostAddresses);

    /// Queues all that the endpoint has to send.
    fn transmit(&mut self, now: Time, backend: &mut dyn Backend);

    /// What has happened to the paths, if this end judges them.
    fn events(&mut self) -> Option<&mut Events>;
}
