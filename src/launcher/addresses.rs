//! Finds the server address to send UDP to.
//!
//! A host name may resolve to several machines, and a machine behind NAT does not know its public
//! address. So the most reliable answer is the address that ssh connected to, which ssh does not
//! report.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use clap::ValueEnum;
use mpmosh_sys::Family;

use super::destination::FamilyChoice;
use super::relay;
use super::ssh::Ssh;
use crate::client::target::numeric_address;
use crate::login::LoginReply;

/// How to learn the address to send UDP to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum RemoteIpMethod {
    /// Make ssh's TCP connection for it, unless ssh has a jump host or proxy of its own
    #[default]
    Proxy,
    /// Look the name up here, and send ssh to that address
    Local,
    /// Use the server address in the remote host's $SSH_CONNECTION
    Remote,
}

/// The server's candidate addresses, and how to choose among them after the login.
#[derive(Debug)]
pub struct ServerAddresses {
    /// What the host name resolves to, most preferred first. Empty if only ssh can resolve it.
    addresses: Vec<SocketAddr>,
    source: AddressSource,
}

/// Where the login address, the one that ssh connected to, is learned from.
#[derive(Clone, Copy, Debug)]
enum AddressSource {
    /// It is the first resolved address: ssh was given no other choice.
    Resolver,
    /// The relay's `MOSH IP` line names the resolved address that accepted the connection.
    Relay,
    /// The remote host's `$SSH_CONNECTION` names it.
    SshConnection,
    /// ssh uses its own proxy or route, so guess: the resolved address that equals the one in
    /// `$SSH_CONNECTION`, or else has its family.
    ClosestMatch,
}

impl ServerAddresses {
    /// The address of a server that is started without ssh.
    pub fn local(address: SocketAddr) -> Self {
        Self {
            addresses: vec![address],
            source: AddressSource::Resolver,
        }
    }

    /// Resolves the host, and configures `ssh` so that the address it connects to can be learned.
    pub fn resolve_for_ssh(
        ssh: &mut Ssh,
        method: RemoteIpMethod,
        choice: FamilyChoice,
    ) -> Result<Self> {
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
        let (addresses, source) = match (method, ssh.relayable_port()) {
            (RemoteIpMethod::Remote, _) => {
                (resolved.unwrap_or_default(), AddressSource::SshConnection)
            }
            _ if is_numeric => (resolved?, AddressSource::Resolver),
            (RemoteIpMethod::Local, _) => {
                let addresses = resolved?;
                ssh.connect_to(addresses[0]);
                (addresses, AddressSource::Resolver)
            }
            (RemoteIpMethod::Proxy, Some(port)) => {
                let addresses = resolved?;
                ssh.connect_through(&relay::command(&addresses, port)?);
                (addresses, AddressSource::Relay)
            }
            (RemoteIpMethod::Proxy, None) => {
                (resolved.unwrap_or_default(), AddressSource::ClosestMatch)
            }
        };
        Ok(Self { addresses, source })
    }

    /// The address to send UDP to first, given the login's `reply`.
    pub fn login_address(&self, reply: &LoginReply) -> Result<SocketAddr> {
        let first = self.addresses.first().copied();
        // Prefer the resolver's copy of an address, which has its IPv6 scope.
        let listed = |ip| self.addresses.iter().copied().find(|it| it.ip() == ip);
        let closest = |ip: IpAddr| {
            let same_family = |it: &SocketAddr| it.is_ipv4() == ip.is_ipv4();
            listed(ip).or(self.addresses.iter().copied().find(same_family))
        };
        let remote = reply
            .ssh_address
            .map(|ip| listed(ip).unwrap_or((ip, 0).into()));
        let likeliest = reply.ssh_address.and_then(closest).or(first).or(remote);
        let address = match self.source {
            AddressSource::Resolver => first,
            AddressSource::Relay => reply.relay_address.and_then(listed).or(likeliest),
            AddressSource::SshConnection => remote,
            AddressSource::ClosestMatch => likeliest,
        };
        address.context(
            "the login did not report the host's address\n\
             Give the host by its address, or use --experimental-remote-ip=local.",
        )
    }

    /// The resolved addresses other than `login`. Loopback addresses are included only if `login`
    /// is one, and other addresses only if it is not.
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
    use crate::datagram::Key;
    use crate::login::Wire;

    const RESOLVED: &str = "198.51.100.1 198.51.100.2 2001:db8::1 fe80::1%3 127.0.1.1";

    fn server_addresses(addresses: &str, source: AddressSource) -> ServerAddresses {
        let addresses = addresses.split_whitespace();
        ServerAddresses {
            addresses: addresses.map(|it| numeric_address(it).unwrap()).collect(),
            source,
        }
    }

    #[test]
    fn the_login_address_comes_from_the_chosen_source() {
        use AddressSource::*;
        for (name, source, relay, remote, expected) in [
            (RESOLVED, Resolver, "", "198.51.100.2", "198.51.100.1"),
            (RESOLVED, Relay, "198.51.100.2", "10.0.0.1", "198.51.100.2"),
            (RESOLVED, Relay, "fe80::1", "", "fe80::1%3"),
            (RESOLVED, Relay, "203.0.113.1", "", "198.51.100.1"),
            (
                RESOLVED,
                SshConnection,
                "198.51.100.2",
                "10.0.0.1",
                "10.0.0.1",
            ),
            (RESOLVED, SshConnection, "", "", "none"),
            (RESOLVED, ClosestMatch, "", "198.51.100.2", "198.51.100.2"),
            (RESOLVED, ClosestMatch, "", "2001:db8::9", "2001:db8::1"),
            ("", ClosestMatch, "", "10.0.0.1", "10.0.0.1"),
        ] {
            let reply = LoginReply {
                port: 7,
                key: Key::generate(),
                wire: Wire::Stock,
                relay_address: relay.parse().ok(),
                ssh_address: remote.parse().ok(),
            };
            let address = server_addresses(name, source).login_address(&reply);
            assert_eq!(address.map_or("none".into(), numeric_host), expected);
        }
    }

    #[test]
    fn the_other_resolved_addresses_are_alternatives() {
        let others =
            server_addresses(RESOLVED, AddressSource::Relay).alternatives([198, 51, 100, 2].into());
        assert_eq!(
            format!("{others:?}"),
            "[198.51.100.1, 2001:db8::1, fe80::1]"
        );
    }
}
