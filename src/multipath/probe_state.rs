//! The state of a flow's probes and answers, from which its health follows.

use std::time::Duration;

use super::{Health, Time};
use crate::datagram::pairing::Tier;

/// After this many probes in a row go unanswered, a flow is down rather than unlucky.
const DOWN_AFTER_MISSES: u32 = 3;

/// The idle time doubles with each miss; this only keeps it from overflowing.
const MAX_IDLE_TIME: Duration = Duration::from_secs(3600);

/// The least idle time of a flow that the system refuses to send on.
const SEND_ERROR_IDLE_TIME: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct ProbeState {
    pub(super) tier: Tier,
    /// When the last probe was sent. `None` makes one due at once.
    pub(super) last_probe: Option<Time>,
    /// When the probe in flight was sent: the one that has neither been answered nor timed out.
    pub(super) in_flight_since: Option<Time>,
    /// Since when an answer has been expected, because data was sent on this flow or arrived on
    /// another.
    pub(super) awaiting_answer_since: Option<Time>,
    pub(super) last_answer: Option<Time>,
    /// Probes lost since the last answer.
    pub(super) misses: u32,
    /// The paper's `idle_time`: the sum of the RTOs of the probes lost since the last answer.
    pub(super) idle_time: Duration,
}

impl ProbeState {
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
    pub(super) fn is_usable(&self) -> bool {
        self.health() <= Health::Suspect
    }

    /// Call when a probe is queued.
    pub(super) fn on_probe(&mut self, now: Time) {
        self.last_probe = Some(now);
        self.in_flight_since = Some(now);
    }

    /// Call when a packet echoes one of our timestamps, which shows that both directions work.
    pub(super) fn on_answer(&mut self, now: Time) {
        *self = Self {
            tier: self.tier,
            last_probe: self.last_probe,
            last_answer: Some(now),
            ..Self::default()
        };
    }

    /// Call when the probe in flight times out. The idle time grows by exactly `rto`, however late
    /// the timer ran, since that delay is not the flow's fault.
    pub(super) fn on_timeout(&mut self, rto: Duration) {
        self.in_flight_since = None;
        self.misses = self.misses.saturating_add(1);
        self.idle_time = (self.idle_time + rto).min(MAX_IDLE_TIME);
    }

    /// Call when the system refuses to send on this path. The flow is down without waiting for
    /// time-outs.
    pub(super) fn on_send_error(&mut self) {
        self.misses = self.misses.max(DOWN_AFTER_MISSES);
        self.idle_time = self.idle_time.max(SEND_ERROR_IDLE_TIME);
    }

    /// Makes a probe due at once.
    pub(super) fn request_probe(&mut self) {
        self.last_probe = None;
    }
}
