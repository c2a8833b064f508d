//! What a link does to each packet. It does no I/O and reads no clock.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::nat::Nat;
use crate::packet::{End, Family, Packet};

/// Which way a packet travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the client.
    ToServer,
    /// From the server.
    ToClient,
}

/// The state of one direction of a link. The default is a perfect wire.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conditions {
    /// One-way delay.
    pub delay: Duration,
    /// The share of packets lost at random, from 0 to 1.
    pub loss: f64,
    /// Drops everything, with no ICMP and no link event.
    pub cut: bool,
    /// Drops UDP alone.
    pub udp_blocked: bool,
    /// Silently drops IP packets longer than this.
    pub max_len: Option<usize>,
    /// A bottleneck.
    pub rate: Option<Rate>,
}

/// A bottleneck and the queue in front of it.
#[derive(Clone, Copy, Debug)]
pub struct Rate {
    /// Counts whole IP packets.
    pub bits_per_second: u32,
    /// A packet that would wait longer than this is dropped.
    pub queue: Duration,
    /// An ECN-capable packet that waits longer than this is marked.
    pub mark_after: Option<Duration>,
}

/// A packet that entered a link.
#[derive(Clone, Copy, Debug)]
pub struct Record {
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
    /// Its length with the IP header.
    pub len: usize,
    /// Its source and destination ports, if it is UDP.
    pub udp_ports: Option<(u16, u16)>,
    /// What became of it.
    pub fate: Fate,
}

impl Record {
    /// The length of its payload, if it is UDP.
    pub fn udp_len(&self) -> Option<usize> {
        let headers = if self.family == Family::V4 { 28 } else { 48 };
        self.udp_ports.map(|_| self.len - headers)
    }

    /// Whether it is a client's data packet, going by its size: more than a bare probe, and less
    /// than one padded to find the MTU. True to life only while the user does nothing but type.
    pub fn is_client_data(&self) -> bool {
        self.direction == Direction::ToServer && matches!(self.udp_len(), Some(31..500))
    }
}

/// What became of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It got through.
    Delivered,
    /// It got through, marked "congestion experienced".
    Marked,
    /// Its source belongs to another link, or a NAT had no mapping for it.
    Filtered,
    /// The link's [`Conditions`] dropped it.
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

impl FromIterator<Record> for Traffic {
    fn from_iter<I: IntoIterator<Item = Record>>(records: I) -> Self {
        records
            .into_iter()
            .fold(Self::default(), |sum, record| Self {
                packets: sum.packets + 1,
                bytes: sum.bytes + record.len,
            })
    }
}

/// Both directions of a link, and the packets on their way.
pub(crate) struct Wire {
    /// Indexed by [`Direction`].
    pub lanes: [Lane; 2],
    pub records: Vec<Record>,
    /// By time of arrival, then order of entry.
    in_flight: BTreeMap<(Instant, usize), (Direction, Packet)>,
}

/// One direction of a link.
pub(crate) struct Lane {
    pub conditions: Conditions,
    pub random: fastrand::Rng,
    /// The NAT in front of this lane's sender.
    pub nat: Option<Nat>,
    /// Whether the sender may use an address as its source.
    admits: Box<dyn Fn(IpAddr) -> bool + Send>,
    busy_until: Option<Instant>,
}

impl Wire {
    pub fn new(lanes: [Lane; 2]) -> Self {
        Self {
            lanes,
            records: Vec::new(),
            in_flight: BTreeMap::new(),
        }
    }

    pub fn handle_packet(&mut self, now: Instant, direction: Direction, packet: Packet) {
        let record = Record {
            time: now,
            direction,
            family: packet.family(),
            source: packet.address(End::Source),
            destination: packet.address(End::Destination),
            len: packet.0.len(),
            udp_ports: packet.udp_ports(),
            fate: self.carry(now, direction, packet),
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

    fn carry(&mut self, now: Instant, direction: Direction, mut packet: Packet) -> Fate {
        let (lane, reverse) = match (direction, &mut self.lanes) {
            (Direction::ToServer, [lane, reverse]) | (Direction::ToClient, [reverse, lane]) => {
                (lane, reverse)
            }
        };
        if !(lane.admits)(packet.address(End::Source)) {
            return Fate::Filtered;
        }
        if let Some(nat) = &mut lane.nat {
            nat.outbound(&mut packet);
        }
        if reverse
            .nat
            .as_ref()
            .is_some_and(|nat| !nat.inbound(&mut packet))
        {
            return Fate::Filtered;
        }
        if lane.drops(&packet) {
            return Fate::Dropped;
        }
        let Some((sent, fate)) = lane.enqueue(now, &mut packet) else {
            return Fate::Dropped;
        };
        let arrival = sent + lane.conditions.delay;
        self.in_flight
            .insert((arrival, self.records.len()), (direction, packet));
        fate
    }
}

impl Lane {
    pub fn new(admits: impl Fn(IpAddr) -> bool + Send + 'static) -> Self {
        Self {
            conditions: Conditions::default(),
            random: fastrand::Rng::with_seed(0),
            nat: None,
            admits: Box::new(admits),
            busy_until: None,
        }
    }

    fn drops(&mut self, packet: &Packet) -> bool {
        let Conditions {
            loss,
            cut,
            udp_blocked,
            max_len,
            ..
        } = self.conditions;
        cut || (udp_blocked && packet.udp_ports().is_some())
            || max_len.is_some_and(|max| packet.0.len() > max)
            || (loss > 0.0 && self.random.f64() < loss)
    }

    /// When the packet has passed the bottleneck, or None if the queue is full.
    fn enqueue(&mut self, now: Instant, packet: &mut Packet) -> Option<(Instant, Fate)> {
        let Some(rate) = self.conditions.rate else {
            return Some((now, Fate::Delivered));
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
                Fate::Marked
            } else {
                Fate::Delivered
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

    fn wire(conditions: Conditions) -> Wire {
        Wire::new([(); 2].map(|()| Lane {
            conditions,
            ..Lane::new(|_| true)
        }))
    }

    #[test]
    fn a_bottleneck_spaces_marks_and_then_drops() {
        let ms = Duration::from_millis;
        let rate = Rate {
            bits_per_second: 80_000,
            queue: ms(25),
            mark_after: Some(ms(15)),
        };
        let mut wire = wire(Conditions {
            delay: ms(5),
            rate: Some(rate),
            ..Default::default()
        });
        let start = Instant::now();
        (0..4).for_each(|_| wire.handle_packet(start, Direction::ToServer, packet()));

        let fates: Vec<_> = wire.records.iter().map(|record| record.fate).collect();
        assert_eq!(
            fates,
            [
                Fate::Delivered,
                Fate::Delivered,
                Fate::Marked,
                Fate::Dropped
            ]
        );
        for (due, ecn, checksum) in [(15, 2, 0x50), (25, 2, 0x50), (35, 3, 0x4f)] {
            assert!(wire.poll_arrival(start + ms(due - 1)).is_none());
            let (_, Packet(bytes)) = wire.poll_arrival(start + ms(due)).unwrap();
            assert_eq!((bytes[1], bytes[11]), (ecn, checksum));
        }
        assert_eq!(wire.next_arrival(), None);
    }

    #[test]
    fn loss_takes_its_share() {
        let mut wire = wire(Conditions {
            loss: 0.29,
            ..Default::default()
        });
        (0..10_000).for_each(|_| wire.handle_packet(Instant::now(), Direction::ToClient, packet()));
        let lost = wire
            .records
            .iter()
            .filter(|record| record.fate == Fate::Dropped)
            .count();
        assert!((2750..3050).contains(&lost), "{lost}");
    }
}
