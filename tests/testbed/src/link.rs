//! One link between the client and the server: its addresses, its faults and its traffic.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use crate::nat::Nat;
use crate::relay::Relay;
use crate::wire::{Lane, Wire};
use crate::{Conditions, Direction, Families, Family, Host, Record, Traffic, kernel};

/// The last part of each address in a link's subnets.
pub(crate) const SERVER: u8 = 1;
pub(crate) const CLIENT: u8 = 2;
pub(crate) const PUBLIC: u8 = 14;

/// The addresses of one end of a link.
#[derive(Clone, Copy)]
pub(crate) struct Subnet {
    v4: Ipv4Addr,
    v6: Ipv6Addr,
}

impl Subnet {
    pub fn client(link: u8) -> Self {
        let v6 = Ipv6Addr::new(0x2001, 0xdb8, 0xc, link.into(), 0, 0, 0, 0);
        Self {
            v4: Ipv4Addr::new(198, 51, 100, 16 * link),
            v6,
        }
    }

    pub fn server(link: u8) -> Self {
        let v6 = Ipv6Addr::new(0x2001, 0xdb8, 0x5, link.into(), 0, 0, 0, 0);
        Self {
            v4: Ipv4Addr::new(203, 0, 113, 16 * link),
            v6,
        }
    }

    pub fn address(self, family: Family, host: u8) -> IpAddr {
        match family {
            Family::V4 => self.v4_address(host).into(),
            Family::V6 => Ipv6Addr::from_bits(self.v6.to_bits() + u128::from(host)).into(),
        }
    }

    /// An address with the subnet's length, as `ip` takes it.
    pub fn cidr(self, family: Family, host: u8) -> String {
        let length = if family == Family::V4 { 28 } else { 64 };
        format!("{}/{length}", self.address(family, host))
    }

    fn v4_address(self, host: u8) -> Ipv4Addr {
        Ipv4Addr::from_bits(self.v4.to_bits() + u32::from(host))
    }

    fn contains(self, address: IpAddr) -> bool {
        match address {
            IpAddr::V4(ip) => ip.to_bits() >> 4 == self.v4.to_bits() >> 4,
            IpAddr::V6(ip) => ip.to_bits() >> 64 == self.v6.to_bits() >> 64,
        }
    }
}

/// A link, which starts as a perfect wire. Link `n` is `ethN` on both hosts.
///
/// Like an ISP, it drops packets whose source is outside the sender's subnets on this link.
pub struct Link {
    index: u8,
    families: Families,
    pub(crate) client: Subnet,
    pub(crate) server: Subnet,
    relay: Relay,
}

impl Link {
    pub(crate) fn new(index: u8, families: Families, server: Subnet, hosts: [&Host; 2]) -> Self {
        let client = Subnet::client(index);
        let wire = Wire::new([client, server].map(|net| Lane::new(move |ip| net.contains(ip))));
        let [near, far] = hosts.map(|host| {
            host.enter(|| kernel::open_tun(&format!("eth{index}")).expect("cannot open a TUN"))
        });
        let link = Self {
            index,
            families,
            client,
            server,
            relay: Relay::start(near, far, wire),
        };
        link.seed(0);
        link
    }

    /// The name of its interface, on both hosts.
    pub fn interface(&self) -> String {
        format!("eth{}", self.index)
    }

    /// The IP versions that it carries.
    pub fn families(&self) -> Families {
        self.families
    }

    /// The client's address on this link.
    pub fn client_address(&self, family: Family) -> IpAddr {
        self.client.address(family, CLIENT)
    }

    /// The server's own address at the end of this link.
    pub fn server_address(&self, family: Family) -> IpAddr {
        self.server.address(family, SERVER)
    }

    /// Changes both directions. Packets already on their way are not affected.
    pub fn set(&self, change: impl Fn(&mut Conditions)) {
        self.relay
            .wire()
            .lanes
            .iter_mut()
            .for_each(|lane| change(&mut lane.conditions));
    }

    /// Changes one direction.
    pub fn set_one_way(&self, direction: Direction, change: impl FnOnce(&mut Conditions)) {
        change(&mut self.relay.wire().lanes[direction as usize].conditions);
    }

    /// Sets the round-trip time, half of it each way.
    pub fn set_rtt_ms(&self, milliseconds: u64) {
        self.set(|way| way.delay = Duration::from_millis(milliseconds) / 2);
    }

    /// Drops everything from now on, silently.
    pub fn cut(&self) {
        self.set(|way| way.cut = true);
    }

    /// Undoes [`Link::cut`].
    pub fn restore(&self) {
        self.set(|way| way.cut = false);
    }

    /// Picks the sequence of random losses. Each link and direction gets its own from one seed.
    pub fn seed(&self, seed: u32) {
        for (way, lane) in (0..).zip(&mut self.relay.wire().lanes) {
            lane.random
                .seed(u64::from(seed) << 16 | u64::from(self.index) << 8 | way);
        }
    }

    /// Puts the client's IPv4 address behind a NAT that lends UDP ports per peer.
    pub fn add_client_nat(&self) {
        let nat = Nat::masquerading(
            self.client.v4_address(CLIENT),
            self.client.v4_address(PUBLIC),
        );
        self.relay.wire().lanes[Direction::ToServer as usize].nat = Some(nat);
    }

    /// Makes the client's NAT forget its ports and lend new ones.
    pub fn rebind(&self) {
        let mut wire = self.relay.wire();
        let nat = wire.lanes[Direction::ToServer as usize].nat.as_mut();
        nat.expect("the link has no NAT").rebind();
    }

    pub(crate) fn add_server_nat(&self) {
        let nat = Nat::forwarding(
            self.server.v4_address(SERVER),
            self.server.v4_address(PUBLIC),
        );
        self.relay.wire().lanes[Direction::ToClient as usize].nat = Some(nat);
    }

    /// Every packet that entered the link at `start` or later, whatever became of it.
    pub fn records_since(&self, start: Instant) -> Vec<Record> {
        let records = &self.relay.wire().records;
        records[records.partition_point(|record| record.time < start)..].to_vec()
    }

    /// The totals of [`Link::records_since`].
    pub fn traffic_since(&self, start: Instant) -> Traffic {
        self.records_since(start).into_iter().collect()
    }
}
