//! What each end sent between a key and its echo.

use std::ops::Range;
use std::time::Instant;

use mpmosh_testbed::{DataPacket, Verdict};

/// The payloads of both directions.
#[derive(Debug)]
pub struct Exchange {
    pub to_server: Payloads,
    pub to_client: Payloads,
}

/// The payloads that one end sent in a span of time.
#[derive(Debug)]
pub struct Payloads {
    /// Each retry counts, and copies do not. It is worked out from the payload numbers, so it
    /// includes payloads that reached no link because the sender had no address or route.
    count: u64,
    packets: Vec<DataPacket>,
}

impl Payloads {
    /// Selects from `packets`, which are all those of one direction, by payload number.
    pub fn during(span: &Range<Instant>, mut packets: Vec<DataPacket>) -> Self {
        let sent_before = |time| {
            let last = packets.iter().rfind(|packet| packet.time < time);
            last.map_or(0, |packet| packet.number + 1)
        };
        let numbers = sent_before(span.start)..sent_before(span.end);
        packets.retain(|packet| numbers.contains(&packet.number));
        Self {
            count: numbers.end - numbers.start,
            packets,
        }
    }

    /// Whether any of them was sent on this link.
    pub fn took_link(&self, link: usize) -> bool {
        self.packets.iter().any(|packet| packet.link == link)
    }

    /// Whether a link dropped a copy of any of them.
    pub fn lost_a_copy(&self) -> bool {
        self.packets
            .iter()
            .any(|packet| packet.verdict == Verdict::Dropped)
    }
}

impl Exchange {
    /// Fails unless the key and its echo each got through at their first transmission.
    pub fn check_no_retry(&self) -> Result<(), String> {
        self.check_payloads_at_most(1)
    }

    /// Fails if either end sent more than `limit` payloads.
    pub fn check_payloads_at_most(&self, limit: u64) -> Result<(), String> {
        let counts = [self.to_server.count, self.to_client.count];
        assert!(!counts.contains(&0), "the records lack a payload: {self:?}");
        println!("payloads to the server and to the client: {counts:?}");
        if counts.iter().any(|&count| count > limit) {
            return Err(format!(
                "{counts:?} payloads, of which neither may exceed {limit}"
            ));
        }
        Ok(())
    }
}
