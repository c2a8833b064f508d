//! Links between one client and one server, on virtual time.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use fastrand::Rng;
use mpmosh::multipath::*;

pub const SERVER_PORT: u16 = 60001;

pub const fn ms(ms: u64) -> Duration {
    Duration::from_millis(ms)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// One direction of a link.
#[derive(Clone, Debug, Default)]
pub struct HalfLink {
    pub delay: Duration,
    /// Each packet takes up to this much longer, so packets overtake each other.
    pub jitter: Duration,
    /// The probability that a packet is lost.
    pub loss: f64,
    /// The probability that a packet arrives twice.
    pub duplication: f64,
    /// Whether every packet is dropped.
    pub cut: bool,
    /// IP packets of more bytes than this are dropped, with no ICMP error.
    pub mtu: Option<usize>,
    /// The bottleneck rate. Packets wait for it in an unbounded queue.
    pub bits_per_second: Option<u64>,
    /// Packets that queue for longer get an ECN congestion mark.
    pub mark_after: Option<Duration>,
    /// When the bottleneck will have sent all that is queued.
    busy_until: Time,
}

/// One of the client's interfaces, and the route from there to the server.
#[derive(Clone, Debug)]
pub struct Link {
    /// From the client to the server.
    pub up: HalfLink,
    pub down: HalfLink,
    /// The client's addresses. With none, the interface is down.
    pub addresses: Vec<IpAddr>,
    /// The server's addresses that can be reached over this link.
    pub reachable: Vec<IpAddr>,
    pub usage: Usage,
    /// What a NAT adds to the client's port. Changing it breaks the old mapping.
    pub nat_port_offset: u16,
}

impl Link {
    pub fn new(round_trip: Duration, addresses: &[&str], reachable: &[&str]) -> Self {
        let parse = |ips: &[&str]| ips.iter().map(|ip| ip.parse().unwrap()).collect();
        let half = HalfLink {
            delay: round_trip / 2,
            ..HalfLink::default()
        };
        Self {
            up: half.clone(),
            down: half,
            addresses: parse(addresses),
            reachable: parse(reachable),
            usage: Usage::Preferred,
            nat_port_offset: 0,
        }
    }

    pub fn both_ways(&mut self, change: impl Fn(&mut HalfLink)) {
        change(&mut self.up);
        change(&mut self.down);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Up,
    Down,
}

/// A datagram on its way. `path` is as its receiver will see it.
#[derive(Clone, Debug)]
pub struct Packet {
    pub direction: Direction,
    pub path: Path,
    pub ecn: Ecn,
    pub bytes: Vec<u8>,
}

/// A packet that entered a link.
#[derive(Clone, Debug)]
pub struct SentPacket {
    pub time: Time,
    pub link: usize,
    pub ip_len: usize,
    pub packet: Packet,
}

pub struct Network {
    pub links: Vec<Link>,
    /// Whether a source address picks its interface. If not, the first link that is up gets all
    /// packets that are not pinned, as on a laptop.
    pub routes_by_source: bool,
    /// Every packet so far, including those that were dropped.
    pub sent: Vec<SentPacket>,
    /// Every port that the client has sent from.
    ports: Vec<Port>,
    /// The oldest port on which the client still listens.
    pub oldest_port: Port,
    /// By arrival time, and then by the value that `packets` had when each was added.
    in_flight: BTreeMap<(Time, u64), Packet>,
    packets: u64,
    rng: Rng,
}

impl Network {
    pub fn new(links: Vec<Link>, seed: u64) -> Self {
        Self {
            links,
            routes_by_source: true,
            sent: Vec::new(),
            ports: Vec::new(),
            oldest_port: Port::FIRST,
            in_flight: BTreeMap::new(),
            packets: 0,
            rng: Rng::with_seed(seed),
        }
    }

    pub fn sources(&self) -> Vec<Source> {
        let of_link = |(index, link): (usize, &Link)| {
            let source = |&ip: &IpAddr| {
                let prefix_len = if ip.is_ipv4() { 28 } else { 64 };
                let name = format!("link{index}");
                let mut address = LocalAddress::new(ip, prefix_len, interface(index), name);
                address.default_route = Some(index as u32);
                Source::new(address, link.usage)
            };
            link.addresses.iter().map(source).collect::<Vec<_>>()
        };
        self.links.iter().enumerate().flat_map(of_link).collect()
    }

    pub fn server_addresses(&self) -> Vec<SocketAddr> {
        let ips = self.links.iter().flat_map(|link| &link.reachable);
        ips.map(|&ip| SocketAddr::new(ip, SERVER_PORT)).collect()
    }

    /// Sends from the client. Returns false if the client has no route for the packet.
    pub fn send_up(&mut self, now: Time, transmit: Transmit, bytes: &[u8]) -> bool {
        let Path {
            local,
            interface: pinned,
            remote,
        } = transmit.path;
        let in_family = |ip: &&IpAddr| ip.is_ipv4() == remote.is_ipv4();
        let route = self.links.iter().enumerate().find_map(|(index, link)| {
            let own = *link.addresses.iter().find(in_family)?;
            let chosen = match pinned {
                Some(pinned) => pinned == interface(index),
                None if local.is_unspecified() || !self.routes_by_source => true,
                None => link.addresses.contains(&local),
            };
            chosen.then_some((index, if local.is_unspecified() { own } else { local }))
        });
        let Some((index, source)) = route else {
            return false;
        };

        if !self.ports.contains(&transmit.port) {
            self.ports.push(transmit.port);
        }
        let link = &self.links[index];
        let port = self
            .ports
            .iter()
            .position(|&port| port == transmit.port)
            .unwrap() as u16;
        let from = SocketAddr::new(source, 1 + port + link.nat_port_offset);
        let path = Path {
            local: remote.ip(),
            interface: None,
            remote: from,
        };
        let routable = link.addresses.contains(&source) && link.reachable.contains(&remote.ip());
        let packet = Packet {
            direction: Direction::Up,
            path,
            ecn: transmit.ecn,
            bytes: bytes.into(),
        };
        self.transmit(now, index, packet, routable);
        true
    }

    /// Sends from the server.
    pub fn send_down(&mut self, now: Time, transmit: Transmit, bytes: &[u8]) {
        let Path { local, remote, .. } = transmit.path;
        let has_address = |link: &Link| link.addresses.contains(&remote.ip());
        let Some(index) = self.links.iter().position(has_address) else {
            return;
        };
        let port = remote
            .port()
            .checked_sub(1 + self.links[index].nat_port_offset);
        let port = port.and_then(|port| self.ports.get(usize::from(port)));
        let listening = port.is_some_and(|&port| port >= self.oldest_port);
        let path = Path {
            local: remote.ip(),
            interface: Some(interface(index)),
            remote: SocketAddr::new(local, SERVER_PORT),
        };
        let packet = Packet {
            direction: Direction::Down,
            path,
            ecn: transmit.ecn,
            bytes: bytes.into(),
        };
        self.transmit(now, index, packet, listening);
    }

    pub fn deliver_at(&mut self, time: Time, packet: Packet) {
        self.packets += 1;
        self.in_flight.insert((time, self.packets), packet);
    }

    pub fn next_arrival(&self) -> Option<Time> {
        Some(self.in_flight.first_key_value()?.0.0)
    }

    pub fn receive(&mut self, now: Time) -> Option<Packet> {
        let first = self.in_flight.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }

    /// The IP bytes that entered any link from `since` on.
    pub fn bytes_since(&self, since: Time) -> usize {
        self.sent
            .iter()
            .filter(|sent| sent.time >= since)
            .map(|sent| sent.ip_len)
            .sum()
    }

    /// Records `packet`, applies the link's impairments, and schedules its arrival.
    fn transmit(&mut self, now: Time, link: usize, mut packet: Packet, deliverable: bool) {
        let ip_len = packet.bytes.len() + if packet.path.local.is_ipv4() { 28 } else { 48 };
        self.sent.push(SentPacket {
            time: now,
            link,
            ip_len,
            packet: packet.clone(),
        });
        let half = match packet.direction {
            Direction::Up => &mut self.links[link].up,
            Direction::Down => &mut self.links[link].down,
        };
        let too_big = half.mtu.is_some_and(|mtu| ip_len > mtu);
        if !deliverable || half.cut || too_big || self.rng.f64() < half.loss {
            return;
        }

        let queued = half.busy_until - now;
        if packet.ecn == Ecn::Capable && half.mark_after.is_some_and(|limit| queued > limit) {
            packet.ecn = Ecn::Congested;
        }
        let serialization_secs = half
            .bits_per_second
            .map_or(0.0, |rate| ip_len as f64 * 8.0 / rate as f64);
        half.busy_until = now + queued + Duration::from_secs_f64(serialization_secs);
        let (arrival, jitter) = (half.busy_until + half.delay, half.jitter);
        for _ in 0..=u8::from(self.rng.f64() < half.duplication) {
            let extra = jitter.mul_f64(self.rng.f64());
            self.deliver_at(arrival + extra, packet.clone());
        }
    }
}

fn interface(link: usize) -> InterfaceId {
    InterfaceId((link as u32 + 1).try_into().unwrap())
}

/// A fast and a slow link, each to its own server address.
pub fn two_links() -> Vec<Link> {
    vec![
        Link::new(ms(20), &["10.0.1.2"], &["198.51.100.1"]),
        Link::new(ms(60), &["10.0.2.2"], &["203.0.113.1"]),
    ]
}

/// Like [`two_links`], with the slow link in the other family.
pub fn two_families() -> Vec<Link> {
    vec![
        Link::new(ms(20), &["10.0.1.2"], &["198.51.100.1"]),
        Link::new(ms(60), &["2001:db8:2::2"], &["2001:db8::1"]),
    ]
}

/// A fast and a slow link, both dual-stack, to the same server addresses.
pub fn dual_stack() -> Vec<Link> {
    let server = ["198.51.100.1", "2001:db8::1"];
    vec![
        Link::new(ms(20), &["10.0.1.2", "2001:db8:1::2"], &server),
        Link::new(ms(60), &["10.0.2.2", "2001:db8:2::2"], &server),
    ]
}
