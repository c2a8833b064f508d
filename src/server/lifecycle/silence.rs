//! How long a session has gone without its client, across hosts.

use std::time::Duration;

use crate::datagram::Time;

/// At `known_at`, the client had been silent for `so_far`. The two are kept apart because the
/// silence may be longer than this machine's clock has run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientSilence {
    known_at: Time,
    so_far: Duration,
}

impl ClientSilence {
    /// A silence that has lasted for `so_far` by `now`.
    pub fn new(now: Time, so_far: Duration) -> Self {
        Self {
            known_at: now,
            so_far,
        }
    }

    /// A silence that starts at `now`.
    pub fn since(now: Time) -> Self {
        Self::new(now, Duration::ZERO)
    }

    /// Its length at `now`.
    pub fn at(self, now: Time) -> Duration {
        self.so_far.saturating_add(now - self.known_at)
    }

    /// When its length reaches `limit`.
    pub fn reaches(self, limit: Duration) -> Time {
        self.known_at + limit.saturating_sub(self.so_far)
    }
}
