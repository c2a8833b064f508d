//! The events by which a client reports changes to its flows.

use std::collections::VecDeque;
use std::time::Duration;

use super::{FlowId, Health, Path, Role, Time};

/// Events beyond this many push out the oldest.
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
    /// An answer came, or failed to.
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

/// Events that wait to be collected.
#[derive(Debug, Default)]
pub(crate) struct Events(VecDeque<PathEvent>);

impl Events {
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

    pub(crate) fn pop(&mut self) -> Option<PathEvent> {
        self.0.pop_front()
    }
}
