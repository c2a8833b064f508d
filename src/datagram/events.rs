//! The events by which a client reports changes to its flows.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use super::logging::DisplayPath;
use super::pairing::Tier;
use super::{FlowId, Health, Path, PathStats, Role, Time};

/// When this many events are queued, a new one drops the oldest.
const MAX_EVENTS: usize = 256;

/// Something that happened to a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PathEvent {
    /// When it happened.
    pub time: Time,
    /// The flow's number.
    pub flow: FlowId,
    /// The flow's addresses.
    pub path: Path,
    /// What happened.
    pub change: Change,
}

/// The kinds of [`PathEvent`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// The flow was made.
    Added,
    /// The flow was given up, usually because one of its addresses is gone.
    Removed,
    /// An answer arrived or timed out, which updated these estimates.
    #[non_exhaustive]
    Measured {
        /// The smoothed round-trip time.
        srtt: Duration,
        /// The paper's `idle_time`: for how long the flow counts as unresponsive.
        idle: Duration,
    },
    /// The flow's health changed to this.
    Health(Health),
    /// The flow's role changed to this.
    Role(Role),
}

/// What led a client to change a flow. It appears only in the log.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Cause {
    /// The local addresses or the server's have changed, or have been given for the first time.
    AddressChange,
    Answer(FlowId),
    Timeout(FlowId),
    SendError(FlowId),
    /// The connection starts again, with a new server process.
    #[cfg(feature = "programs")]
    Restart,
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AddressChange => write!(f, "a change of addresses"),
            #[cfg(feature = "programs")]
            Self::Restart => write!(f, "a restart of the server"),
            Self::Answer(flow) => write!(f, "an answer on flow {}", flow.0),
            Self::Timeout(flow) => write!(f, "a time-out on flow {}", flow.0),
            Self::SendError(flow) => write!(f, "a send error on flow {}", flow.0),
        }
    }
}

/// Events that wait to be collected.
#[derive(Debug, Default)]
pub(crate) struct PathEventQueue(VecDeque<PathEvent>);

impl PathEventQueue {
    pub(crate) fn push(&mut self, time: Time, flow: FlowId, path: Path, change: Change) {
        if self.0.len() == MAX_EVENTS {
            self.0.pop_front();
        }
        self.0.push_back(PathEvent {
            time,
            flow,
            path,
            change,
        });
    }

    /// Queues a change to the flow that `stats` and `tier` describe, and logs it with its cause.
    pub(crate) fn push_and_log(
        &mut self,
        time: Time,
        stats: &PathStats,
        tier: Tier,
        change: Change,
        cause: Cause,
    ) {
        self.push(time, stats.flow, stats.path, change);
        log::debug!("{}", describe(stats, tier, change, cause));
    }

    pub(crate) fn pop(&mut self) -> Option<PathEvent> {
        self.0.pop_front()
    }
}

/// The log line for a change. It ends with what a scheduler compares flows by.
fn describe(stats: &PathStats, tier: Tier, change: Change, cause: Cause) -> String {
    let word = |value: &dyn fmt::Debug| format!("{value:?}").to_lowercase();
    let what = match change {
        Change::Added => "added".into(),
        Change::Removed => "removed".into(),
        Change::Measured { .. } => "measured".into(),
        Change::Health(health) => format!("now {}", word(&health)),
        Change::Role(role) => format!("now {}", word(&role)),
    };
    let tier = match tier {
        Tier::Preferred => "preferred",
        Tier::Backup => "backup",
        Tier::SystemRoute => "system route",
    };
    let srtt = stats
        .srtt
        .map_or("unknown".into(), |srtt| format!("{} ms", srtt.as_millis()));
    format!(
        "flow {}: {what}, after {cause} ({}, {tier}, {}, srtt {srtt}, loss {:.0}%)",
        stats.flow.0,
        DisplayPath(stats.path),
        word(&stats.health),
        stats.loss * 100.0,
    )
}
