//! The wire protocol of unmodified Mosh, behind the same traits as the multipath one.

mod client;
mod packet_layer;
mod server;

pub use client::Client;
pub use server::Server;
