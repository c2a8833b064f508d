//! A client's settings. The stock wire uses only `max_ack_delay` and `system_route`.

use std::time::Duration;

use super::{Family, SessionId};

/// The settings of a [`Client`](crate::multipath::Client).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientConfig {
    /// How to probe and choose flows.
    pub scheduler: Scheduler,
    /// The ID that the server was given, if its port is shared.
    pub session: Option<SessionId>,
    /// The longest time for which the server's application delays its answer to a payload.
    pub max_ack_delay: Duration,
    /// Whether the system may choose the route when no [`Source`](super::Source) works. Turn this
    /// off if leaving an interface out of the sources must keep traffic off it.
    pub system_route: bool,
    /// The only IP version to use.
    pub family: Option<Family>,
}

impl Default for ClientConfig {
    fn default() -> Self {
        Self {
            scheduler: Scheduler::default(),
            session: None,
            max_ack_delay: Duration::from_millis(100),
            system_route: true,
            family: None,
        }
    }
}

/// How a client probes and chooses among its flows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheduler {
    /// Sends urgent data on two flows, so that losing either costs no stall. Flows are pinned to
    /// their interfaces, and probed often only while data moves.
    #[default]
    Adaptive,
    /// Exactly the scheme of Boutier and Chroboczek's paper: all data takes the flow with the
    /// lowest smoothed round-trip time plus idle time.
    Paper,
}
