//! Chooses the pairs of a local and a remote address that get a flow.

use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};

use super::addresses::{is_link_local, reply_path, scope, unscoped};
use super::{Family, LocalAddress, Path};

/// The most pairs that are pinned to an interface.
const MAX_PINNED: usize = 14;
/// The most of those that are speculative: see [`Pair::is_speculative`].
const MAX_SPECULATIVE: usize = 6;

/// A local address that flows may start from.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Source {
    /// The address and its interface.
    pub address: LocalAddress,
    /// How freely it may be used.
    pub usage: Usage,
}

impl Source {
    /// A source with these fields.
    pub fn new(address: LocalAddress, usage: Usage) -> Self {
        Self { address, usage }
    }
}

/// How freely a [`Source`] may be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Usage {
    /// For anything.
    Preferred,
    /// It is metered: probed rarely, and given data only while no preferred source works.
    Backup,
}

/// A flow's priority class, best first. A flow carries data only while none of a better tier works.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tier {
    #[default]
    Preferred,
    Backup,
    /// The routing table picks the source address. This is for set-ups in which pinning does not
    /// work.
    SystemRoute,
}

/// A path that should have a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Candidate {
    pub(crate) path: Path,
    pub(crate) tier: Tier,
    /// No route suggests that it works.
    pub(crate) is_speculative: bool,
}

/// Every compatible pair, as in the paper. They are not pinned: the routing table picks the
/// interface.
pub(crate) fn all_pairs(sources: &[Source], servers: &[SocketAddr]) -> Vec<Candidate> {
    pairs(sources, servers)
        .map(|pair| Candidate {
            path: reply_path(pair.path()),
            ..pair.candidate()
        })
        .collect()
}

/// Up to [`MAX_PINNED`] pairs, each pinned to its interface. Paths for which `works` is true come
/// first, and then those that are likeliest to work.
pub(crate) fn pinned_pairs(
    sources: &[Source],
    servers: &[SocketAddr],
    works: impl Fn(Path) -> bool,
) -> Vec<Candidate> {
    let mut pairs: Vec<_> = pairs(sources, servers).collect();
    pairs.sort_by_cached_key(|pair| {
        let address = &pair.source.address;
        let prefix_match = if pair.is_speculative() {
            pair.common_prefix_len()
        } else {
            0
        };
        let metric = address.default_route.filter(|_| !pair.is_on_link());
        let rank = (
            pair.is_speculative(),
            Reverse(prefix_match),
            pair.server_index,
            metric,
        );
        (!works(pair.path()), rank, address.lifetime)
    });

    let mut chosen: Vec<Pair<'_>> = Vec::new();
    let mut speculative = 0;
    for pair in pairs {
        if chosen.len() == MAX_PINNED {
            break;
        }
        if chosen.iter().any(|other| other.is_equivalent_to(&pair)) {
            continue;
        }
        if pair.is_speculative() && !works(pair.path()) {
            speculative += 1;
            if speculative > MAX_SPECULATIVE {
                continue;
            }
        }
        chosen.push(pair);
    }
    chosen.iter().map(Pair::candidate).collect()
}

/// The path that the system would take to the first server address of each family.
pub(crate) fn system_routes(servers: &[SocketAddr]) -> impl Iterator<Item = Candidate> {
    [Family::V4, Family::V6].into_iter().filter_map(|family| {
        let server = *servers
            .iter()
            .find(|server| Family::of(server.ip()) == family)?;
        let path = Path {
            interface: scope(server),
            ..Path::to(unscoped(server))
        };
        Some(Candidate {
            path,
            tier: Tier::SystemRoute,
            is_speculative: true,
        })
    })
}

/// Every compatible pair of a source and a server address.
fn pairs<'a>(sources: &'a [Source], servers: &'a [SocketAddr]) -> impl Iterator<Item = Pair<'a>> {
    servers
        .iter()
        .enumerate()
        .flat_map(move |(server_index, &server)| {
            let pair = move |source| Pair {
                source,
                server,
                server_index,
            };
            sources.iter().map(pair).filter(Pair::is_compatible)
        })
}

struct Pair<'a> {
    source: &'a Source,
    server: SocketAddr,
    /// The index of `server` in the list of addresses, in which the login address comes first.
    server_index: usize,
}

impl Pair<'_> {
    fn path(&self) -> Path {
        let LocalAddress { ip, interface, .. } = self.source.address;
        Path {
            local: ip,
            interface: Some(interface),
            remote: unscoped(self.server),
        }
    }

    fn candidate(&self) -> Candidate {
        let tier = match self.source.usage {
            Usage::Preferred => Tier::Preferred,
            Usage::Backup => Tier::Backup,
        };
        Candidate {
            path: self.path(),
            tier,
            is_speculative: self.is_speculative(),
        }
    }

    /// The paper's filter: same family, both or neither loopback, both or neither link-local.
    fn is_compatible(&self) -> bool {
        let (local, remote) = (self.source.address.ip, self.server.ip());
        Family::of(local) == Family::of(remote)
            && local.is_loopback() == remote.is_loopback()
            && is_link_local(local) == is_link_local(remote)
            && scope(self.server).is_none_or(|scope| scope == self.source.address.interface)
    }

    /// Whether no route suggests that this pair works, as with a container bridge. It is still
    /// worth a try, because a VPN often has neither a default route nor the server on its link.
    fn is_speculative(&self) -> bool {
        let address = &self.source.address;
        if is_link_local(address.ip) {
            return self.server_index > 0;
        }
        let routed = address.default_route.is_some()
            && is_unique_local(address.ip) == is_unique_local(self.server.ip());
        !routed && !self.is_on_link()
    }

    fn is_on_link(&self) -> bool {
        self.common_prefix_len() >= self.source.address.prefix_len.into()
    }

    fn common_prefix_len(&self) -> u32 {
        // All link-local addresses share a prefix, which says nothing of their being neighbours.
        if is_link_local(self.server.ip()) {
            return 0;
        }
        common_prefix_len(self.source.address.ip, self.server.ip())
    }

    /// Whether the two pairs take the same route, so that one flow is enough. An IPv6 host holds
    /// many addresses in one /64, and routers treat them all alike.
    fn is_equivalent_to(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.source.address, &other.source.address);
        self.server == other.server
            && ours.interface == theirs.interface
            && common_prefix_len(ours.ip, theirs.ip) >= ours.prefix_len.min(64).into()
    }
}

fn common_prefix_len(a: IpAddr, b: IpAddr) -> u32 {
    match (a, b) {
        (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
        (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
        _ => 0,
    }
}

fn is_unique_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(ip) if ip.is_unique_local())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::datagram::{InterfaceId, Lifetime};

    fn source(cidr: &str, interface: u32, default_route: Option<u32>) -> Source {
        let (ip, prefix_len) = cidr.split_once('/').unwrap();
        let (ip, prefix_len) = (ip.parse().unwrap(), prefix_len.parse().unwrap());
        let id = InterfaceId(interface.try_into().unwrap());
        let mut address = LocalAddress::new(ip, prefix_len, id, format!("if{interface}"));
        address.default_route = default_route;
        Source {
            address,
            usage: Usage::Preferred,
        }
    }

    fn servers(ips: &[&str]) -> Vec<SocketAddr> {
        ips.iter()
            .map(|ip| SocketAddr::new(ip.parse().unwrap(), 60001))
            .collect()
    }

    fn describe(candidates: &[Candidate]) -> Vec<String> {
        candidates
            .iter()
            .map(|c| format!("{} {}", c.path.local, c.path.remote.ip()))
            .collect()
    }

    #[test]
    fn the_paper_pairs_like_with_like_and_pins_only_link_local() {
        let sources = [
            "127.0.0.1/8",
            "10.0.0.2/24",
            "2001:db8:a::2/64",
            "fe80::2/64",
        ]
        .map(|cidr| source(cidr, 2, None));
        let servers = servers(&["198.51.100.1", "2001:db8::1", "fe80::1", "127.0.0.1"]);
        let pairs = all_pairs(&sources, &servers);
        assert_eq!(
            describe(&pairs),
            [
                "10.0.0.2 198.51.100.1",
                "2001:db8:a::2 2001:db8::1",
                "fe80::2 fe80::1",
                "127.0.0.1 127.0.0.1"
            ]
        );
        let pinned: Vec<_> = pairs
            .iter()
            .map(|pair| pair.path.interface.is_some())
            .collect();
        assert_eq!(pinned, [false, false, true, false]);
    }

    #[test]
    fn real_uplinks_beat_bridges_and_temporary_addresses() {
        let mut sources: Vec<_> = (0..40)
            .map(|n| source(&format!("172.17.{n}.1/24"), 10 + n, None))
            .collect();
        for n in 1..20 {
            let mut temporary = source(&format!("2001:db8:a::ff{n}/64"), 2, Some(100));
            temporary.address.lifetime = Lifetime::Temporary;
            sources.push(temporary);
        }
        sources.extend([
            source("10.1.0.2/24", 3, Some(200)),
            source("10.0.0.2/24", 2, Some(100)),
            source("2001:db8:a::2/64", 2, Some(100)),
            source("2001:db8:b::2/64", 2, Some(100)),
            source("100.64.0.2/32", 4, None),
        ]);
        let servers = servers(&["198.51.100.1", "2001:db8::1", "100.64.7.7"]);
        let pairs = describe(&pinned_pairs(&sources, &servers, |_| false));
        assert_eq!(pairs.len(), 6 + MAX_SPECULATIVE);
        assert_eq!(
            pairs[..7],
            [
                "10.0.0.2 198.51.100.1",
                "10.1.0.2 198.51.100.1",
                "2001:db8:a::2 2001:db8::1",
                "2001:db8:b::2 2001:db8::1",
                "10.0.0.2 100.64.7.7",
                "10.1.0.2 100.64.7.7",
                "100.64.0.2 100.64.7.7",
            ]
        );
    }

    #[test]
    fn a_working_path_outlasts_any_number_of_likelier_ones() {
        let sources: Vec<_> = (1..40)
            .map(|n| source(&format!("10.0.{n}.2/24"), n, Some(n)))
            .collect();
        let works = |path: Path| path.local == sources[38].address.ip;
        let pairs = pinned_pairs(&sources, &servers(&["198.51.100.1"]), works);
        assert_eq!(pairs.len(), MAX_PINNED);
        assert!(works(pairs[0].path));
    }
}
