//! A token bucket on the inflated size of a peer's messages. It bounds the work that the peer can
//! cause, since a few datagrams can inflate to megabytes.

use std::time::Duration;

use super::Malformed;
use super::instruction::{Instruction, MAX_MESSAGE, inflate};
use crate::datagram::Time;

/// The bucket holds [`MAX_MESSAGE`] bytes, and refills from empty in this time.
const PERIOD: Duration = Duration::from_secs(1);

/// What even an empty message costs.
const MIN_COST_BYTES: usize = 1 << 10;

#[derive(Debug, Default)]
pub(super) struct RateLimiter {
    /// When the bucket will be full again.
    refilled_at: Time,
}

impl RateLimiter {
    /// Decodes `message`, unless the peer is over its rate. The peer then retries, as for a loss.
    pub(super) fn decode(&mut self, now: Time, message: &[u8]) -> Result<Instruction, Malformed> {
        if self.refilled_at - now >= PERIOD {
            return Err(Malformed::TooFast);
        }
        let plain = inflate(message);
        let inflated = plain.as_ref().map_or(MAX_MESSAGE, Vec::len);
        let share = inflated.max(MIN_COST_BYTES) as f64 / MAX_MESSAGE as f64;
        self.refilled_at = self.refilled_at.max(now) + PERIOD.mul_f64(share);
        Instruction::parse(&plain?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of `message` are looked at in ten seconds, of one sent every 100 µs.
    fn taken(message: &[u8]) -> usize {
        let mut limiter = RateLimiter::default();
        let times = (0..100_000).map(|step| Time::ZERO + Duration::from_micros(100) * step);
        times
            .filter(|&now| limiter.decode(now, message) != Err(Malformed::TooFast))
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
