//! Decides whether latency is high enough to show predictions, and to underline them. The
//! thresholds are Mosh's.

use std::time::Duration;

use crate::datagram::Time;
use crate::sync::frame_interval;

/// Thresholds on the frame interval, with hysteresis. A state is entered above `enter`, and left at
/// or below `leave`.
struct Thresholds {
    enter: Duration,
    leave: Duration,
}

/// On a slow link, predictions are shown.
const SLOW: Thresholds = Thresholds {
    enter: Duration::from_millis(30),
    leave: Duration::from_millis(20),
};
/// On a very slow link, they are also underlined.
const VERY_SLOW: Thresholds = Thresholds {
    enter: Duration::from_millis(80),
    leave: Duration::from_millis(50),
};

/// A key that waits this long for its echo makes the link count as slow, whatever its round-trip
/// time.
const STALL: Duration = Duration::from_millis(250);
/// A key that waits this long for its echo makes the link count as very slow.
const OUTAGE: Duration = Duration::from_secs(5);

/// How many timely echoes it takes to recover from a stall. An outage takes twice as many.
const STALL_PENALTY: u8 = 10;
/// Echoes closer together than this count as one towards recovery.
const RECOVERY_STEP: Duration = Duration::from_millis(150);

#[derive(Default)]
pub struct LatencyMonitor {
    slow: bool,
    very_slow: bool,
    /// How many more timely echoes it takes to recover from the last stall or outage.
    penalty: u8,
    /// The earliest time at which another echo counts towards recovery.
    next_recovery: Time,
}

impl LatencyMonitor {
    /// Whether the user would notice the wait for an echo.
    pub fn is_noticeable(&self) -> bool {
        self.slow || self.penalty > 0
    }

    /// Whether predictions stay unconfirmed for so long that they should be underlined.
    pub fn needs_underline(&self) -> bool {
        self.very_slow
    }

    /// Updates the state from the smoothed round-trip time, and from how long the oldest pending
    /// key has been `waiting`.
    pub fn observe(&mut self, srtt: Option<Duration>, waiting: Option<Duration>) {
        if waiting >= Some(OUTAGE) {
            self.penalty = 2 * STALL_PENALTY;
        } else if waiting >= Some(STALL) {
            self.penalty = self.penalty.max(STALL_PENALTY);
        }
        if let Some(interval) = srtt.map(frame_interval) {
            // While keys are pending, stay slow, so that visible predictions do not vanish when the
            // link improves.
            self.slow =
                interval > SLOW.enter || self.slow && (interval > SLOW.leave || waiting.is_some());
            self.very_slow =
                interval > VERY_SLOW.enter || self.very_slow && interval > VERY_SLOW.leave;
        }
        self.very_slow |= self.penalty > STALL_PENALTY;
    }

    /// Records that a key was echoed as predicted, `delay` after it was typed.
    pub fn on_echo(&mut self, now: Time, delay: Duration) {
        if delay < STALL && now >= self.next_recovery {
            self.penalty = self.penalty.saturating_sub(1);
            self.next_recovery = now + RECOVERY_STEP;
        }
    }

    /// When a key typed at `typed` will next cross a waiting threshold, if it is still not echoed.
    pub fn next_change(now: Time, typed: Time) -> Option<Time> {
        [typed + STALL, typed + OUTAGE]
            .into_iter()
            .find(|&time| time > now)
    }
}
