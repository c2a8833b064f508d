//! The library's sockets: the sans-IO network layer, driven by a thread on real UDP sockets.
//!
//! Each [`Socket`] has one `driver` thread, and the two share the state in `shared`. That state
//! holds one `end` of a connection, a `connector` or a `listener`. The remote shell's client has
//! its own event loop, and uses only `client_network`.

mod address_watcher;
#[cfg(feature = "async")]
mod asynchronous;
mod blocking;
mod client_network;
mod connector;
mod driver;
mod end;
mod invitation;
mod listener;
mod options;
mod pool;
mod shared;

#[cfg(feature = "async")]
pub use asynchronous::AsyncSocket;
pub use blocking::Socket;
#[cfg(feature = "programs")]
pub(crate) use client_network::{ClientNetwork, NetworkClient};
pub use invitation::{InvalidInvitation, Invitation};
pub use options::SocketOptions;
