//! Plain descriptions of addresses and of the way a datagram travels.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;

/// An IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

impl Family {
    /// The family of `ip`.
    pub fn of(ip: IpAddr) -> Self {
        match ip {
            IpAddr::V4(_) => Self::V4,
            IpAddr::V6(_) => Self::V6,
        }
    }

    /// The family's wildcard address.
    pub fn unspecified(self) -> IpAddr {
        match self {
            Self::V4 => Ipv4Addr::UNSPECIFIED.into(),
            Self::V6 => Ipv6Addr::UNSPECIFIED.into(),
        }
    }
}

/// The system's index of a network interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceId(pub NonZeroU32);

/// The two ends of a datagram, as seen from this host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    /// Our address. When sending, the wildcard lets the system choose.
    pub local: IpAddr,
    /// The interface that a datagram came in by, or must leave by. When sending, `None` lets the
    /// routing table choose.
    pub interface: Option<InterfaceId>,
    /// The peer's address and port. It carries no IPv6 scope: `interface` does.
    pub remote: SocketAddr,
}

impl Path {
    /// The path to `remote` that the system would choose by itself.
    pub fn to(remote: SocketAddr) -> Self {
        Self {
            local: Family::of(remote.ip()).unspecified(),
            interface: None,
            remote,
        }
    }
}

/// A datagram's Explicit Congestion Notification mark (RFC 3168).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ecn {
    /// Not-ECT: the sender does not react to marks.
    #[default]
    Unaware,
    /// The sender reacts to marks. Sent as ECT(0).
    Capable,
    /// CE: a router on the way is congested.
    Congested,
}

/// An address of this host, on an interface that is up.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LocalAddress {
    /// The address itself.
    pub ip: IpAddr,
    /// The length in bits of its on-link prefix.
    pub prefix_len: u8,
    /// The interface that holds it.
    pub interface: InterfaceId,
    /// That interface's name, such as `wlan0`.
    pub interface_name: String,
    /// How long the address is meant to last.
    pub lifetime: Lifetime,
    /// The metric of the interface's default route in this family, if it is known to have one.
    pub default_route: Option<u32>,
}

impl LocalAddress {
    /// A stable address, on an interface with no known default route.
    pub fn new(ip: IpAddr, prefix_len: u8, interface: InterfaceId, interface_name: String) -> Self {
        Self {
            ip,
            prefix_len,
            interface,
            interface_name,
            lifetime: Lifetime::Stable,
            default_route: None,
        }
    }
}

/// How long an address is meant to last, longest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Lifetime {
    /// As long as the host stays on the network.
    Stable,
    /// An IPv6 privacy address (RFC 8981).
    Temporary,
    /// Still usable, but its preferred lifetime has expired.
    Deprecated,
}
