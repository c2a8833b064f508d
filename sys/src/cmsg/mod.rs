//! Control messages (cmsg), which carry a datagram's local address, interface and ECN mark.
//!
//! Encoding and decoding are pure functions of a [`CmsgAbi`], with no pointer arithmetic.

use std::iter;
use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroU32;

use libc::{IPPROTO_IP, IPPROTO_IPV6, IPPROTO_UDP};

use crate::bytes::{array_at, u16_at, u32_at};
use crate::{Ecn, InterfaceId};

mod abi;
#[cfg(all(test, target_endian = "little"))]
mod tests;

pub use abi::NATIVE;
use abi::{CmsgAbi, V4Addressing, ValueWidth};

/// Bytes enough for the control messages of one datagram, in either direction, on any system.
pub const CONTROL_LEN: usize = 128;

/// The `cmsg_type` of Linux's segmentation offload, which splits a send into datagrams of a given
/// size.
const UDP_SEGMENT: i32 = 103;

const ECT_0: u8 = 0b10;
const CONGESTION_EXPERIENCED: u8 = 0b11;

/// What the control messages of an outgoing datagram specify.
#[derive(Clone, Copy, Debug)]
pub struct SendMeta {
    /// The source address, or the family's wildcard to let the system choose.
    pub source: IpAddr,
    /// Whether the socket is already bound to `source`.
    pub is_bound: bool,
    pub interface: Option<InterfaceId>,
    pub ecn: Ecn,
    /// For a burst, the size in bytes of the datagrams that the kernel splits the payload into.
    pub segment_len: Option<u16>,
}

/// What the control messages of a received datagram report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RecvMeta {
    pub destination: Option<IpAddr>,
    pub interface: Option<InterfaceId>,
    pub ecn: Ecn,
}

/// Encoded control messages, aligned as the system wants them.
#[derive(Debug)]
#[repr(C, align(16))]
pub struct CmsgBuffer {
    bytes: [u8; CONTROL_LEN],
    len: usize,
}

impl CmsgBuffer {
    pub const EMPTY: Self = Self {
        bytes: [0; CONTROL_LEN],
        len: 0,
    };

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl CmsgAbi {
    pub fn encode(&self, meta: SendMeta) -> CmsgBuffer {
        let mut control = CmsgBuffer::EMPTY;
        let index = meta.interface.map_or(0, |interface| interface.0.get());
        let (level, traffic_class) = match meta.source {
            IpAddr::V4(source) => {
                self.encode_v4_source(&mut control, source, meta.is_bound, index);
                (IPPROTO_IP, self.v4_tos_out)
            }
            IpAddr::V6(source) => {
                if !source.is_unspecified() || index != 0 {
                    let pktinfo = [&source.octets()[..], &index.to_ne_bytes()];
                    self.append(&mut control, IPPROTO_IPV6, self.ipv6_pktinfo, &pktinfo);
                }
                (IPPROTO_IPV6, Some((self.ipv6_tclass, ValueWidth::Int)))
            }
        };
        if let Some(((kind, width), bits)) = traffic_class.zip(ecn_bits(meta.ecn)) {
            let value: &[u8] = match width {
                ValueWidth::Byte => &[bits],
                ValueWidth::Int => &i32::from(bits).to_ne_bytes(),
            };
            self.append(&mut control, level, kind, &[value]);
        }
        if let Some(len) = meta.segment_len {
            self.append(
                &mut control,
                IPPROTO_UDP,
                UDP_SEGMENT,
                &[&len.to_ne_bytes()],
            );
        }
        control
    }

    /// Decodes `control`, skipping messages that are unknown or truncated.
    pub fn decode(&self, control: &[u8]) -> RecvMeta {
        let mut meta = RecvMeta::default();
        for (level, kind, data) in self.messages(control) {
            match level {
                IPPROTO_IP if Some(kind) == self.v4_tos_in => meta.ecn = ecn_of(data),
                IPPROTO_IP => self.decode_v4_destination(&mut meta, kind, data),
                IPPROTO_IPV6 if kind == self.ipv6_tclass => meta.ecn = ecn_of(data),
                IPPROTO_IPV6 if kind == self.ipv6_pktinfo => {
                    meta.destination = array_at::<16>(data, 0).map(IpAddr::from);
                    meta.interface = interface(u32_at(data, 16));
                }
                _ => {}
            }
        }
        meta
    }

    fn encode_v4_source(
        &self,
        control: &mut CmsgBuffer,
        source: Ipv4Addr,
        is_bound: bool,
        index: u32,
    ) {
        let mut pktinfo = |kind, index: u32, source: Ipv4Addr| {
            let fields = [&index.to_ne_bytes()[..], &source.octets(), &[0; 4]];
            self.append(control, IPPROTO_IP, kind, &fields);
        };
        // A bound socket is given no source address: FreeBSD may reject it, and macOS resets the
        // socket's bound address.
        let sets_source = !is_bound && !source.is_unspecified();
        match self.v4_addressing {
            V4Addressing::Pktinfo(kind) if sets_source || index != 0 => {
                pktinfo(kind, index, source)
            }
            V4Addressing::ScopedPktinfo(kind) if sets_source => pktinfo(kind, 0, source),
            V4Addressing::ScopedPktinfo(kind) if source.is_unspecified() && index != 0 => {
                pktinfo(kind, index, source);
            }
            V4Addressing::Separate { address, .. } if sets_source => {
                self.append(control, IPPROTO_IP, address, &[&source.octets()]);
            }
            _ => {}
        }
    }

    fn decode_v4_destination(&self, meta: &mut RecvMeta, kind: i32, data: &[u8]) {
        match self.v4_addressing {
            V4Addressing::Pktinfo(pktinfo) | V4Addressing::ScopedPktinfo(pktinfo)
                if kind == pktinfo =>
            {
                meta.interface = interface(u32_at(data, 0));
                meta.destination = array_at::<4>(data, 8).map(IpAddr::from);
            }
            V4Addressing::Separate { address, .. } if kind == address => {
                meta.destination = array_at::<4>(data, 0).map(IpAddr::from);
            }
            // A sockaddr_dl, whose index follows its length and family.
            V4Addressing::Separate {
                interface: link, ..
            } if kind == link => {
                meta.interface = interface(u16_at(data, 2).map(u32::from));
            }
            _ => {}
        }
    }

    fn append(&self, control: &mut CmsgBuffer, level: i32, kind: i32, fields: &[&[u8]]) {
        let message = &mut control.bytes[control.len..];
        let mut len = self.data_offset();
        for field in fields {
            message[len..][..field.len()].copy_from_slice(field);
            len += field.len();
        }
        let (len_field, rest) = message.split_at_mut(self.len_size);
        match self.len_size {
            4 => len_field.copy_from_slice(&(len as u32).to_ne_bytes()),
            _ => len_field.copy_from_slice(&(len as u64).to_ne_bytes()),
        }
        rest[..4].copy_from_slice(&level.to_ne_bytes());
        rest[4..8].copy_from_slice(&kind.to_ne_bytes());
        control.len += len.next_multiple_of(self.align);
    }

    /// Each message's level, type and data.
    fn messages<'a>(&self, mut bytes: &'a [u8]) -> impl Iterator<Item = (i32, i32, &'a [u8])> {
        iter::from_fn(move || {
            let len = match self.len_size {
                4 => u32_at(bytes, 0)? as usize,
                _ => u64::from_ne_bytes(array_at(bytes, 0)?) as usize,
            };
            let level = i32::from_ne_bytes(array_at(bytes, self.len_size)?);
            let kind = i32::from_ne_bytes(array_at(bytes, self.len_size + 4)?);
            let data = bytes.get(self.data_offset()..len)?;
            bytes = bytes
                .get(len.next_multiple_of(self.align)..)
                .unwrap_or_default();
            Some((level, kind, data))
        })
    }

    fn data_offset(&self) -> usize {
        (self.len_size + 8).next_multiple_of(self.align)
    }
}

fn interface(index: Option<u32>) -> Option<InterfaceId> {
    NonZeroU32::new(index?).map(InterfaceId)
}

fn ecn_bits(ecn: Ecn) -> Option<u8> {
    match ecn {
        Ecn::Unaware => None,
        Ecn::Capable => Some(ECT_0),
        Ecn::Congested => Some(CONGESTION_EXPERIENCED),
    }
}

/// The ECN mark in a TOS or traffic class value, which may be an int or a byte.
fn ecn_of(data: &[u8]) -> Ecn {
    let class = u32_at(data, 0)
        .map(|int| int as u8)
        .or(data.first().copied());
    match class.unwrap_or(0) & CONGESTION_EXPERIENCED {
        0 => Ecn::Unaware,
        CONGESTION_EXPERIENCED => Ecn::Congested,
        _ => Ecn::Capable,
    }
}
