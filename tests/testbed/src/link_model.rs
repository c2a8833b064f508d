//! The sans-IO model of a link: it filters, translates, drops, queues and delays each packet.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::nat::Nat;
use crate::packet::{Family, Packet, Side};

/// Which way a packet travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the client.
    ToServer,
    /// From the server.
    ToClient,
}

/// The delay and faults of one direction of a link. The default has no delay and drops nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Impairments {
    /// One-way delay.
    pub delay: Duration,
    /// The fraction of packets lost at random, from 0 to 1.
    pub loss: f64,
    /// Drops everything, with no ICMP and no link event.
    pub cut: bool,
    /// Drops UDP alone.
    pub udp_blocked: bool,
    /// Silently drops IP packets longer than this many bytes.
    pub max_len: Option<usize>,
    /// Limits the rate.
    pub bottleneck: Option<Bottleneck>,
}

/// A bottleneck and the queue in front of it.
#[derive(Clone, Copy, Debug)]
pub struct Bottleneck {
    /// The rate, with IP headers counted.
    pub bits_per_second: u32,
    /// A packet that would wait longer than this is dropped.
    pub queue: Duration,
    /// An ECN-capable packet that waits longer than this is marked.
    pub mark_after: Option<Duration>,
}

/// A packet that entered a link.
#[derive(Clone, Debug)]
pub struct PacketRecord {
    /// When it entered.
    pub time: Instant,
    /// Which way it went.
    pub direction: Direction,
    /// Its IP version.
    pub family: Family,
    /// Its source, as the sender wrote it.
    pub source: IpAddr,
    /// Its destination, as the sender wrote it.
    pub destination: IpAddr,
    /// Its length in bytes, with the IP header.
    pub len: usize,
    /// Its source and destination ports, if it is UDP.
    pub udp_ports: Option<(u16, u16)>,
    /// Its payload, if it is UDP.
    pub udp_payload: Option<Box<[u8]>>,
    /// What the link did with it.
    pub verdict: Verdict,
}

impl PacketRecord {
    /// The length of its payload, if it is UDP.
    pub fn udp_len(&self) -> Option<usize> {
        Some(self.udp_payload.as_ref()?.len())
    }

    /// Whether it is a client's data packet, going by its size: more than a bare probe, and less
    /// than one padded to find the MTU. Reliable only while the user does nothing but type.
    pub fn is_client_data(&self) -> bool {
        self.direction == Direction::ToServer && matches!(self.udp_len(), Some(31..500))
    }
}

/// What a link did with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It got through.
    Delivered,
    /// It got through, marked "congestion experienced".
    Marked,
    /// Its source belongs to another link, or a NAT had no mapping for it.
    Filtered,
    /// The link's [`Impairments`] dropped it.
    Dropped,
}

/// Totals over some packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// How many.
    pub packets: usize,
    /// Their lengths, with IP headers.
    pub bytes: usize,
}

impl FromIterator<PacketRecord> for Traffic {
    fn from_iter<I: IntoIterator<Item = PacketRecord>>(records: I) -> Self {
        records
            .into_iter()
            .fold(Self::default(), |sum, record| Self {
                packets: sum.packets + 1,
                bytes: sum.bytes + record.len,
            })
    }
}

/// Both directions of a link, and the packets on their way.
pub(crate) struct LinkModel {
    /// Indexed by [`Direction`].
    pub directions: [SimplexLink; 2],
    pub records: Vec<PacketRecord>,
    /// By time of arrival, then order of entry.
    in_flight: BTreeMap<(Instant, usize), (Direction, Packet)>,
}

/// One direction of a link.
pub(crate) struct SimplexLink {
    pub impairments: Impairments,
    pub random: fastrand::Rng,
    /// The NAT in front of this direction's sender.
    pub nat: Option<Nat>,
    /// Whether the sender may use an address as its source.
    allows_source: Box<dyn Fn(IpAddr) -> bool + Send>,
    /// When the bottleneck will have sent all that is queued.
    busy_until: Option<Instant>,
}

impl LinkModel {
    pub fn new(directions: [SimplexLink; 2]) -> Self {
        Self {
            directions,
            records: Vec::new(),
            in_flight: BTreeMap::new(),
        }
    }

    pub fn handle_packet(&mut self, now: Instant, direction: Direction, packet: Packet) {
        let record = PacketRecord {
            time: now,
            direction,
            family: packet.family(),
            source: packet.address(Side::Source),
            destination: packet.address(Side::Destination),
            len: packet.0.len(),
            udp_ports: packet.udp_ports(),
            udp_payload: packet.udp_payload().map(Box::from),
            verdict: self.forward(now, direction, packet),
        };
        self.records.push(record);
    }

    pub fn poll_arrival(&mut self, now: Instant) -> Option<(Direction, Packet)> {
        let first = self.in_flight.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        self.in_flight.keys().next().map(|&(time, _)| time)
    }

    /// Decides what happens to a packet, and schedules its arrival if it gets through.
    fn forward(&mut self, now: Instant, direction: Direction, mut packet: Packet) -> Verdict {
        let (simplex, reverse) = match (direction, &mut self.directions) {
            (Direction::ToServer, [simplex, reverse])
            | (Direction::ToClient, [reverse, simplex]) => (simplex, reverse),
        };
        if !(simplex.allows_source)(packet.address(Side::Source)) {
            return Verdict::Filtered;
        }
        if let Some(nat) = &mut simplex.nat {
            nat.outbound(&mut packet);
        }
        if reverse
            .nat
            .as_ref()
            .is_some_and(|nat| !nat.inbound(&mut packet))
        {
            return Verdict::Filtered;
        }
        if simplex.drops(&packet) {
            return Verdict::Dropped;
        }
        let Some((sent, verdict)) = simplex.enqueue(now, &mut packet) else {
            return Verdict::Dropped;
        };
        let arrival = sent + simplex.impairments.delay;
        self.in_flight
            .insert((arrival, self.records.len()), (direction, packet));
        verdict
    }
}

impl SimplexLink {
    pub fn new(allows_source: impl Fn(IpAddr) -> bool + Send + 'static) -> Self {
        Self {
            impairments: Impairments::default(),
            random: fastrand::Rng::with_seed(0),
            nat: None,
            allows_source: Box::new(allows_source),
            busy_until: None,
        }
    }

    fn drops(&mut self, packet: &Packet) -> bool {
        let Impairments {
            loss,
            cut,
            udp_blocked,
            max_len,
            ..
        } = self.impairments;
        cut || (udp_blocked && packet.udp_ports().is_some())
            || max_len.is_some_and(|max| packet.0.len() > max)
            || (loss > 0.0 && self.random.f64() < loss)
    }

    /// When the packet has passed the bottleneck, or None if the queue is full.
    fn enqueue(&mut self, now: Instant, packet: &mut Packet) -> Option<(Instant, Verdict)> {
        let Some(rate) = self.impairments.bottleneck else {
            return Some((now, Verdict::Delivered));
        };
        let wait = self
            .busy_until
            .map_or(Duration::ZERO, |t| t.saturating_duration_since(now));
        if wait > rate.queue {
            return None;
        }
        let marked = rate.mark_after.is_some_and(|limit| wait > limit) && packet.mark_congestion();
        let bits = 8 * packet.0.len() as u64;
        let sent = now + wait + Duration::from_secs(bits) / rate.bits_per_second;
        self.busy_until = Some(sent);
        Some((
            sent,
            if marked {
                Verdict::Marked
            } else {
                Verdict::Delivered
            },
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An IPv4 header with ECT(0) and a right checksum, padded to 100 bytes.
    fn packet() -> Packet {
        let mut bytes = vec![0x45, 2, 0, 100, 0, 0, 0, 0, 64, 17, 0x14, 0x50];
        bytes.extend([198, 51, 100, 2, 203, 0, 113, 1]);
        bytes.resize(100, 0);
        Packet(bytes)
    }

    fn model(impairments: Impairments) -> LinkModel {
        LinkModel::new([(); 2].map(|()| SimplexLink {
            impairments,
            ..SimplexLink::new(|_| true)
        }))
    }

    #[test]
    fn a_bottleneck_spaces_marks_and_then_drops() {
        let ms = Duration::from_millis;
        let rate = Bottleneck {
            bits_per_second: 80_000,
            queue: ms(25),
            mark_after: Some(ms(15)),
        };
        let mut model = model(Impairments {
            delay: ms(5),
            bottleneck: Some(rate),
            ..Default::default()
        });
        let start = Instant::now();
        (0..4).for_each(|_| model.handle_packet(start, Direction::ToServer, packet()));

        let verdicts: Vec<_> = model.records.iter().map(|record| record.verdict).collect();
        assert_eq!(
            verdicts,
            [
                Verdict::Delivered,
                Verdict::Delivered,
                Verdict::Marked,
                Verdict::Dropped
            ]
        );
        for (due, ecn, checksum) in [(15, 2, 0x50), (25, 2, 0x50), (35, 3, 0x4f)] {
            assert!(model.poll_arrival(start + ms(due - 1)).is_none());
            let (_, Packet(bytes)) = model.poll_arrival(start + ms(due)).unwrap();
            assert_eq!((bytes[1], bytes[11]), (ecn, checksum));
        }
        assert_eq!(model.next_arrival(), None);
    }

    #[test]
    fn random_loss_drops_the_given_fraction() {
        let mut model = model(Impairments {
            loss: 0.29,
            ..Default::default()
        });
        (0..10_000)
            .for_each(|_| model.handle_packet(Instant::now(), Direction::ToClient, packet()));
        let lost = model
            .records
            .iter()
            .filter(|record| record.verdict == Verdict::Dropped)
            .count();
        assert!((2750..3050).contains(&lost), "{lost}");
    }
}
