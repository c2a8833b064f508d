//! IPv4 address translation at either end of a link.

use std::net::{IpAddr, Ipv4Addr};

use crate::packet::{Family, Packet, Side};

const FIRST_PORT: u16 = 10_000;

/// Translates one private address to a public one.
pub(crate) struct Nat {
    private: Ipv4Addr,
    public: Ipv4Addr,
    /// None if every port is forwarded as it is.
    mappings: Option<Vec<Mapping>>,
    next_port: u16,
}

/// A public UDP port that is valid for one peer only, as in a symmetric NAT.
struct Mapping {
    private_port: u16,
    public_port: u16,
    peer: (IpAddr, u16),
}

impl Nat {
    /// A cloud provider's NAT, which forwards every port.
    pub fn forwarding(private: Ipv4Addr, public: Ipv4Addr) -> Self {
        Self {
            private,
            public,
            mappings: None,
            next_port: FIRST_PORT,
        }
    }

    /// A home router's NAT, which lets UDP in only as a reply.
    pub fn masquerading(private: Ipv4Addr, public: Ipv4Addr) -> Self {
        Self {
            mappings: Some(Vec::new()),
            ..Self::forwarding(private, public)
        }
    }

    /// Forgets every mapping, so that each flow gets a new port when it next sends.
    pub fn rebind(&mut self) {
        self.mappings.iter_mut().for_each(Vec::clear);
    }

    /// Translates the source of a packet that leaves the private side.
    pub fn outbound(&mut self, packet: &mut Packet) {
        if packet.address(Side::Source) != self.private {
            return;
        }
        packet.set_address(Side::Source, self.public);
        let (Some(mappings), Some((from, to))) = (&mut self.mappings, packet.udp_ports()) else {
            return;
        };
        let peer = (packet.address(Side::Destination), to);
        let known = mappings
            .iter()
            .find(|m| m.private_port == from && m.peer == peer);
        let port = known.map(|m| m.public_port).unwrap_or_else(|| {
            self.next_port += 1;
            mappings.push(Mapping {
                private_port: from,
                public_port: self.next_port,
                peer,
            });
            self.next_port
        });
        packet.set_port(Side::Source, port);
    }

    /// Translates the destination of an arriving packet. Returns false if the NAT drops it.
    pub fn inbound(&self, packet: &mut Packet) -> bool {
        if packet.address(Side::Destination) != self.public {
            return packet.family() == Family::V6;
        }
        packet.set_address(Side::Destination, self.private);
        let (Some(mappings), Some((from, to))) = (&self.mappings, packet.udp_ports()) else {
            return true;
        };
        let peer = (packet.address(Side::Source), from);
        let mapping = mappings
            .iter()
            .find(|m| m.public_port == to && m.peer == peer);
        mapping
            .inspect(|m| packet.set_port(Side::Destination, m.private_port))
            .is_some()
    }
}
