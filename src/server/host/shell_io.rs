//! A host's descriptors for one shell: its pty, and the connection to its keeper.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use mpmosh_sys::{Backend, Handle, pty, unix};
use rustix::process::geteuid;

use super::event_source::EventSource;
use crate::datagram::SessionId;
use crate::server::control::{FromKeeper, Order, Report, ToKeeper, frame};
use crate::terminal::Size;

/// Orders are dropped while a keeper leaves this many bytes of them unread.
const MAX_UNREAD_ORDERS: usize = 4096;

/// A backend ignores calls with a handle that it has removed, so every method is harmless after
/// [`close`](Self::close).
pub struct ShellIo {
    pub pty: Handle,
    pub keeper: Handle,
    /// For `ioctl` and `poll`: the backend owns the pty's other descriptor, and lends it to nobody.
    master: Option<OwnedFd>,
    /// The start of a report whose end has yet to come.
    partial_report: Vec<u8>,
}

impl ShellIo {
    /// `master` and `copy` are the same pty.
    pub fn open(
        backend: &mut dyn Backend,
        id: SessionId,
        [master, copy]: [OwnedFd; 2],
        keeper: UnixStream,
    ) -> io::Result<Self> {
        // Another user can make either descriptor block. This account could end the host anyway.
        let add = match unix::peer_uid(&keeper) {
            Ok(user) if user == geteuid() => <dyn Backend>::add_stream,
            _ => <dyn Backend>::add_untrusted_stream,
        };
        let pty = add(backend, copy, EventSource::Pty(id).into())?;
        let keeper = add(backend, keeper.into(), EventSource::Keeper(id).into())
            .inspect_err(|_| backend.remove(pty))?;
        Ok(Self {
            pty,
            keeper,
            master: Some(master),
            partial_report: Vec::new(),
        })
    }

    /// Closes the pty and the keeper's connection. Without an order to hang up, the shell lives on.
    pub fn close(&mut self, backend: &mut dyn Backend) {
        self.close_pty(backend);
        backend.remove(self.keeper);
    }

    /// Closes the pty, and queues the terminal snapshot for the keeper.
    pub fn save_snapshot(&mut self, backend: &mut dyn Backend, snapshot: &[u8]) {
        self.close_pty(backend);
        if self.order(backend, Order::Keep(snapshot.len() as u32)) {
            backend.write(self.keeper, snapshot);
        }
    }

    pub fn resize(&self, size: Size) -> io::Result<()> {
        (self.master.iter()).try_for_each(|master| pty::resize(master, size.columns(), size.rows()))
    }

    /// Whether the pty holds output that has yet to be read.
    pub fn has_output(&self) -> bool {
        self.master.as_ref().is_some_and(pty::has_output)
    }

    /// Queues `order` for the keeper. Returns whether there was room.
    pub fn order(&self, backend: &mut dyn Backend, order: Order) -> bool {
        if backend.unwritten(self.keeper) < MAX_UNREAD_ORDERS
            && let Ok(frame) = frame::encode(&ToKeeper { order: Some(order) })
        {
            // An order may hold the resumption secret.
            backend.write_secret(self.keeper, &frame);
            return true;
        }
        false
    }

    /// The reports that `bytes` from the keeper complete.
    pub fn read_reports(&mut self, bytes: &[u8]) -> io::Result<Vec<Report>> {
        let mut pending = std::mem::take(&mut self.partial_report);
        pending.extend(bytes);
        let (mut rest, mut reports) = (&pending[..], Vec::new());
        while let Some(FromKeeper { report }) = frame::take(&mut rest)? {
            reports.extend(report);
        }
        self.partial_report = rest.into();
        Ok(reports)
    }

    fn close_pty(&mut self, backend: &mut dyn Backend) {
        backend.remove(self.pty);
        self.master = None;
    }
}
