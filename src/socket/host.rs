//! This host's addresses, kept up to date.

use std::io;
use std::os::fd::AsFd;

use mpmosh_sys::interfaces::{self, Changes};
use mpmosh_sys::{Backend, Token};

use crate::multipath::{LocalAddress, Source, Usage};

pub(crate) struct HostAddresses {
    changes: Changes,
    addresses: Vec<LocalAddress>,
}

impl HostAddresses {
    /// Starts with none. Call [`refresh`](Self::refresh) at first, and on each event with `token`.
    pub(crate) fn watch(backend: &mut dyn Backend, token: Token) -> io::Result<Self> {
        let changes = Changes::open()?;
        backend.add_watch(changes.as_fd().try_clone_to_owned()?, token)?;
        Ok(Self {
            changes,
            addresses: Vec::new(),
        })
    }

    /// Reads the addresses anew. If that fails, the old ones stay.
    pub(crate) fn refresh(&mut self) -> io::Result<()> {
        self.changes.drain();
        self.addresses = interfaces::addresses()?;
        Ok(())
    }

    pub(crate) fn all(&self) -> &[LocalAddress] {
        &self.addresses
    }

    /// The addresses of the interfaces to whose names `usage` gives a use.
    pub(crate) fn sources(&self, usage: impl Fn(&str) -> Option<Usage>) -> Vec<Source> {
        let source = |address: &LocalAddress| {
            Some(Source {
                usage: usage(&address.interface_name)?,
                address: address.clone(),
            })
        };
        self.addresses.iter().filter_map(source).collect()
    }
}
