//! The backend trait and operating-system services of mpmosh.
//!
//! Use it through `mpmosh::backend`. Items hidden from this documentation, such as ptys, processes
//! and accounts, are for mpmosh's own programs and backends only, and may change in any release.

#[doc(hidden)]
pub mod account;
mod address;
mod backend;
mod bytes;
mod clock;
mod cmsg;
#[doc(hidden)]
pub mod datapath;
#[doc(hidden)]
pub mod dual_stack;
mod environment;
mod failure;
pub mod interfaces;
#[doc(hidden)]
pub mod locale;
#[doc(hidden)]
pub mod process;
#[doc(hidden)]
pub mod pty;
mod time;
pub mod udp;
#[doc(hidden)]
pub mod unix;
#[doc(hidden)]
pub mod user_socket;
#[doc(hidden)]
pub mod utmp;
#[doc(hidden)]
pub mod watchdog;

pub use address::{Ecn, Family, InterfaceId, Lifetime, LocalAddress, Path};
pub use backend::{Backend, Event, Handle, MAX_DATAGRAM, Outgoing, Token};
pub use clock::now;
#[doc(hidden)]
pub use environment::take_secret_variable;
#[doc(hidden)]
pub use failure::{SendFailure, is_interruption};
pub use time::Time;
