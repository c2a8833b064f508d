//! What both wires are built from: the multipath one and stock Mosh's.
//!
//! This module holds the [`Endpoint`] contract that they implement, and the parts that they share.
//! It depends on neither. Its public items are exported by [`multipath`](crate::multipath).

pub(crate) mod addresses;
pub(crate) mod cipher;
mod config;
mod endpoint;
pub(crate) mod events;
mod key;
pub(crate) mod logging;
pub(crate) mod pairing;
pub(crate) mod ports;
pub(crate) mod replay;
pub(crate) mod rtt;
mod stack;
mod stats;
pub(crate) mod timestamps;

pub use config::{ClientConfig, Scheduler};
pub(crate) use endpoint::Sealed;
pub use endpoint::{
    ClientEndpoint, Conditions, Delivery, Endpoint, Rejected, SendError, ServerEndpoint, Transmit,
};
pub use events::{Change, PathEvent};
pub(crate) use key::random_bytes;
pub use key::{InvalidKey, InvalidSessionId, Key, SessionId};
pub use mpmosh_sys::{Ecn, Family, InterfaceId, Lifetime, LocalAddress, MAX_DATAGRAM, Path, Time};
pub use pairing::{Source, Usage};
pub use ports::Port;
pub use stats::{FlowId, Health, PathStats, Role};
