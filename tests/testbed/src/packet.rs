//! Reading and rewriting the IP, UDP and TCP header fields that a link needs.

use std::net::{IpAddr, Ipv4Addr};

const TCP: u8 = 6;
const UDP: u8 = 17;
const UDP_HEADER_LEN: usize = 8;
/// The offset of the checksum in an IPv4 header.
const V4_CHECKSUM: usize = 10;

/// An IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

/// Selects a packet's source or destination, for its address or port.
#[derive(Clone, Copy)]
pub(crate) enum Side {
    Source = 0,
    Destination = 1,
}

/// A packet read from a TUN device, which the kernel made and is therefore well formed.
pub(crate) struct Packet(pub Vec<u8>);

impl Packet {
    pub fn family(&self) -> Family {
        if self.0[0] >> 4 == 4 {
            Family::V4
        } else {
            Family::V6
        }
    }

    pub fn address(&self, side: Side) -> IpAddr {
        match self.family() {
            Family::V4 => self.field::<4>(12 + 4 * side as usize).into(),
            Family::V6 => self.field::<16>(8 + 16 * side as usize).into(),
        }
    }

    /// The source and destination ports, if this is UDP.
    pub fn udp_ports(&self) -> Option<(u16, u16)> {
        let (protocol, at) = self.transport()?;
        (protocol == UDP).then(|| (self.word(at), self.word(at + 2)))
    }

    /// The payload, if this is UDP.
    pub fn udp_payload(&self) -> Option<&[u8]> {
        let (protocol, at) = self.transport()?;
        (protocol == UDP).then(|| &self.0[at + UDP_HEADER_LEN..])
    }

    /// Marks "congestion experienced", if the sender declared that it understands ECN.
    pub fn mark_congestion(&mut self) -> bool {
        let ecn = if self.family() == Family::V4 {
            0x03
        } else {
            0x30
        };
        let first = self.word(0);
        if first & ecn == 0 {
            return false;
        }
        let checksum = (self.family() == Family::V4).then_some(V4_CHECKSUM);
        self.replace(0, first | ecn, &[checksum]);
        true
    }

    /// Rewrites an address of an IPv4 packet.
    pub fn set_address(&mut self, side: Side, address: Ipv4Addr) {
        let checksums = [Some(V4_CHECKSUM), self.transport_checksum()];
        let (at, bits) = (12 + 4 * side as usize, address.to_bits());
        self.replace(at, (bits >> 16) as u16, &checksums);
        self.replace(at + 2, bits as u16, &checksums);
    }

    pub fn set_port(&mut self, side: Side, port: u16) {
        if let Some((_, at)) = self.transport() {
            self.replace(at + 2 * side as usize, port, &[self.transport_checksum()]);
        }
    }

    /// The protocol and the offset of its header, which an IPv4 fragment past the first lacks.
    fn transport(&self) -> Option<(u8, usize)> {
        match self.family() {
            Family::V4 if self.word(6) & 0x1fff != 0 => None,
            Family::V4 => Some((self.0[9], usize::from(self.0[0] & 0xf) * 4)),
            Family::V6 => Some((self.0[6], 40)),
        }
    }

    fn transport_checksum(&self) -> Option<usize> {
        match self.transport()? {
            (TCP, at) => Some(at + 16),
            (UDP, at) => Some(at + 6),
            _ => None,
        }
    }

    /// Replaces a word and updates the checksums that cover it, as in RFC 1624.
    fn replace(&mut self, at: usize, new: u16, checksums: &[Option<usize>]) {
        let add = |a: u16, b: u16| {
            let (sum, carry) = a.overflowing_add(b);
            sum + u16::from(carry)
        };
        for &checksum in checksums.iter().flatten() {
            let updated = !add(add(!self.word(checksum), !self.word(at)), new);
            // To UDP, zero means "no checksum".
            self.set_word(checksum, if updated == 0 { 0xffff } else { updated });
        }
        self.set_word(at, new);
    }

    fn word(&self, at: usize) -> u16 {
        u16::from_be_bytes(self.field(at))
    }

    fn set_word(&mut self, at: usize, word: u16) {
        self.0[at..at + 2].copy_from_slice(&word.to_be_bytes());
    }

    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|i| self.0[at + i])
    }
}
