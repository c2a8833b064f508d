//! Authenticated datagrams over every network path at once, and the remote shell built on them.

#![forbid(unsafe_code)]

pub mod backend;
pub mod multipath;
mod socket;

#[cfg(feature = "programs")]
mod client;
#[cfg(feature = "programs")]
mod launcher;
#[cfg(feature = "programs")]
mod login;
#[cfg(feature = "programs")]
#[doc(hidden)]
pub mod programs;
#[cfg(feature = "programs")]
mod server;
#[cfg(feature = "programs")]
mod state;
#[cfg(feature = "programs")]
mod stock;
#[cfg(feature = "programs")]
mod sync;
#[cfg(feature = "programs")]
mod terminal;

/// The programs' modules, for this repository's tests and benchmarks. Not an API.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub mod client {
        pub use crate::client::session::*;
    }
    pub mod login {
        pub use crate::login::*;
    }
    pub mod server {
        pub use crate::server::session::*;
    }
    pub mod terminal {
        pub use crate::terminal::*;
    }
}
