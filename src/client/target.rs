//! The address and credentials of the session that a client connects to.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result, ensure};
use mpmosh_sys::{Family, InterfaceId};

use crate::datagram::Key;
use crate::datagram::addresses::scope;
use crate::login::Wire;

/// What a client needs in order to connect to a session.
#[derive(Debug)]
pub struct Target {
    /// The session's key.
    pub key: Key,
    /// The wire protocol that was negotiated with this key.
    pub wire: Wire,
    /// The address that the login reached, with its IPv6 scope if it has one, and the session's
    /// port.
    pub server: SocketAddr,
    /// Other addresses that the server may have.
    pub also: Vec<IpAddr>,
    /// The only family to use, if the user named one.
    pub family: Option<Family>,
}

impl Target {
    /// The server's candidate addresses: the login address, then the others that `family` allows,
    /// without duplicates or IPv6 scopes.
    pub fn servers(&self) -> Result<Vec<SocketAddr>> {
        let allowed = |ip| self.family.is_none_or(|only| only == Family::of(ip));
        let login = self.server.ip().to_canonical();
        ensure!(
            allowed(login),
            "the server's address {login} is not of the family that you asked for\n\
             Drop -4, -6 or --family, or name an address of that family."
        );
        let mut servers = vec![SocketAddr::new(login, self.server.port())];
        for ip in self.also.iter().map(IpAddr::to_canonical) {
            let server = SocketAddr::new(ip, self.server.port());
            if allowed(ip) && !servers.contains(&server) {
                servers.push(server);
            }
        }
        Ok(servers)
    }

    /// The interface that the login address is scoped to.
    pub fn interface(&self) -> Option<InterfaceId> {
        scope(self.server)
    }
}

/// Parses an IP address that may have a zone, as in `fe80::1%eth0`. The port is left at zero.
pub fn numeric_address(text: &str) -> Result<SocketAddr> {
    let (ip, _zone) = text.split_once('%').unwrap_or((text, ""));
    ip.parse::<IpAddr>()?;
    let address = (text, 0)
        .to_socket_addrs()
        .ok()
        .and_then(|mut all| all.next());
    address.context("its zone is not the name of an interface")
}

/// The inverse of [`numeric_address`].
pub fn numeric_host(address: SocketAddr) -> String {
    match scope(address) {
        Some(zone) => format!("{}%{}", address.ip(), zone.0),
        None => address.ip().to_string(),
    }
}

/// The flag that restricts ssh or `mpmosh-client` to `family`.
pub fn family_flag(family: Family) -> &'static str {
    match family {
        Family::V4 => "-4",
        Family::V6 => "-6",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn servers(family: Option<Family>) -> Result<String> {
        let also = ["::1", "127.0.0.1", "::ffff:127.0.0.2"];
        let target = Target {
            key: Key::generate(),
            wire: Wire::Stock,
            server: "127.0.0.1:7".parse().unwrap(),
            also: also.map(|ip| ip.parse().unwrap()).into(),
            family,
        };
        Ok(format!("{:?}", target.servers()?))
    }

    #[test]
    fn servers_are_filtered_by_family_and_deduplicated() {
        assert_eq!(
            servers(None).unwrap(),
            "[127.0.0.1:7, [::1]:7, 127.0.0.2:7]"
        );
        assert_eq!(
            servers(Some(Family::V4)).unwrap(),
            "[127.0.0.1:7, 127.0.0.2:7]"
        );
        assert!(servers(Some(Family::V6)).is_err());
    }
}
