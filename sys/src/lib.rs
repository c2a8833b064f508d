//! The backend trait and operating-system services of mpmosh.

pub mod account;
mod address;
mod backend;
mod bytes;
mod clock;
mod cmsg;
pub mod datapath;
mod environment;
mod failure;
pub mod interfaces;
pub mod locale;
pub mod process;
pub mod pty;
mod time;
pub mod udp;
pub mod unix;
pub mod utmp;

pub use address::{Ecn, Family, InterfaceId, Lifetime, LocalAddress, Path};
pub use backend::{Backend, Event, Handle, MAX_DATAGRAM, Outgoing, Token};
pub use clock::now;
pub use environment::take_secret_variable;
pub use failure::SendFailure;
pub use time::Time;
