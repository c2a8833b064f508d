//! A host's hold on a session's pty and keeper, and how it tells that the shell is done.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use mpmosh_sys::{Backend, Handle, Time, pty};

use super::source::Source;
use crate::multipath::SessionId;
use crate::server::control::{FromKeeper, Order, Report, ToKeeper, frame};

/// How often to look whether a dead shell's output has all been read, while a background job keeps
/// the pty from ending.
const DRAIN_CHECK: Duration = Duration::from_millis(10);

/// More than a pty buffers: what comes after this much is not the dead shell's.
const DRAIN_BYTES: usize = 256 * 1024;

/// Orders are dropped while a keeper leaves this many bytes of them unread.
const MAX_UNREAD_ORDERS: usize = 4096;

pub struct Terminal {
    pub pty: Handle,
    keeper: Handle,
    /// The backend owns the pty's other descriptor, and lends it to nobody.
    master: OwnedFd,
    /// The start of a report whose end has yet to come.
    partial_report: Vec<u8>,
    output_ended: bool,
    exit: Option<Exit>,
}

/// The shell has exited, but not all that it wrote may have reached us.
struct Exit {
    code: Option<i32>,
    next_check: Time,
    bytes_left: usize,
    /// The last check found the pty empty, so at most a read under way was missing.
    emptied: bool,
}

impl Terminal {
    /// `master` and `copy` are the same pty.
    pub fn open(
        backend: &mut dyn Backend,
        id: SessionId,
        [master, copy]: [OwnedFd; 2],
        keeper: UnixStream,
    ) -> io::Result<Self> {
        let pty = backend.add_stream(copy, Source::Pty(id).into())?;
        let keeper = backend
            .add_stream(keeper.into(), Source::Keeper(id).into())
            .inspect_err(|_| backend.remove(pty))?;
        Ok(Self {
            pty,
            keeper,
            master,
            partial_report: Vec::new(),
            output_ended: false,
            exit: None,
        })
    }

    /// Hangs up on the shell.
    pub fn close(self, backend: &mut dyn Backend) {
        self.order(backend, Order::HangUp(()));
        self.release(backend);
    }

    /// Lets go of the pty and the keeper, which goes on holding the shell.
    pub fn release(self, backend: &mut dyn Backend) {
        backend.remove(self.pty);
        backend.remove(self.keeper);
    }

    pub fn resize(&self, columns: u16, rows: u16) -> io::Result<()> {
        pty::resize(&self.master, columns, rows)
    }

    pub fn order(&self, backend: &mut dyn Backend, order: Order) {
        if backend.unwritten(self.keeper) < MAX_UNREAD_ORDERS
            && let Ok(frame) = frame::encode(&ToKeeper { order: Some(order) })
        {
            backend.write(self.keeper, &frame);
        }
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

    pub fn handle_output(&mut self, len: usize) {
        if let Some(exit) = &mut self.exit {
            exit.bytes_left = exit.bytes_left.saturating_sub(len);
        }
    }

    pub fn handle_output_end(&mut self) {
        self.output_ended = true;
    }

    /// The keeper reported an exit code, or went away without one. The first word stands.
    pub fn handle_exit(&mut self, now: Time, code: Option<i32>) {
        self.exit.get_or_insert(Exit {
            code,
            next_check: now + DRAIN_CHECK,
            bytes_left: DRAIN_BYTES,
            emptied: false,
        });
    }

    /// The exit code, once the shell has exited and all that it wrote has been read.
    pub fn poll_exit(&mut self, now: Time) -> Option<Option<i32>> {
        let exit = self.exit.as_mut()?;
        let due = exit.next_check <= now;
        if self.output_ended || exit.bytes_left == 0 || (due && exit.emptied) {
            return Some(exit.code);
        }
        if due {
            exit.emptied = !pty::has_output(&self.master);
            exit.next_check = now + DRAIN_CHECK;
        }
        None
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.exit.as_ref().map(|exit| exit.next_check)
    }
}
