//! Whether the link is slow enough to show predictions, and to mark them. The limits are Mosh's.

use std::time::Duration;

use crate::multipath::Time;
use crate::sync::frame_interval;

/// Frame intervals above the first turn a state on, and those up to the second turn it off.
const SLOW: (Duration, Duration) = (Duration::from_millis(30), Duration::from_millis(20));
const VERY_SLOW: (Duration, Duration) = (Duration::from_millis(80), Duration::from_millis(50));

/// A key that waits this long makes a link count as slow, whatever its round trip.
const GLITCH: Duration = Duration::from_millis(250);
/// And this long, as very slow.
const OUTAGE: Duration = Duration::from_secs(5);

/// How many prompt echoes make up for a glitch. An outage takes twice as many.
const GLITCH_PENALTY: u8 = 10;
/// Echoes closer together than this count as one.
const RECOVERY_STEP: Duration = Duration::from_millis(150);

#[derive(Default)]
pub struct Lag {
    slow: bool,
    very_slow: bool,
    penalty: u8,
    next_recovery: Time,
}

impl Lag {
    /// Whether the user would notice the wait for an echo.
    pub fn is_felt(&self) -> bool {
        self.slow || self.penalty > 0
    }

    /// Whether a prediction stands for so long that the user should know it for one.
    pub fn is_long(&self) -> bool {
        self.very_slow
    }

    /// Takes the round-trip time, and how long the oldest pending key has been `waiting`.
    pub fn observe(&mut self, srtt: Option<Duration>, waiting: Option<Duration>) {
        if waiting >= Some(OUTAGE) {
            self.penalty = 2 * GLITCH_PENALTY;
        } else if waiting >= Some(GLITCH) {
            self.penalty = self.penalty.max(GLITCH_PENALTY);
        }
        if let Some(interval) = srtt.map(frame_interval) {
            // What is on show is not taken back because the link has improved.
            self.slow = interval > SLOW.0 || self.slow && (interval > SLOW.1 || waiting.is_some());
            self.very_slow = interval > VERY_SLOW.0 || self.very_slow && interval > VERY_SLOW.1;
        }
        self.very_slow |= self.penalty > GLITCH_PENALTY;
    }

    /// Takes the time that a correct echo took.
    pub fn on_echo(&mut self, now: Time, delay: Duration) {
        if delay < GLITCH && now >= self.next_recovery {
            self.penalty = self.penalty.saturating_sub(1);
            self.next_recovery = now + RECOVERY_STEP;
        }
    }

    /// When a key that was `typed` will have waited long enough to change something.
    pub fn next_change(now: Time, typed: Time) -> Option<Time> {
        [typed + GLITCH, typed + OUTAGE]
            .into_iter()
            .find(|&time| time > now)
    }
}
