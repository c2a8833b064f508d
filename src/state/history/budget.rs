//! How many bytes of history one state may carry, so that history delays no echo.

use std::time::Duration;

use crate::datagram::Time;
use crate::sync::{SendContext, Urgency};

/// A slice of history takes the link about this long, within these bounds on its compressed size.
const LINK_TIME: Duration = Duration::from_millis(10);
const MIN_COMPRESSED_BYTES: usize = 1000;
const MAX_COMPRESSED_BYTES: usize = 16 << 10;

/// This soon after an echo another key is likely, so slices are cut to this compressed size.
const TYPING_PAUSE: Duration = Duration::from_millis(300);
const COMPRESSED_BYTES_WHILE_TYPING: usize = 200;

/// The largest slice before compression.
const MAX_BYTES: usize = 64 << 10;

#[derive(Debug, Default)]
pub(super) struct Budget {
    typing_until: Time,
}

impl Budget {
    /// The bytes of lines, before compression, that the state taken in `context` may carry.
    pub(super) fn next(&mut self, context: &SendContext) -> usize {
        let compressed = match context.urgency {
            _ if context.is_final => return MAX_BYTES,
            Urgency::Immediate => {
                self.typing_until = context.now + TYPING_PAUSE;
                0
            }
            Urgency::Soon => 0,
            Urgency::Paced if context.now < self.typing_until => COMPRESSED_BYTES_WHILE_TYPING,
            Urgency::Paced => {
                let capacity = LINK_TIME.as_nanos() / context.time_per_byte.as_nanos().max(1);
                (capacity as usize).clamp(MIN_COMPRESSED_BYTES, MAX_COMPRESSED_BYTES)
            }
        };
        (compressed * context.compression_ratio).min(MAX_BYTES)
    }
}
