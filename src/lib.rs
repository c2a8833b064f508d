//! Authenticated datagrams over every network path at once, and the remote shell built on them.

#![forbid(unsafe_code)]

pub mod backend;
pub mod multipath;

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
mod terminal;

/// The programs' modules, for this repository's tests and benchmarks. Not an API.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub mod terminal {
        pub use crate::terminal::*;
    }
}
