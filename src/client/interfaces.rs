//! The client's network interfaces, by name: checks the user's rules against those that are up.

use std::io::{self, Write};
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use mpmosh_sys::interfaces;

use super::InterfaceRules;
use crate::datagram::{ClientEndpoint, LocalAddress, Path};

/// The name of the interface that `path` starts from.
pub fn interface_name(addresses: &[LocalAddress], path: Path) -> Option<&str> {
    let is_source = |address: &&LocalAddress| match path.interface {
        Some(interface) => address.interface == interface,
        None => address.ip == path.local,
    };
    Some(&addresses.iter().find(is_source)?.interface_name)
}

/// Fails if the user's rules have left `endpoint` no path to `server`.
pub fn ensure_path(
    endpoint: &dyn ClientEndpoint,
    addresses: &[LocalAddress],
    server: SocketAddr,
) -> Result<()> {
    ensure!(
        !endpoint.paths().is_empty(),
        "no interface that --only and --exclude allow can reach {}\nThese are up: {}.",
        server.ip(),
        interface_names(addresses).join(", ")
    );
    Ok(())
}

/// Fails if `rules` allow no interface at all, and warns of each pattern that matches none.
pub fn check_rules(rules: &InterfaceRules) -> Result<()> {
    if rules.is_empty() {
        return Ok(());
    }
    let addresses = interfaces::addresses().context("cannot list this machine's addresses")?;
    let names = interface_names(&addresses);
    ensure!(
        names.iter().any(|name| rules.usage(name).is_some()),
        "--only and --exclude leave no interface\nThese are up: {}.",
        names.join(", ")
    );
    for glob in rules.only.iter().chain(&rules.exclude).chain(&rules.backup) {
        if !names.iter().any(|name| glob.matches(name)) {
            writeln!(
                io::stderr(),
                "mpmosh: no interface that is up matches {:?}",
                glob.as_str()
            )?;
        }
    }
    Ok(())
}

fn interface_names(addresses: &[LocalAddress]) -> Vec<&str> {
    let mut names: Vec<_> = addresses.iter().map(|ip| &ip.interface_name[..]).collect();
    names.sort_unstable();
    names.dedup();
    names
}
