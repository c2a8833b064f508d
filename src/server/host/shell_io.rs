//! A host's descriptors for one shell: its pty, and the connection to its keeper.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use log::warn;
use mpmosh_sys::{Backend, Handle, Time, pty, unix};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{ioctl_fionbio, retry_on_intr};
use rustix::process::geteuid;

use super::event_source::EventSource;
use crate::datagram::SessionId;
use crate::server::control::{FromKeeper, Order, Report, ToKeeper, frame};
use crate::terminal::Size;

/// How long a pty that was caught blocking is left unused. The delay doubles each time, since each
/// catch holds up the worker for a moment.
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(600);

/// A backend ignores calls with a handle that it has removed, so every method is harmless after
/// [`close`](Self::close).
pub struct ShellIo {
    pub pty: Handle,
    pub keeper: Handle,
    /// For `ioctl` and `poll`: the backend owns the pty's other descriptor, and gives no access.
    master: Option<OwnedFd>,
    /// The start of a report whose end has yet to come.
    partial_report: Vec<u8>,
    /// Whether the shell belongs to the account that runs this host.
    is_trusted: bool,
    /// When to use the pty again, after it was caught blocking.
    retry_at: Option<Time>,
    retry_delay: Duration,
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
        let is_trusted = unix::peer_uid(&keeper).is_ok_and(|user| user == geteuid());
        let add = match is_trusted {
            true => <dyn Backend>::add_stream,
            false => <dyn Backend>::add_untrusted_stream,
        };
        let pty = add(backend, copy, EventSource::Pty(id).into())?;
        let keeper = add(backend, keeper.into(), EventSource::Keeper(id).into())
            .inspect_err(|_| backend.remove(pty))?;
        Ok(Self {
            pty,
            keeper,
            master: Some(master),
            partial_report: Vec::new(),
            is_trusted,
            retry_at: None,
            retry_delay: FIRST_RETRY_DELAY,
        })
    }

    /// Call this when the backend says that the pty has closed. Returns whether it has really hung
    /// up. If not, the backend gave it up for blocking, and [`retry_pty`](Self::retry_pty) is due.
    pub fn handle_pty_closed(&mut self, now: Time) -> bool {
        if self.is_trusted || self.master.as_ref().is_none_or(has_hung_up) {
            return true;
        }
        warn!(
            "its user has made the terminal block, so output waits and input is dropped for {:?}",
            self.retry_delay
        );
        self.schedule_retry(now);
        false
    }

    /// Gives the pty back to the backend if that is due. Returns when to call this again.
    pub fn retry_pty(
        &mut self,
        now: Time,
        backend: &mut dyn Backend,
        id: SessionId,
    ) -> Option<Time> {
        if self.retry_at.take_if(|at| *at <= now).is_some() {
            let master = self.master.as_ref()?;
            backend.remove(self.pty);
            let added = master.try_clone().and_then(|copy| {
                ioctl_fionbio(&copy, true)?;
                backend.add_untrusted_stream(copy, EventSource::Pty(id).into())
            });
            match added {
                Ok(pty) => self.pty = pty,
                Err(error) => {
                    warn!(
                        "cannot use the terminal for another {:?}: {error}",
                        self.retry_delay
                    );
                    self.schedule_retry(now);
                }
            }
        }
        self.retry_at
    }

    /// Closes the pty and the keeper's connection. Without an order to hang up, the shell lives on.
    pub fn close(&mut self, backend: &mut dyn Backend) {
        self.close_pty(backend);
        backend.remove(self.keeper);
    }

    /// Closes the pty, and queues the terminal snapshot for the keeper.
    pub fn save_snapshot(&mut self, backend: &mut dyn Backend, snapshot: &[u8]) {
        self.close_pty(backend);
        self.order(backend, Order::Keep(snapshot.len() as u32));
        backend.write(self.keeper, snapshot);
    }

    pub fn resize(&self, size: Size) -> io::Result<()> {
        (self.master.iter()).try_for_each(|master| pty::resize(master, size.columns(), size.rows()))
    }

    /// Whether the pty holds output that has yet to be read.
    pub fn has_output(&self) -> bool {
        self.master.as_ref().is_some_and(pty::has_output)
    }

    /// Queues `order` for the keeper.
    pub fn order(&self, backend: &mut dyn Backend, order: Order) {
        match frame::encode(&ToKeeper { order: Some(order) }) {
            // An order may hold the resumption secret.
            Ok(frame) => backend.write_secret(self.keeper, &frame),
            Err(error) => log::warn!("cannot give the keeper an order: {error}"),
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

    fn schedule_retry(&mut self, now: Time) {
        self.retry_at = Some(now + self.retry_delay);
        self.retry_delay = (self.retry_delay * 2).min(MAX_RETRY_DELAY);
    }

    fn close_pty(&mut self, backend: &mut dyn Backend) {
        backend.remove(self.pty);
        self.master = None;
    }
}

fn has_hung_up(master: &OwnedFd) -> bool {
    let mut fds = [PollFd::new(master, PollFlags::IN)];
    retry_on_intr(|| poll(&mut fds, Some(&Timespec::default()))).is_err()
        || !(fds[0].revents() - PollFlags::IN).is_empty()
}
