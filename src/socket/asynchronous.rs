//! The async socket.

use std::io;

use super::Socket;
use super::shared::SocketState;
use crate::multipath::{Delivery, PathEvent};

/// A [`Socket`] to await, on `tokio-uring` or any other runtime. It needs the `async` feature.
///
/// The I/O stays on the socket's own thread and its own ring. `tokio-uring` cannot tell which
/// address a datagram came to, which multipath needs; and a task that hogs the runtime must not
/// delay the answer to a probe, or the peer would take a good path for a bad one.
///
/// # Cancel safety
/// Every method is cancel-safe: it takes effect only in the poll that completes it. A future that
/// is dropped before then, as by `select!` or a time-out, has neither sent nor taken anything.
///
/// ```
/// use mpmosh::{AsyncSocket, Delivery, Socket};
///
/// async fn echo(socket: Socket) -> std::io::Result<()> {
///     let socket = AsyncSocket::new(socket);
///     loop {
///         let payload = socket.recv().await?;
///         socket.send(&payload, Delivery::Urgent).await?;
///     }
/// }
/// ```
#[derive(Debug)]
pub struct AsyncSocket(Socket);

impl AsyncSocket {
    /// Wraps a socket. Opening and dropping one waits for its thread, but never for the network,
    /// so a task may do both.
    pub fn new(socket: Socket) -> Self {
        Self(socket)
    }

    /// The blocking socket inside, for the calls that never wait, such as [`Socket::paths`] and
    /// [`Socket::close`].
    pub fn get_ref(&self) -> &Socket {
        &self.0
    }

    /// [`Socket::wait_for_peer`], without a time-out.
    pub async fn wait_for_peer(&self) -> io::Result<()> {
        self.0
            .shared
            .wait_async(SocketState::try_wait_for_peer)
            .await
    }

    /// [`Socket::send`]. It is pending only while the send queue is full.
    pub async fn send(&self, payload: &[u8], delivery: Delivery) -> io::Result<()> {
        let attempt = |state: &mut SocketState| state.try_send(payload, delivery);
        self.0.shared.wait_async(attempt).await
    }

    /// [`Socket::recv`].
    pub async fn recv(&self) -> io::Result<Vec<u8>> {
        self.0.shared.wait_async(SocketState::try_recv).await
    }

    /// [`Socket::next_event`], without a time-out.
    pub async fn next_event(&self) -> io::Result<PathEvent> {
        self.0.shared.wait_async(SocketState::try_next_event).await
    }
}
