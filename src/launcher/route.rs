//! Finding the address to send UDP to.
//!
//! A name may stand for several machines, and a machine behind NAT does not know its public
//! address. So the surest answer is the address that ssh connected to, which ssh does not tell.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use clap::ValueEnum;
use mpmosh_sys::Family;

use super::host::FamilyChoice;
use super::relay;
use super::ssh::Ssh;
use crate::client::target::numeric_address;
use crate::login::Reply;

/// How to learn the address to send UDP to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Discovery {
    /// Make ssh's TCP connection for it, unless ssh has a jump host or proxy of its own
    #[default]
    Proxy,
    /// Look the name up here, and send ssh to that address
    Local,
    /// Ask the remote host where ssh came in
    Remote,
}

/// What is known of the server's address before the login.
#[derive(Debug)]
pub struct Route {
    /// The addresses of the host's name, best first; none if only ssh can find it.
    addresses: Vec<SocketAddr>,
    authority: Authority,
}

/// Who has the last word on the login address.
#[derive(Clone, Copy, Debug)]
enum Authority {
    /// The name's first address is the one.
    Resolver,
    /// Our relay tells which of the name's addresses answered.
    Relay,
    /// The remote host tells.
    Remote,
    /// ssh connects in its own way, so take the name's address that is most like the remote host's.
    Likeness,
}

impl Route {
    /// The route to a server that is started without ssh.
    pub fn to(address: SocketAddr) -> Self {
        Self {
            addresses: vec![address],
            authority: Authority::Resolver,
        }
    }

    /// Looks the host up, and sets `ssh` to log in so that its address will be known.
    pub fn through(ssh: &mut Ssh, discovery: Discovery, choice: FamilyChoice) -> Result<Self> {
        let choice = match (choice.only(), ssh.family()) {
            (Some(family), _) => {
                ssh.restrict(family);
                choice
            }
            (None, Some(Family::V4)) => FamilyChoice::Inet,
            (None, Some(Family::V6)) => FamilyChoice::Inet6,
            (None, None) => choice,
        };
        let resolved = choice.resolve(ssh.host_name());
        let is_numeric = numeric_address(ssh.host_name()).is_ok();
        let (addresses, authority) = match (discovery, ssh.relayable_port()) {
            (Discovery::Remote, _) => (resolved.unwrap_or_default(), Authority::Remote),
            _ if is_numeric => (resolved?, Authority::Resolver),
            (Discovery::Local, _) => {
                let addresses = resolved?;
                ssh.connect_to(addresses[0]);
                (addresses, Authority::Resolver)
            }
            (Discovery::Proxy, Some(port)) => {
                let addresses = resolved?;
                ssh.connect_through(&relay::command(&addresses, port)?);
                (addresses, Authority::Relay)
            }
            (Discovery::Proxy, None) => (resolved.unwrap_or_default(), Authority::Likeness),
        };
        Ok(Self {
            addresses,
            authority,
        })
    }

    /// The address to try first, now that the login has replied.
    pub fn login_address(&self, reply: &Reply) -> Result<SocketAddr> {
        let first = self.addresses.first().copied();
        // The resolver's form of an address is the one that has its IPv6 scope.
        let listed = |ip| self.addresses.iter().copied().find(|it| it.ip() == ip);
        let akin = |ip: IpAddr| {
            let same_family = |it: &SocketAddr| it.is_ipv4() == ip.is_ipv4();
            listed(ip).or(self.addresses.iter().copied().find(same_family))
        };
        let remote = reply
            .ssh_address
            .map(|ip| listed(ip).unwrap_or((ip, 0).into()));
        let likeliest = reply.ssh_address.and_then(akin).or(first).or(remote);
        let address = match self.authority {
            Authority::Resolver => first,
            Authority::Relay => reply.relay_address.and_then(listed).or(likeliest),
            Authority::Remote => remote,
            Authority::Likeness => likeliest,
        };
        address.context(
            "the login did not tell the host's address\n\
             Give the host by its address, or use --experimental-remote-ip=local.",
        )
    }

    /// The name's other addresses. A remote host is not at a loopback one, whatever its name says.
    pub fn alternatives(&self, login: IpAddr) -> Vec<IpAddr> {
        let all = self.addresses.iter().map(SocketAddr::ip);
        all.filter(|ip| *ip != login && ip.is_loopback() == login.is_loopback())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::target::numeric_host;
    use crate::login::Wire;
    use crate::multipath::Key;

    const NAME: &str = "198.51.100.1 198.51.100.2 2001:db8::1 fe80::1%3 127.0.1.1";

    fn route(addresses: &str, authority: Authority) -> Route {
        let addresses = addresses.split_whitespace();
        Route {
            addresses: addresses.map(|it| numeric_address(it).unwrap()).collect(),
            authority,
        }
    }

    #[test]
    fn the_login_address_comes_from_whoever_knows_best() {
        use Authority::*;
        for (name, authority, relay, remote, expected) in [
            (NAME, Resolver, "", "198.51.100.2", "198.51.100.1"),
            (NAME, Relay, "198.51.100.2", "10.0.0.1", "198.51.100.2"),
            (NAME, Relay, "fe80::1", "", "fe80::1%3"),
            (NAME, Relay, "203.0.113.1", "", "198.51.100.1"),
            (NAME, Remote, "198.51.100.2", "10.0.0.1", "10.0.0.1"),
            (NAME, Remote, "", "", "none"),
            (NAME, Likeness, "", "198.51.100.2", "198.51.100.2"),
            (NAME, Likeness, "", "2001:db8::9", "2001:db8::1"),
            ("", Likeness, "", "10.0.0.1", "10.0.0.1"),
        ] {
            let reply = Reply {
                port: 7,
                key: Key::generate(),
                wire: Wire::Stock,
                relay_address: relay.parse().ok(),
                ssh_address: remote.parse().ok(),
            };
            let address = route(name, authority).login_address(&reply);
            assert_eq!(address.map_or("none".into(), numeric_host), expected);
        }
    }

    #[test]
    fn the_other_records_are_alternatives() {
        let others = route(NAME, Authority::Relay).alternatives([198, 51, 100, 2].into());
        assert_eq!(
            format!("{others:?}"),
            "[198.51.100.1, 2001:db8::1, fe80::1]"
        );
    }
}
