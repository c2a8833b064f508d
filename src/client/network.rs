//! The client's side of the real network: its sockets, and its addresses as they change.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};
use mpmosh_sys::interfaces::{self, Changes};
use mpmosh_sys::{Backend, Token};

use super::session::Session;
use super::{InterfaceRole, InterfaceRules};
use crate::multipath::{LocalAddress, MAX_DATAGRAM, Path, Source, Time, Usage};
use crate::socket::pool::Pool;

pub struct Network {
    pool: Pool,
    changes: Changes,
    rules: InterfaceRules,
    addresses: Vec<LocalAddress>,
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
        let changes = Changes::open().context("cannot watch this machine's network addresses")?;
        backend.add_watch(changes.as_fd().try_clone_to_owned()?, notices)?;
        let pool = Pool::new(datagrams);
        Ok(Self {
            pool,
            changes,
            rules,
            addresses: Vec::new(),
            last_error: None,
        })
    }

    /// Reads the addresses anew, and gives the session those that the user's rules allow.
    pub fn refresh(&mut self, now: Time, backend: &mut dyn Backend, session: &mut Session) {
        self.changes.drain();
        match interfaces::addresses() {
            Ok(addresses) => self.addresses = addresses,
            Err(error) => log::warn!("cannot list this machine's addresses: {error}"),
        }
        let source = |address: &LocalAddress| {
            let usage = match self.rules.role(&address.interface_name) {
                InterfaceRole::Preferred => Usage::Preferred,
                InterfaceRole::Backup => Usage::Backup,
                InterfaceRole::Unused => return None,
            };
            Some(Source {
                address: address.clone(),
                usage,
            })
        };
        session
            .link()
            .set_sources(now, self.addresses.iter().filter_map(source).collect());
        self.pool.close_orphans(backend, &self.addresses);
    }

    /// Fails if the user's rules leave no way to reach `server`.
    pub fn ensure_path(&self, session: &mut Session, server: SocketAddr) -> Result<()> {
        let mut names: Vec<_> = self
            .addresses
            .iter()
            .map(|ip| &ip.interface_name[..])
            .collect();
        names.sort_unstable();
        names.dedup();
        ensure!(
            !session.link().paths().is_empty(),
            "no interface that --only and --exclude allow can reach {}\nThese are up: {}.",
            server.ip(),
            names.join(", ")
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
            .close_ports_before(backend, session.link().oldest_port());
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
        session.link().handle_send_error(now, path, &error);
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
        Some(&self.addresses.iter().find(holds)?.interface_name)
    }
}
