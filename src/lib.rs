//! Authenticated, encrypted datagrams over every network path at once.
//!
//! This is the network layer of the `mpmosh` remote shell, for any program that would use UDP
//! between two hosts. It finds the paths between them, measures each, sends on the best, and moves
//! when that one fails. As with UDP, a payload may be lost or reordered; unlike UDP, none is
//! forged or delivered twice.
//!
//! ```
//! use std::time::Duration;
//!
//! use mpmosh::{Delivery, Socket};
//!
//! let (server, invitation) = Socket::listen("127.0.0.1:0".parse()?)?;
//!
//! // The invitation holds the key. Carry it to the other host in private, as over ssh.
//! let text = invitation.reveal();
//!
//! let client = Socket::connect(text.parse()?)?;
//! client.send(b"hello", Delivery::Urgent)?;
//! assert_eq!(server.recv_timeout(Duration::from_secs(60))?, b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Three levels
//!
//! | Use | When |
//! |---|---|
//! | [`Socket`] | The program has threads. Start here. |
//! | `AsyncSocket` | It runs on `tokio-uring` or another async runtime. |
//! | [`multipath`], with [`backend`] or your own I/O | It has an event loop, or many peers. |
//!
//! # Features
//!
//! | Feature | Gives |
//! |---|---|
//! | `programs` (default) | The remote shell. **A library user turns default features off.** |
//! | `async` | `AsyncSocket`. |
//! | `tokio-uring` | `async`, and on Linux the async examples. It does not bring in the runtime. |
//!
//! # Keys
//!
//! There is no handshake. The listening end makes a fresh key, and cannot be given an old one. Each
//! flow numbers its datagrams from a random start, so nonces stay apart even if two clients use one
//! key by mistake. See [`Invitation`] for what does go wrong then.
//!
//! # Logging
//!
//! The network layer explains its decisions through the [`log`] crate: changes of path, role, MTU
//! and congestion at the `debug` level, and single packets at `trace`. No line holds a key or a
//! payload.

#![forbid(unsafe_code)]

pub mod backend;
mod datagram;
pub mod multipath;
mod socket;

pub use multipath::Delivery;
#[cfg(feature = "async")]
pub use socket::AsyncSocket;
pub use socket::{InvalidInvitation, Invitation, Socket, SocketOptions};

#[cfg(feature = "programs")]
mod client;
#[cfg(feature = "programs")]
mod connection;
#[cfg(feature = "programs")]
mod launcher;
#[cfg(feature = "programs")]
mod logger;
#[cfg(feature = "programs")]
mod login;
#[cfg(feature = "programs")]
#[doc(hidden)]
pub mod programs;
#[cfg(feature = "programs")]
mod resume;
#[cfg(feature = "programs")]
mod server;
#[cfg(feature = "programs")]
mod signals;
#[cfg(feature = "programs")]
mod state;
#[cfg(feature = "programs")]
mod stock;
#[cfg(feature = "programs")]
mod sync;
#[cfg(feature = "programs")]
mod terminal;
#[cfg(feature = "programs")]
mod text;

/// The programs' modules, for this repository's tests and benchmarks. Not an API.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    use clap::CommandFactory;

    /// The command lines of the three programs.
    pub fn commands() -> [clap::Command; 3] {
        [
            crate::launcher::Args::command(),
            crate::client::args::Args::command(),
            crate::server::Args::command(),
        ]
    }

    pub mod client {
        pub use crate::client::console::Console;
        pub use crate::client::session::*;
        pub use crate::client::{EscapeKey, InterfaceRules, Prediction, Settings};
    }
    pub mod control {
        pub use crate::server::control::*;
    }
    pub mod snapshot {
        pub use crate::state::snapshot::*;
    }
    pub mod login {
        pub use crate::login::*;
    }
    pub mod resume {
        pub use crate::resume::*;
    }
    pub mod server {
        pub use crate::server::lifecycle::*;
        pub use crate::server::session::*;
    }
    pub mod stock {
        pub use crate::stock::*;
    }
    pub mod terminal {
        pub use crate::terminal::*;
    }
}
