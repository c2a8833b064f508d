//! The bodies of the fuzz targets. Each takes any bytes, and panics if it finds a fault.
//!
//! `tests/simulator/fuzz.rs` runs them too, on the files in `inputs` and on seeded mutations.

mod control;
mod emulator;
mod handshake;
mod keeper;
mod login;
mod network;
mod requests;
mod resumption;
mod script;
mod session;
mod wire;

pub use self::control::control;
pub use self::emulator::{emulator, snapshot};
pub use self::keeper::keeper;
pub use self::login::login;
pub use self::resumption::{handshake, reopen};
pub use self::session::{fragments, instructions};
pub use self::wire::{addresses, multipath, stock};
