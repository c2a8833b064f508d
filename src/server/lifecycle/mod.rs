//! A session's life, from its login to the end of its shell, as a state machine without I/O.
//!
//! Two processes take part. The host runs [`Lifecycle`] for as long as it has the session. The
//! [`Keeper`] follows the host's orders, and has the session to itself while there is no host.
//! `docs/lifecycle.md` draws the whole.

mod backoff;
mod host;
mod keeper;
mod silence;

pub use self::backoff::ReopenFailure;
pub use self::host::{Effect, EndReason, Lifecycle, LifecycleEvent, SessionState, ShellStart};
pub use self::keeper::{Keeper, KeeperAction, KeeperResponse, KeeperState, Recovery};
pub use self::silence::ClientSilence;
