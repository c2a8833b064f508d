//! One link between the client and the server: its addresses, its faults and its traffic.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use crate::link_model::{LinkModel, SimplexLink};
use crate::nat::Nat;
use crate::relay::Relay;
use crate::{Direction, Families, Family, Host, Impairments, PacketRecord, Traffic, kernel};

/// The host part of the server's, the client's and a NAT's public address in a link's subnets.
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

/// A link, which starts with no delay and no loss. Link `n` is `ethN` on both hosts.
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
        let model = LinkModel::new(
            [client, server].map(|net| SimplexLink::new(move |ip| net.contains(ip))),
        );
        let [client_tun, server_tun] = hosts.map(|host| {
            host.enter(|| kernel::open_tun(&format!("eth{index}")).expect("cannot open a TUN"))
        });
        let link = Self {
            index,
            families,
            client,
            server,
            relay: Relay::start(client_tun, server_tun, model),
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

    /// Changes the impairments of both directions. Packets already on their way are not affected.
    pub fn set(&self, change: impl Fn(&mut Impairments)) {
        self.relay
            .model()
            .directions
            .iter_mut()
            .for_each(|simplex| change(&mut simplex.impairments));
    }

    /// Changes the impairments of one direction.
    pub fn set_one_way(&self, direction: Direction, change: impl FnOnce(&mut Impairments)) {
        change(&mut self.relay.model().directions[direction as usize].impairments);
    }

    /// Sets the round-trip time, half of it each way.
    pub fn set_rtt_ms(&self, milliseconds: u64) {
        self.set(|faults| faults.delay = Duration::from_millis(milliseconds) / 2);
    }

    /// Drops everything from now on, silently.
    pub fn cut(&self) {
        self.set(|faults| faults.cut = true);
    }

    /// Undoes [`Link::cut`].
    pub fn restore(&self) {
        self.set(|faults| faults.cut = false);
    }

    /// Seeds the random losses. The same seed gives each link and direction a different sequence.
    pub fn seed(&self, seed: u32) {
        for (direction, simplex) in (0..).zip(&mut self.relay.model().directions) {
            simplex
                .random
                .seed(u64::from(seed) << 16 | u64::from(self.index) << 8 | direction);
        }
    }

    /// Puts the client's IPv4 address behind a symmetric NAT, which maps UDP ports per peer.
    pub fn add_client_nat(&self) {
        let nat = Nat::masquerading(
            self.client.v4_address(CLIENT),
            self.client.v4_address(PUBLIC),
        );
        self.relay.model().directions[Direction::ToServer as usize].nat = Some(nat);
    }

    /// Makes the client's NAT forget its mappings, so that each flow gets a new public port.
    pub fn rebind(&self) {
        let mut model = self.relay.model();
        let nat = model.directions[Direction::ToServer as usize].nat.as_mut();
        nat.expect("the link has no NAT").rebind();
    }

    pub(crate) fn add_server_nat(&self) {
        let nat = Nat::forwarding(
            self.server.v4_address(SERVER),
            self.server.v4_address(PUBLIC),
        );
        self.relay.model().directions[Direction::ToClient as usize].nat = Some(nat);
    }

    /// Every packet that entered the link at `start` or later, delivered or not.
    pub fn records_since(&self, start: Instant) -> Vec<PacketRecord> {
        let records = &self.relay.model().records;
        records[records.partition_point(|record| record.time < start)..].to_vec()
    }

    /// The totals of [`Link::records_since`].
    pub fn traffic_since(&self, start: Instant) -> Traffic {
        self.records_since(start).into_iter().collect()
    }
}
