//! The backend trait and operating-system services of mpmosh.

mod address;
mod backend;
mod environment;
mod failure;
mod time;

pub use address::{Ecn, Family, InterfaceId, Lifetime, LocalAddress, Path};
pub use backend::{Backend, Event, Handle, MAX_DATAGRAM, Outgoing, Token};
pub use environment::take_secret_variable;
pub use failure::SendFailure;
pub use time::Time;
