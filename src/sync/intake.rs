//! Bounds the work that a peer can cause, since a few datagrams can inflate to megabytes.

use std::time::Duration;

use super::Malformed;
use super::instruction::{Instruction, MAX_MESSAGE, inflate};
use crate::multipath::Time;

/// A peer may send what inflates to [`MAX_MESSAGE`] in each such period, and save up as much.
const PERIOD: Duration = Duration::from_secs(1);

/// What even an empty message counts for.
const MIN_BYTES: usize = 1 << 10;

#[derive(Debug, Default)]
pub(super) struct Intake {
    /// When all that the peer has sent will have been paid off.
    clear_at: Time,
}

impl Intake {
    /// Decodes `message`, unless the peer is over its rate. A refusal is as good as a loss.
    pub(super) fn decode(&mut self, now: Time, message: &[u8]) -> Result<Instruction, Malformed> {
        if self.clear_at - now >= PERIOD {
            return Err(Malformed::TooFast);
        }
        let plain = inflate(message);
        let inflated = plain.as_ref().map_or(MAX_MESSAGE, Vec::len);
        let share = inflated.max(MIN_BYTES) as f64 / MAX_MESSAGE as f64;
        self.clear_at = self.clear_at.max(now) + PERIOD.mul_f64(share);
        Instruction::parse(&plain?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of `message` are looked at in ten seconds, of one sent every 100 µs.
    fn taken(message: &[u8]) -> usize {
        let mut intake = Intake::default();
        let times = (0..100_000).map(|step| Time::ZERO + Duration::from_micros(100) * step);
        times
            .filter(|&now| intake.decode(now, message) != Err(Malformed::TooFast))
            .count()
    }

    #[test]
    fn a_peer_gets_4_mib_a_second_however_it_spends_them() {
        let message = |len| {
            let diff = vec![0; len];
            let instruction = Instruction {
                diff,
                ..Instruction::default()
            };
            instruction.encode()
        };
        assert_eq!(taken(&message(1 << 20)), 44);
        assert_eq!(taken(&message(2 * MAX_MESSAGE)), 11);
        assert_eq!(taken(&message(0)).div_ceil(4096), 11);
    }
}
