//! Mosh's 16-bit timestamps, and the round-trip samples that their echoes give.

use std::time::Duration;

use super::Time;

/// On the wire, "no timestamp".
const NONE: u16 = u16::MAX;

/// A timestamp that has waited this long is no longer echoed.
const MAX_HOLD: Duration = Duration::from_secs(1);

/// Samples from here up come from a stopped process or a wrapped clock, not from the network.
const MAX_SAMPLE_MS: u16 = 5000;

/// Far enough that no echo from just before a shift makes a valid sample after it.
const SHIFT_MS: u16 = 4 * MAX_SAMPLE_MS;

/// The two timestamp fields of a header, in milliseconds modulo 65536.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamps {
    pub(crate) sent: Option<u16>,
    pub(crate) reply: Option<u16>,
}

impl Stamps {
    pub(crate) fn from_bytes([a, b, c, d]: [u8; 4]) -> Self {
        let field = |bytes| Some(u16::from_be_bytes(bytes)).filter(|&value| value != NONE);
        Self {
            sent: field([a, b]),
            reply: field([c, d]),
        }
    }

    pub(crate) fn to_bytes(self) -> [u8; 4] {
        let field = |value: Option<u16>| match value {
            Some(NONE) => [0; 2],
            value => value.unwrap_or(NONE).to_be_bytes(),
        };
        let ([a, b], [c, d]) = (field(self.sent), field(self.reply));
        [a, b, c, d]
    }
}

/// One end's side of the timestamp exchange on one flow.
#[derive(Debug, Default)]
pub(crate) struct Stamper {
    offset_ms: u16,
    /// The peer's latest timestamp and when it came, until it is echoed.
    held: Option<(u16, Time)>,
}

impl Stamper {
    /// The fields for a packet that leaves now.
    pub(crate) fn stamp(&mut self, now: Time) -> Stamps {
        let reply = self.held.take().and_then(|(stamp, came)| {
            let held = now - came;
            (held < MAX_HOLD).then(|| stamp.wrapping_add(wrapping_ms(held)))
        });
        Stamps {
            sent: Some(self.clock(now)),
            reply,
        }
    }

    /// Takes the fields of an in-order packet, and returns the round trip that they measure.
    pub(crate) fn receive(&mut self, now: Time, stamps: Stamps) -> Option<Duration> {
        self.held = stamps.sent.map(|stamp| (stamp, now));
        // Three roundings to whole milliseconds can put a very short round trip at -1.
        let sample = self.clock(now).wrapping_sub(stamps.reply?).wrapping_add(1);
        (sample <= MAX_SAMPLE_MS).then(|| Duration::from_millis(sample.saturating_sub(1).into()))
    }

    /// Shifts our clock, so that the next sample proves that the peer heard a later packet.
    pub(crate) fn disown_earlier_stamps(&mut self) {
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
    fn exchange(start: u64, hold: u64, between: impl FnOnce(&mut Stamper)) -> Option<Duration> {
        let (mut ours, mut theirs) = (Stamper::default(), Stamper::default());
        let wire = |stamps: Stamps| Stamps::from_bytes(stamps.to_bytes());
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
    fn a_disowned_stamp_gives_no_sample() {
        assert_eq!(exchange(0, 10, Stamper::disown_earlier_stamps), None);
    }

    #[test]
    fn a_stamp_is_echoed_once() {
        let mut stamper = Stamper::default();
        stamper.receive(
            at(0),
            Stamps {
                sent: Some(9),
                reply: None,
            },
        );
        assert_eq!(stamper.stamp(at(2)).reply, Some(11));
        assert_eq!(stamper.stamp(at(2)).reply, None);
    }

    #[test]
    fn a_real_stamp_never_reads_as_none() {
        assert_eq!(
            Stamper::default().stamp(at(65_535)).to_bytes(),
            [0, 0, 0xff, 0xff]
        );
    }
}
