//! Keeps the list of local addresses up to date, from the system's notices of change.

use std::io;
use std::os::fd::AsFd;

use mpmosh_sys::interfaces::{self, Changes};
use mpmosh_sys::{Backend, Token};

use crate::multipath::LocalAddress;

pub(super) struct AddressWatcher {
    changes: Changes,
    addresses: Vec<LocalAddress>,
}

impl AddressWatcher {
    /// Starts with an empty list. Call [`refresh`](Self::refresh) at first, and on each event with
    /// `token`.
    pub(super) fn open(backend: &mut dyn Backend, token: Token) -> io::Result<Self> {
        let changes = Changes::open()?;
        backend.add_watch(changes.as_fd().try_clone_to_owned()?, token)?;
        Ok(Self {
            changes,
            addresses: Vec::new(),
        })
    }

    /// Reads the addresses again. If that fails, the previous list stays.
    pub(super) fn refresh(&mut self) -> io::Result<()> {
        self.changes.drain();
        self.addresses = interfaces::addresses()?;
        Ok(())
    }

    pub(super) fn current(&self) -> &[LocalAddress] {
        &self.addresses
    }
}
