//! Addresses and change notifications on Linux, from rtnetlink(7).

use std::collections::HashMap;
use std::ffi::CStr;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::{io, iter};

use rustix::io::retry_on_intr;
use rustix::net::netlink::SocketAddrNetlink;
use socket2::{Domain, Socket, Type};

use crate::bytes::{array_at, u16_at, u32_at};
use crate::{Family, InterfaceId, Lifetime, LocalAddress};

// The sizes, in bytes, of the fixed headers that come before attributes.
const NLMSGHDR_LEN: usize = 16;
const IFINFOMSG_LEN: usize = 16;
const IFADDRMSG_LEN: usize = 8;
const RTMSG_LEN: usize = 12;
const RTATTR_LEN: usize = 4;

/// The kernel puts no more than this many bytes in one datagram of a dump.
const MAX_REPLY_LEN: usize = 32 * 1024;

pub fn addresses() -> io::Result<Vec<LocalAddress>> {
    let socket = open()?;
    let mut table = LinkTable::default();
    dump(&socket, libc::RTM_GETLINK, IFINFOMSG_LEN, |link| {
        table.links.extend(running_link(link));
    })?;
    dump(&socket, libc::RTM_GETROUTE, RTMSG_LEN, |route| {
        table.record_default_route(route);
    })?;
    let mut addresses = Vec::new();
    dump(&socket, libc::RTM_GETADDR, IFADDRMSG_LEN, |address| {
        addresses.extend(table.usable_address(address));
    })?;
    Ok(addresses)
}

pub fn subscribe() -> io::Result<Socket> {
    let groups = libc::RTMGRP_LINK
        | libc::RTMGRP_IPV4_IFADDR
        | libc::RTMGRP_IPV6_IFADDR
        | libc::RTMGRP_IPV4_ROUTE
        | libc::RTMGRP_IPV6_ROUTE;
    let socket = open()?;
    rustix::net::bind(&socket, &SocketAddrNetlink::new(0, groups as u32))?;
    Ok(socket)
}

fn open() -> io::Result<Socket> {
    let protocol = libc::NETLINK_ROUTE.into();
    Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(protocol))
}

/// Requests all objects of one kind, such as links, and passes each message's body to `visit`.
fn dump(
    socket: &Socket,
    request: u16,
    header_len: usize,
    mut visit: impl FnMut(&[u8]),
) -> io::Result<()> {
    let flags = (libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16;
    let mut message = vec![0; NLMSGHDR_LEN + header_len];
    let len = message.len() as u32;
    message[..4].copy_from_slice(&len.to_ne_bytes());
    message[4..6].copy_from_slice(&request.to_ne_bytes());
    message[6..8].copy_from_slice(&flags.to_ne_bytes());
    socket.send(&message)?;

    let mut reply = vec![0; MAX_REPLY_LEN];
    loop {
        let len = retry_on_intr(|| rustix::io::read(socket, &mut reply[..]))?;
        for message in records(&reply[..len], |bytes| Some(u32_at(bytes, 0)? as usize)) {
            let body = message.get(NLMSGHDR_LEN..).unwrap_or_default();
            match u16_at(message, 4).map(i32::from) {
                Some(libc::NLMSG_DONE | libc::NLMSG_ERROR) => {
                    return match array_at(body, 0).map_or(0, i32::from_ne_bytes) {
                        0 => Ok(()),
                        code => Err(io::Error::from_raw_os_error(-code)),
                    };
                }
                _ => visit(body),
            }
        }
    }
}

/// The running interfaces' names, and the lowest metric of each one's default routes.
#[derive(Default)]
struct LinkTable {
    links: HashMap<InterfaceId, String>,
    default_routes: HashMap<(Family, InterfaceId), u32>,
}

impl LinkTable {
    fn record_default_route(&mut self, message: &[u8]) -> Option<()> {
        let (header, attributes) = message.split_first_chunk::<RTMSG_LEN>()?;
        let &[family, destination_len, _, _, _table, _, _, kind, ..] = header;
        if destination_len != 0 || kind != libc::RTN_UNICAST {
            return None;
        }
        let family = family_of(family)?;
        let metric = attribute(attributes, libc::RTA_PRIORITY).and_then(|value| u32_at(value, 0));
        let metric = metric.unwrap_or(0);
        let single_hop =
            attribute(attributes, libc::RTA_OIF).and_then(|value| interface_at(value, 0));
        let hops = attribute(attributes, libc::RTA_MULTIPATH).unwrap_or_default();
        let next_hops = records(hops, u16_len).filter_map(|hop| interface_at(hop, 4));
        for interface in single_hop.into_iter().chain(next_hops) {
            let best = self
                .default_routes
                .entry((family, interface))
                .or_insert(metric);
            *best = metric.min(*best);
        }
        Some(())
    }

    fn usable_address(&self, message: &[u8]) -> Option<LocalAddress> {
        let (header, attributes) = message.split_first_chunk::<IFADDRMSG_LEN>()?;
        let &[family, prefix_len, flags, ..] = header;
        let (family, flags) = (family_of(family)?, u32::from(flags));
        if flags & (libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED) != 0 {
            return None;
        }
        // On a point-to-point link, IFA_ADDRESS is the far end.
        let ip = attribute(attributes, libc::IFA_LOCAL)
            .or_else(|| attribute(attributes, libc::IFA_ADDRESS))?;
        let ip = match family {
            Family::V4 => IpAddr::from(array_at::<4>(ip, 0)?),
            Family::V6 => IpAddr::from(array_at::<16>(ip, 0)?),
        };
        let lifetime = match family {
            _ if flags & libc::IFA_F_DEPRECATED != 0 => Lifetime::Deprecated,
            // In IPv4 the same bit is IFA_F_SECONDARY.
            Family::V6 if flags & libc::IFA_F_TEMPORARY != 0 => Lifetime::Temporary,
            _ => Lifetime::Stable,
        };
        let interface = interface_at(header, 4)?;
        Some(LocalAddress {
            ip,
            prefix_len,
            interface,
            interface_name: self.links.get(&interface)?.clone(),
            lifetime,
            default_route: self.default_routes.get(&(family, interface)).copied(),
        })
    }
}

fn running_link(message: &[u8]) -> Option<(InterfaceId, String)> {
    let (header, attributes) = message.split_at_checked(IFINFOMSG_LEN)?;
    if !super::is_running(u32_at(header, 8)?) {
        return None;
    }
    let name = CStr::from_bytes_until_nul(attribute(attributes, libc::IFLA_IFNAME)?).ok()?;
    Some((
        interface_at(header, 4)?,
        name.to_string_lossy().into_owned(),
    ))
}

fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    records(attributes, u16_len)
        .find(|record| u16_at(record, 2) == Some(kind))?
        .get(RTATTR_LEN..)
}

/// Splits a run of records, each of which starts with its length and is padded to four bytes.
fn records(mut bytes: &[u8], len: fn(&[u8]) -> Option<usize>) -> impl Iterator<Item = &[u8]> {
    iter::from_fn(move || {
        let record = bytes.get(..len(bytes).filter(|&len| len > 0)?)?;
        bytes = bytes
            .get(record.len().next_multiple_of(4)..)
            .unwrap_or_default();
        Some(record)
    })
}

fn u16_len(record: &[u8]) -> Option<usize> {
    u16_at(record, 0).map(usize::from)
}

fn interface_at(bytes: &[u8], offset: usize) -> Option<InterfaceId> {
    NonZeroU32::new(u32_at(bytes, offset)?).map(InterfaceId)
}

fn family_of(code: u8) -> Option<Family> {
    match i32::from(code) {
        libc::AF_INET => Some(Family::V4),
        libc::AF_INET6 => Some(Family::V6),
        _ => None,
    }
}
