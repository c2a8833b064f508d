//! The backend trait and operating-system services of mpmosh.

mod address;
mod backend;
mod bytes;
mod clock;
mod cmsg;
pub mod datapath;
mod environment;
mod failure;
pub mod interfaces;
mod time;
pub mod udp;

pub use address::{Ecn, Family, InterfaceId, Lifetime, LocalAddress, Path};
pub use backend::{Backend, Event, Handle, MAX_DATAGRAM, Outgoing, Token};
pub use clock::now;
pub use environment::take_secret_variable;
pub use failure::SendFailure;
pub use time::Time;
