//! The wire of unmodified Mosh, behind the same traits as the multipath one.

mod channel;
mod client;
mod server;

pub use client::Client;
pub use server::Server;
