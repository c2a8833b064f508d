//! The send window, which keeps a sender from filling a slow link's queue.
//!
//! A newer state replaces an older one, so holding a frame back loses nothing, while a frame that
//! sits in a queue delays every echo behind it.

use std::time::Duration;

use log::debug;

/// A message over this many bytes is acknowledged at once. It is also the smallest window.
pub(super) const LARGE_MESSAGE: usize = 600;

const INITIAL_BYTES: usize = 4 << 10;
const MAX_BYTES: usize = 256 << 10;

/// The slowest link to allow for: 64 kbit/s.
const MAX_TIME_PER_BYTE: Duration = Duration::from_micros(125);
const MAX_TRANSFER_TIME: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Window {
    /// No further state leaves while this many bytes are unacknowledged.
    limit: usize,
    /// The time beyond a round trip that large messages have lately taken, divided by their size.
    time_per_byte: Duration,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            limit: INITIAL_BYTES,
            time_per_byte: MAX_TIME_PER_BYTE,
        }
    }
}

impl Window {
    pub(super) fn is_open(&self, in_flight: usize) -> bool {
        in_flight < self.limit
    }

    /// How long the link may need just to carry `bytes`, which the retry time-out must allow for.
    pub(super) fn transfer_time(&self, bytes: usize) -> Duration {
        (self.time_per_byte * bytes.saturating_sub(LARGE_MESSAGE) as u32).min(MAX_TRANSFER_TIME)
    }

    pub(super) fn time_per_byte(&self) -> Duration {
        self.time_per_byte
    }

    /// Call this when `acked` of the bytes in flight got through with no sign of a queue.
    pub(super) fn grow(&mut self, acked: usize, in_flight: usize) {
        // A window that is not being used has not been shown to be safe (RFC 7661).
        if in_flight * 2 >= self.limit {
            self.resize(self.limit + acked, "acknowledged with no sign of a queue");
        }
    }

    /// Halves the window. `cause` is for the log.
    pub(super) fn shrink(&mut self, cause: &str) {
        self.resize(self.limit / 2, cause);
    }

    /// Call this when `bytes` were acknowledged `delay` later than a round trip after they left.
    pub(super) fn record_transfer(&mut self, bytes: usize, delay: Duration) {
        if bytes > LARGE_MESSAGE {
            let sample = (delay / (bytes - LARGE_MESSAGE) as u32).min(MAX_TIME_PER_BYTE);
            self.time_per_byte = sample.max(self.time_per_byte / 2);
        }
    }

    fn resize(&mut self, limit: usize, cause: &str) {
        let limit = limit.clamp(LARGE_MESSAGE, MAX_BYTES);
        if limit != self.limit {
            debug!("send window {} -> {limit} bytes: {cause}", self.limit);
            self.limit = limit;
        }
    }
}
