//! Sizes the slices in which data that can wait joins the states, so that it delays no echo.

use std::time::Duration;

use super::Urgency;
use super::window::{LARGE, Window};
use crate::multipath::Time;

/// A slice takes the link about this long, within these bounds on its compressed size.
const LINK_TIME: Duration = Duration::from_millis(10);
const MIN_BYTES: usize = 1000;
const MAX_BYTES: usize = 16 << 10;

/// This soon after a key another is likely, so slices are only a trickle.
const TYPING_PAUSE: Duration = Duration::from_millis(300);
const TRICKLE_BYTES: usize = 200;

/// The largest slice before compression.
pub(super) const MAX_SLICE: usize = 64 << 10;

#[derive(Debug)]
pub(super) struct Slicer {
    typing_until: Time,
    /// How many times smaller the last large diff became.
    compression: usize,
}

impl Default for Slicer {
    fn default() -> Self {
        Self {
            typing_until: Time::ZERO,
            compression: 3,
        }
    }
}

impl Slicer {
    /// The bytes of diff to allow in a state that is about to be taken.
    pub(super) fn allowance(&mut self, now: Time, urgency: Urgency, window: &Window) -> usize {
        if urgency == Urgency::Immediate {
            self.typing_until = now + TYPING_PAUSE;
        }
        let compressed = match urgency {
            Urgency::Immediate | Urgency::Soon => 0,
            Urgency::Paced if now < self.typing_until => TRICKLE_BYTES,
            Urgency::Paced => window.capacity(LINK_TIME).clamp(MIN_BYTES, MAX_BYTES),
        };
        (compressed * self.compression).min(MAX_SLICE)
    }

    /// A diff of `plain` bytes made a message of `compressed` bytes.
    pub(super) fn record(&mut self, plain: usize, compressed: usize) {
        if plain > LARGE {
            self.compression = (plain / compressed).max(1);
        }
    }
}
