//! A host's hold on a session's pty and keeper, and how it tells that the shell is done.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use mpmosh_sys::{Backend, Handle, Time, pty};

use super::handover::Handover;
use super::source::Source;
use crate::multipath::SessionId;
use crate::server::control::{FromKeeper, Modes, Order, Report, Silence, ToKeeper, frame};
use crate::state::snapshot;
use crate::terminal::Emulator;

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
    /// What the keeper was last told. Absent until a client has come: an order must not overtake
    /// the answer that gives that client its key.
    modes: Option<Modes>,
    /// Once the pty is paused for good, when any read that was under way will have come.
    settled: Option<Time>,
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
            modes: None,
            settled: None,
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

    /// Pauses or resumes reading the pty, unless it has [stopped](Self::settle) for good.
    pub fn set_reading(&self, backend: &mut dyn Backend, on: bool) {
        backend.set_reading(self.pty, on && self.settled.is_none());
    }

    /// Stops reading the pty. Returns whether all that was read has come.
    pub fn settle(&mut self, now: Time, backend: &mut dyn Backend) -> bool {
        backend.set_reading(self.pty, false);
        *self.settled.get_or_insert(now + DRAIN_CHECK) <= now
    }

    /// Lets go of the pty, and leaves the keeper what the next host will need.
    pub fn hand_over(
        self,
        now: Time,
        backend: &mut dyn Backend,
        silence: Silence,
        emulator: &Emulator,
    ) -> Handover {
        backend.remove(self.pty);
        self.order(backend, Order::Silence(silence));
        let snapshot = snapshot::pack(emulator);
        if self.order(backend, Order::Keep(snapshot.len() as u32)) {
            backend.write(self.keeper, &snapshot);
        }
        Handover::new(now, self.keeper)
    }

    /// Keeps the keeper up with a full-screen program's modes, which seldom change.
    pub fn share_modes(&mut self, backend: &mut dyn Backend, emulator: &Emulator) {
        let on = || emulator.program_modes().map(u32::from);
        let is_current = |told: &Modes| on().eq(told.on.iter().copied());
        if !self.modes.as_ref().is_none_or(is_current) {
            self.tell_modes(backend, emulator);
        }
    }

    /// Tells it of them as they are.
    pub fn tell_modes(&mut self, backend: &mut dyn Backend, emulator: &Emulator) {
        let on = emulator.program_modes().map(u32::from).collect();
        let modes = self.modes.insert(Modes { on }).clone();
        self.order(backend, Order::Modes(modes));
    }

    pub fn resize(&self, columns: u16, rows: u16) -> io::Result<()> {
        pty::resize(&self.master, columns, rows)
    }

    /// Returns whether the order was queued.
    pub fn order(&self, backend: &mut dyn Backend, order: Order) -> bool {
        if backend.unwritten(self.keeper) < MAX_UNREAD_ORDERS
            && let Ok(frame) = frame::encode(&ToKeeper { order: Some(order) })
        {
            backend.write(self.keeper, &frame);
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

    pub fn handle_output(&mut self, len: usize) {
        if let Some(exit) = &mut self.exit {
            exit.bytes_left = exit.bytes_left.saturating_sub(len);
        }
    }

    pub fn handle_output_end(&mut self) {
        self.output_ended = true;
    }

    pub fn has_exited(&self) -> bool {
        self.exit.is_some()
    }

    /// The keeper reported an exit code, or went away without one. The first word stands.
    pub fn handle_exit(&mut self, now: Time, code: Option<i32>) {
        self.settled = None;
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
        let check = self.exit.as_ref().map(|exit| exit.next_check);
        check.into_iter().chain(self.settled).min()
    }
}
