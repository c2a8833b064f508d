//! The record of a flow's probes and answers, from which a scheduler judges it.

use std::time::Duration;

use super::{Health, Time};
use crate::datagram::pairing::Tier;

/// After this many probes in a row go unanswered, a flow is down rather than unlucky.
const DOWN_AFTER_MISSES: u32 = 3;

/// The idle time doubles with each miss; this only keeps it from overflowing.
const MAX_IDLE_TIME: Duration = Duration::from_secs(3600);

/// The least idle time of a flow that the system refuses to send on.
const REFUSED_IDLE_TIME: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Probing {
    pub(super) tier: Tier,
    /// `None` makes a probe due at once.
    pub(super) last_probe: Option<Time>,
    /// When the probe was sent that is neither answered nor given up.
    pub(super) outstanding: Option<Time>,
    /// When data went out, or came by another flow, with no answer on this one since.
    pub(super) owing_since: Option<Time>,
    pub(super) last_answer: Option<Time>,
    /// Probes lost since the last answer.
    pub(super) misses: u32,
    /// The paper's `idle_time`.
    pub(super) idle_time: Duration,
}

impl Probing {
    pub(super) fn health(&self) -> Health {
        match (self.last_answer, self.misses) {
            (None, 0) => Health::Untried,
            (None, _) => Health::Silent,
            (Some(_), 0) => Health::Up,
            (Some(_), 1..DOWN_AFTER_MISSES) => Health::Suspect,
            (Some(_), _) => Health::Down,
        }
    }

    /// Whether the flow can be expected to carry data.
    pub(super) fn works(&self) -> bool {
        self.health() <= Health::Suspect
    }

    pub(super) fn on_probe(&mut self, now: Time) {
        self.last_probe = Some(now);
        self.outstanding = Some(now);
    }

    /// Any packet that echoes one of our timestamps is an answer: it proves both directions.
    pub(super) fn on_answer(&mut self, now: Time) {
        *self = Self {
            tier: self.tier,
            last_probe: self.last_probe,
            last_answer: Some(now),
            ..Self::default()
        };
    }

    /// Adds one RTO however late the loss is noticed, since that delay is not the flow's doing.
    pub(super) fn on_miss(&mut self, rto: Duration) {
        self.outstanding = None;
        self.misses = self.misses.saturating_add(1);
        self.idle_time = (self.idle_time + rto).min(MAX_IDLE_TIME);
    }

    /// The system will not send on this path, so there is no need to wait for misses.
    pub(super) fn on_refusal(&mut self) {
        self.misses = self.misses.max(DOWN_AFTER_MISSES);
        self.idle_time = self.idle_time.max(REFUSED_IDLE_TIME);
    }

    /// Makes a probe due at once.
    pub(super) fn hurry(&mut self) {
        self.last_probe = None;
    }
}
