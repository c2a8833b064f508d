//! The sans-IO network layer: authenticated datagrams over many paths at once.
//!
//! It implements "User-space Multipath UDP in Mosh" by Matthieu Boutier and Juliusz Chroboczek.
//! A *flow* is one pair of a client address and a server address. The [`Client`] builds the flows,
//! probes them and decides which to use; the [`Server`] follows. Both are driven through
//! [`Endpoint`], and neither reads a clock nor touches a socket.
//!
//! Payloads may be lost or reordered, but none is forged or delivered twice.
//!
//! [`Socket`](crate::Socket) does the driving for you. [`backend`](crate::backend) has the parts
//! for a loop of your own: a clock, sockets that report paths, and the host's addresses.
//!
//! ```
//! use mpmosh::multipath::*;
//!
//! let address = "127.0.0.1:60001".parse()?;
//! let (mut server, key) = Server::new(None);
//! let mut client = Client::new(key, &[address], ClientConfig::default());
//!
//! let now = Time::ZERO;
//! client.send(now, b"hello", Delivery::Urgent)?;
//!
//! let from_client = Path::to("127.0.0.1:50000".parse()?);
//! let mut buffer = [0; MAX_DATAGRAM];
//! let mut received = Vec::new();
//! while let Some(transmit) = client.poll_transmit(now, &mut buffer) {
//!     let datagram = &mut buffer[..transmit.len];
//!     if let Some(payload) = server.handle_datagram(now, from_client, transmit.ecn, datagram)? {
//!         received.push(payload.to_vec());
//!     }
//! }
//! assert_eq!(received, [b"hello"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub(crate) mod addresses;
mod client;
mod connection;
pub(crate) mod endpoint;
mod flow;
mod gathering;
mod key;
mod loss;
mod mtu;
pub(crate) mod packet;
pub(crate) mod pairing;
pub(crate) mod ports;
mod probing;
pub(crate) mod replay;
mod roles;
pub(crate) mod rtt;
mod scheduler;
mod server;
pub(crate) mod stats;
pub(crate) mod timestamps;

pub use client::{Client, ClientConfig};
pub use endpoint::{
    ClientEndpoint, Conditions, Delivery, Endpoint, Rejected, SendError, ServerEndpoint, Transmit,
};
pub use key::{InvalidKey, InvalidSessionId, Key, SessionId};
pub use mpmosh_sys::{Ecn, Family, InterfaceId, Lifetime, LocalAddress, MAX_DATAGRAM, Path, Time};
pub use pairing::{Source, Usage};
pub use ports::Port;
pub use scheduler::Scheduler;
pub use server::Server;
pub use stats::{Change, FlowId, Health, PathEvent, PathStats, Role};
