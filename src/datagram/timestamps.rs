//! Mosh's 16-bit timestamps, and the round-trip samples that their echoes give.

use std::time::Duration;

use super::Time;

/// The value that means "no timestamp" on the wire. A real timestamp of this value is sent as 0.
const NO_TIMESTAMP: u16 = u16::MAX;

/// A timestamp that has waited this long is no longer echoed.
const MAX_ECHO_DELAY: Duration = Duration::from_secs(1);

/// Samples of this size or more come from a stopped process or a wrapped clock, and are ignored.
const MAX_SAMPLE_MS: u16 = 5000;

/// How far [`TimestampEcho::invalidate_earlier_timestamps`] moves the clock. The echo of a recent
/// timestamp then gives a sample above [`MAX_SAMPLE_MS`].
const SHIFT_MS: u16 = 4 * MAX_SAMPLE_MS;

/// The two timestamp fields of a header, in milliseconds modulo 65536.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Timestamps {
    /// The sender's clock.
    pub(crate) sent: Option<u16>,
    /// The echo of the last timestamp that the sender received, plus the time for which it held it.
    pub(crate) reply: Option<u16>,
}

impl Timestamps {
    pub(crate) fn from_bytes([a, b, c, d]: [u8; 4]) -> Self {
        let field = |bytes| Some(u16::from_be_bytes(bytes)).filter(|&value| value != NO_TIMESTAMP);
        Self {
            sent: field([a, b]),
            reply: field([c, d]),
        }
    }

    pub(crate) fn to_bytes(self) -> [u8; 4] {
        let field = |value: Option<u16>| match value {
            Some(NO_TIMESTAMP) => [0; 2],
            value => value.unwrap_or(NO_TIMESTAMP).to_be_bytes(),
        };
        let ([a, b], [c, d]) = (field(self.sent), field(self.reply));
        [a, b, c, d]
    }
}

/// One end's side of the timestamp exchange on one flow.
#[derive(Debug, Default)]
pub(crate) struct TimestampEcho {
    offset_ms: u16,
    /// The peer's latest timestamp and when it came, until it is echoed.
    pending_echo: Option<(u16, Time)>,
}

impl TimestampEcho {
    /// The fields for a packet that leaves now.
    pub(crate) fn stamp(&mut self, now: Time) -> Timestamps {
        let reply = self.pending_echo.take().and_then(|(stamp, received_at)| {
            // Adding the delay keeps it out of the peer's round-trip sample.
            let delay = now - received_at;
            (delay < MAX_ECHO_DELAY).then(|| stamp.wrapping_add(wrapping_ms(delay)))
        });
        Timestamps {
            sent: Some(self.clock(now)),
            reply,
        }
    }

    /// Takes the fields of an in-order packet, and returns the round trip that they measure.
    pub(crate) fn receive(&mut self, now: Time, timestamps: Timestamps) -> Option<Duration> {
        self.pending_echo = timestamps.sent.map(|stamp| (stamp, now));
        // Three roundings to whole milliseconds can make a very short round trip -1 ms, which
        // counts as 0.
        let sample = self
            .clock(now)
            .wrapping_sub(timestamps.reply?)
            .wrapping_add(1);
        (sample <= MAX_SAMPLE_MS).then(|| Duration::from_millis(sample.saturating_sub(1).into()))
    }

    /// Shifts our clock, so that only the echo of a packet sent from now on gives a sample. That
    /// sample then shows that the peer receives at its current address.
    pub(crate) fn invalidate_earlier_timestamps(&mut self) {
        self.offset_ms = self.offset_ms.wrapping_add(SHIFT_MS);
    }

    fn clock(&self, now: Time) -> u16 {
        wrapping_ms(now - Time::ZERO).wrapping_add(self.offset_ms)
    }
}

fn wrapping_ms(duration: Duration) -> u16 {
    duration.as_millis() as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ms: u64) -> Time {
        Time::ZERO + Duration::from_millis(ms)
    }

    /// A packet leaves at `start`, takes 15 ms each way, and its stamp is held for `hold` ms.
    fn exchange(
        start: u64,
        hold: u64,
        between: impl FnOnce(&mut TimestampEcho),
    ) -> Option<Duration> {
        let (mut ours, mut theirs) = (TimestampEcho::default(), TimestampEcho::default());
        let wire = |timestamps: Timestamps| Timestamps::from_bytes(timestamps.to_bytes());
        theirs.receive(at(7), wire(ours.stamp(at(start))));
        between(&mut ours);
        ours.receive(at(start + 30 + hold), wire(theirs.stamp(at(7 + hold))))
    }

    #[test]
    fn a_sample_leaves_out_the_time_held_also_across_the_wrap() {
        for start in [0, 65_500, 65_534, 1 << 40] {
            assert_eq!(
                exchange(start, 400, |_| {}),
                Some(Duration::from_millis(30))
            );
        }
    }

    #[test]
    fn a_stamp_held_for_a_second_is_not_echoed() {
        assert_eq!(exchange(0, 1000, |_| {}), None);
    }

    #[test]
    fn an_invalidated_timestamp_gives_no_sample() {
        assert_eq!(
            exchange(0, 10, TimestampEcho::invalidate_earlier_timestamps),
            None
        );
    }

    #[test]
    fn a_stamp_is_echoed_once() {
        let mut timestamp_echo = TimestampEcho::default();
        timestamp_echo.receive(
            at(0),
            Timestamps {
                sent: Some(9),
                reply: None,
            },
        );
        assert_eq!(timestamp_echo.stamp(at(2)).reply, Some(11));
        assert_eq!(timestamp_echo.stamp(at(2)).reply, None);
    }

    #[test]
    fn a_real_stamp_never_reads_as_none() {
        assert_eq!(
            TimestampEcho::default().stamp(at(65_535)).to_bytes(),
            [0, 0, 0xff, 0xff]
        );
    }
}
