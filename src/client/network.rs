//! The client's side of the real network: its sockets, and its addresses as they change.

use std::io::{self, Write};
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use mpmosh_sys::{Backend, Token, interfaces};

use super::InterfaceRules;
use super::session::Session;
use crate::multipath::{LocalAddress, MAX_DATAGRAM, Path, Time};
use crate::socket::host::HostAddresses;
use crate::socket::pool::Pool;

pub struct Network {
    pool: Pool,
    host: HostAddresses,
    rules: InterfaceRules,
    last_error: Option<io::Error>,
}

impl Network {
    /// Datagrams and send errors will come with `datagrams`, and notices of change with `notices`.
    pub fn open(
        backend: &mut dyn Backend,
        rules: InterfaceRules,
        datagrams: Token,
        notices: Token,
    ) -> Result<Self> {
        let host = HostAddresses::watch(backend, notices)
            .context("cannot watch this machine's network addresses")?;
        let pool = Pool::new(datagrams);
        Ok(Self {
            pool,
            host,
            rules,
            last_error: None,
        })
    }

    /// Reads the addresses anew, and gives the session those that the user's rules allow.
    pub fn refresh(&mut self, now: Time, backend: &mut dyn Backend, session: &mut Session) {
        if let Err(error) = self.host.refresh() {
            log::warn!("cannot list this machine's addresses: {error}");
        }
        let sources = self.host.sources(|name| self.rules.usage(name));
        session.endpoint().set_sources(now, sources);
        self.pool.close_orphans(backend, self.host.all());
    }

    /// Fails if the user's rules leave no way to reach `server`.
    pub fn ensure_path(&self, session: &mut Session, server: SocketAddr) -> Result<()> {
        ensure!(
            !session.endpoint().paths().is_empty(),
            "no interface that --only and --exclude allow can reach {}\nThese are up: {}.",
            server.ip(),
            names(self.host.all()).join(", ")
        );
        Ok(())
    }

    /// Queues all that the session has to send.
    pub fn transmit(&mut self, now: Time, backend: &mut dyn Backend, session: &mut Session) {
        let mut buffer = [0; MAX_DATAGRAM];
        while let Some(transmit) = session.poll_transmit(now, &mut buffer) {
            if let Err(error) = self.pool.send(backend, &transmit, &buffer) {
                self.on_send_error(now, session, transmit.path, error);
            }
        }
        self.pool
            .close_ports_before(backend, session.endpoint().oldest_port());
    }

    pub fn on_send_error(
        &mut self,
        now: Time,
        session: &mut Session,
        path: Path,
        error: io::Error,
    ) {
        log::debug!(
            "cannot send from {} to {}: {error}",
            path.local,
            path.remote
        );
        session.endpoint().handle_send_error(now, path, &error);
        self.last_error = Some(error);
    }

    /// The latest reason that the system gave for not sending.
    pub fn last_error(&self) -> Option<&io::Error> {
        self.last_error.as_ref()
    }

    /// The name of the interface that `path` starts from.
    pub fn interface_name(&self, path: Path) -> Option<&str> {
        let holds = |address: &&LocalAddress| match path.interface {
            Some(interface) => address.interface == interface,
            None => address.ip == path.local,
        };
        Some(&self.host.all().iter().find(holds)?.interface_name)
    }
}

/// Fails if `rules` leave no interface at all, and warns of any that may be mistyped.
pub fn check_rules(rules: &InterfaceRules) -> Result<()> {
    if rules.is_empty() {
        return Ok(());
    }
    let addresses = interfaces::addresses().context("cannot list this machine's addresses")?;
    let names = names(&addresses);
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

fn names(addresses: &[LocalAddress]) -> Vec<&str> {
    let mut names: Vec<_> = addresses.iter().map(|ip| &ip.interface_name[..]).collect();
    names.sort_unstable();
    names.dedup();
    names
}
