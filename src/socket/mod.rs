//! Real sockets under the network layer.
//!
//! A [`Socket`] and its thread, the `driver`, meet in `shared`. What differs between the two ends
//! is a `Side`: `caller` or `listener`. The remote shell's client uses `host` and `pool` too.

#[cfg(feature = "async")]
mod asynchronous;
mod blocking;
mod caller;
mod driver;
pub(crate) mod host;
mod invitation;
mod listener;
mod options;
pub(crate) mod pool;
mod shared;
mod side;

#[cfg(feature = "async")]
pub use asynchronous::AsyncSocket;
pub use blocking::Socket;
pub use invitation::{InvalidInvitation, Invitation};
pub use options::SocketOptions;
