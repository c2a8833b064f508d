//! The state of a flow, as the network layer reports it to its user.

use std::time::Duration;

use super::Path;

/// A flow's number on the wire. The client reuses it when the flow's addresses are gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowId(pub u16);

/// What a flow is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It carries all data.
    Primary,
    /// It carries copies of urgent data, and retries.
    Spare,
    /// It carries probes only.
    Standby,
}

/// Whether a flow works, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Health {
    /// It answers.
    Up,
    /// It has missed an answer or two, and still carries data.
    Suspect,
    /// It is new, and its first answer is not yet overdue.
    Untried,
    /// It used to answer, and has stopped.
    Down,
    /// It has never answered.
    Silent,
}

/// A flow's state at one moment.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PathStats {
    /// Its number.
    pub flow: FlowId,
    /// Its addresses.
    pub path: Path,
    /// What it is used for.
    pub role: Role,
    /// Whether it works. A server does not probe, so it knows only `Untried` and `Up`.
    pub health: Health,
    /// Its smoothed round-trip time, once measured.
    pub srtt: Option<Duration>,
    /// The share of recent datagrams that it lost in its worse direction, from 0 to 1.
    pub loss: f32,
    /// UDP payload bytes sent on it.
    pub bytes_sent: u64,
    /// UDP payload bytes received on it.
    pub bytes_received: u64,
}

impl PathStats {
    /// The state of a flow that has carried nothing.
    pub(crate) fn new(flow: FlowId, path: Path) -> Self {
        Self {
            flow,
            path,
            role: Role::Standby,
            health: Health::Untried,
            srtt: None,
            loss: 0.0,
            bytes_sent: 0,
            bytes_received: 0,
        }
    }
}
