//! Reads a fuzzer's bytes as a series of choices.

use std::time::Duration;

/// Any bytes are a valid script. Past its end, it reads as zeros.
pub struct Script<'a>(pub &'a [u8]);

impl<'a> Script<'a> {
    /// The kind of the next step, below `count`, or `None` at the end of the script.
    pub fn step(&mut self, count: u8) -> Option<u8> {
        Some(self.0.split_off_first()? % count)
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        from[usize::from(self.byte()) % from.len()]
    }

    /// Mostly small, and otherwise close to a power of two, where the edge cases are.
    pub fn number(&mut self) -> u64 {
        match self.byte() {
            small @ ..128 => (small % 8).into(),
            medium @ ..224 => (medium - 128).into(),
            edge => {
                let power = 1u64.checked_shl((self.byte() % 65).into()).unwrap_or(0);
                power.wrapping_add((edge % 4).into()).wrapping_sub(2)
            }
        }
    }

    /// Mostly a few bytes, and at most 1024.
    pub fn bytes(&mut self) -> &'a [u8] {
        let len = match usize::from(self.byte()) {
            short @ ..248 => short % 62,
            long => (long - 247) * 128,
        };
        let (bytes, rest) = self.0.split_at(len.min(self.0.len()));
        self.0 = rest;
        bytes
    }

    pub fn text(&mut self) -> String {
        String::from_utf8_lossy(self.bytes()).into()
    }

    /// A time to let pass: mostly short, and at most just over the 65.536 s after which packet
    /// timestamps wrap.
    pub fn delay(&mut self) -> Duration {
        Duration::from_micros(u64::from(self.byte()).pow(3) * 4)
    }
}
