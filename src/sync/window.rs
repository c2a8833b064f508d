//! Keeps a sender from filling a slow link's queue.
//!
//! A newer state replaces an older one, so holding a frame back loses nothing, while a frame that
//! sits in a queue delays every echo behind it.

use std::time::Duration;

/// A message of this size is large: it is acknowledged at once, and alone fills a shrunk window.
pub(super) const LARGE: usize = 600;

const INITIAL: usize = 4 << 10;
const MAX: usize = 256 << 10;

/// The slowest link to allow for: 64 kbit/s.
const MAX_TIME_PER_BYTE: Duration = Duration::from_micros(125);
const MAX_TRANSFER_TIME: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Window {
    /// No further state leaves while this many bytes are unacknowledged.
    limit: usize,
    /// How much longer than a round trip large messages have lately taken, for their size.
    time_per_byte: Duration,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            limit: INITIAL,
            time_per_byte: MAX_TIME_PER_BYTE,
        }
    }
}

impl Window {
    pub(super) fn is_open(&self, in_flight: usize) -> bool {
        in_flight < self.limit
    }

    /// How long the link may need just to carry `bytes`. Until then they are not late.
    pub(super) fn transfer_time(&self, bytes: usize) -> Duration {
        (self.time_per_byte * bytes.saturating_sub(LARGE) as u32).min(MAX_TRANSFER_TIME)
    }

    /// How many bytes the link has lately carried in `time`.
    pub(super) fn capacity(&self, time: Duration) -> usize {
        (time.as_nanos() / self.time_per_byte.as_nanos().max(1)) as usize
    }

    /// `acked` of the bytes in flight got through with no sign of a queue.
    pub(super) fn grow(&mut self, acked: usize, in_flight: usize) {
        // A window that is not being used has not been shown to be safe.
        if in_flight * 2 >= self.limit {
            self.limit = (self.limit + acked).min(MAX);
        }
    }

    pub(super) fn shrink(&mut self) {
        self.limit = (self.limit / 2).max(LARGE);
    }

    /// `bytes` were acknowledged `delay` later than a round trip after they first left.
    pub(super) fn record_transfer(&mut self, bytes: usize, delay: Duration) {
        if bytes > LARGE {
            let sample = (delay / (bytes - LARGE) as u32).min(MAX_TIME_PER_BYTE);
            self.time_per_byte = sample.max(self.time_per_byte / 2);
        }
    }
}
