//! The sans-IO network layer: authenticated datagrams over many paths at once.
//!
//! It implements "User-space Multipath UDP in Mosh" by Matthieu Boutier and Juliusz Chroboczek.
//! A *flow* is one pair of a client address and a server address. The [`Client`] builds the flows,
//! probes them and decides which to use; the [`Server`] follows. Both are driven through
//! [`Endpoint`], and neither reads a clock nor touches a socket.
//!
//! Payloads may be lost or reordered, but none is forged or delivered twice. The keys renew
//! themselves every two minutes, unless the peer is too old for that or the client uses
//! [`Scheduler::Paper`].
//!
//! [`Socket`](crate::Socket) drives an endpoint for you. [`backend`](crate::backend) has the parts
//! for a loop of your own: a clock, sockets that report paths, and the host's addresses.
//!
//! Both ends explain their decisions through the `log` crate, at the `debug` level.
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

mod address_list;
mod client;
mod flow;
mod flow_set;
mod known_addresses;
mod loss;
mod mtu;
mod packet;
mod probe_state;
mod ratchet;
mod roles;
mod scheduler;
mod server;

pub use client::Client;
#[cfg(feature = "programs")]
pub(crate) use ratchet::Rekeying;
pub use server::Server;

pub use crate::datagram::{
    Change, ClientConfig, ClientEndpoint, Conditions, Delivery, Ecn, Endpoint, Family, FlowId,
    Health, InterfaceId, InvalidKey, InvalidSessionId, Key, Lifetime, LocalAddress, MAX_DATAGRAM,
    Path, PathEvent, PathStats, Port, Rejected, Role, Scheduler, SendError, ServerEndpoint,
    SessionId, Source, Time, Transmit, Usage,
};
