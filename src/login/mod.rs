//! How the two ends agree on a wire inside the ssh login; `docs/login.md` is the specification.
//!
//! The launcher passes an [`Offer`] as the server's `-@` argument, which a stock server discards.
//! Our server picks a [`Wire`] with [`agree`] and reports it with [`announce`]. The launcher reads
//! the report, among whatever else the login prints, with [`read_reply`].

mod backlog_size;
mod identity;
mod port_range;
mod reply;
mod terms;

pub use backlog_size::BacklogSize;
pub use identity::{Identity, SESSION_VARIABLE, SessionName, Wanted};
pub use port_range::PortRange;
pub use reply::{Reply, announce, read_reply};
pub use terms::{Capability, Offer, Terms, Wire, agree};

/// What a login runs. Under this name, `mpmosh` too is the server.
pub const SERVER_NAME: &str = "mpmosh-server";
