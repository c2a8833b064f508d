//! How the two ends negotiate the wire protocol during the ssh login. `docs/login.md` is the
//! specification.
//!
//! The launcher passes an [`Offer`] as the server's `-@` argument, which a stock server discards.
//! `mpmosh-server` picks a [`Wire`] with [`agree`] and prints it with [`announce`]. The launcher
//! finds that reply in the login's output with [`read_reply`].

mod backlog_size;
mod identity;
mod port_range;
mod reply;
mod terms;

pub use backlog_size::BacklogSize;
pub use identity::{Identity, SESSION_VARIABLE, SessionName, SessionSelector};
pub use port_range::PortRange;
pub use reply::{LoginReply, announce, read_reply};
pub use terms::{Capability, Offer, Terms, Wire, agree};

/// The name of the server program. `mpmosh` acts as the server when it is run under this name.
pub const SERVER_NAME: &str = "mpmosh-server";
