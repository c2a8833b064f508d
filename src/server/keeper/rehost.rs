//! Gives an orphaned session to a new host: by itself, or for a login that attaches.

use std::borrow::Cow;
use std::os::unix::net::UnixStream;

use anyhow::{Result, bail, ensure};
use mpmosh_sys::pty::{self, Pty};
use mpmosh_sys::{now, unix};
use rustix::process::geteuid;

use super::{KeeperProcess, KeeperSocket};
use crate::server::control::respond::{Response, respond};
use crate::server::control::{Open, Opened, Summary};
use crate::server::lifecycle::{KeeperResponse, Recovery};
use crate::server::placement::{self, HostKind, Placed};
use crate::state::snapshot;
use crate::terminal::Size;

impl KeeperProcess<'_> {
    /// Answers the one request on `requester`, while the session has no host.
    pub(super) fn serve(&mut self, requester: &UnixStream) {
        // The requester has been told of any failure, and the session goes on waiting.
        let _ = respond(requester, |request, _| {
            ensure!(
                unix::peer_uid(requester)? == geteuid(),
                "that session is someone else's"
            );
            match self.keeper.handle_request(now(), request) {
                KeeperResponse::Sessions(summary) => {
                    let uid = geteuid().as_raw();
                    let summary = summary.map(|summary| Summary { uid, ..summary });
                    Ok(Response::Sessions(Vec::from_iter(summary)))
                }
                KeeperResponse::Attach(open) => {
                    let (snapshot, pty) = (self.snapshot()?, || copy(self.pty));
                    let placed = placement::place(&open, &snapshot, 0, self.core_limit, pty)?;
                    let opened = self.adopt(placed);
                    self.keeper.handle_attached(now(), opened.id);
                    Ok(Response::Opened(opened))
                }
                KeeperResponse::Refused => bail!("this is a session's keeper, not a daemon"),
            }
        });
    }

    /// Puts `open` to the daemon that had the session, or else to a new standalone host. Returns
    /// `None` if that daemon is not running.
    pub(super) fn reopen(&mut self, open: &Open) -> Result<Option<Opened>> {
        let (snapshot, pty) = (self.snapshot()?, || copy(self.pty));
        let placed = match &self.host_kind {
            HostKind::Daemon(socket) => placement::place_in_daemon(socket, open, &snapshot, pty)?,
            HostKind::Standalone(_) => Some(placement::place_standalone(
                open,
                &snapshot,
                pty()?,
                0,
                self.core_limit,
            )?),
        };
        Ok(placed.map(|placed| self.adopt(placed)))
    }

    /// Makes the pty one column wider. Programs draw their screens again only for a real change of
    /// size, and the client's own size will be another.
    pub(super) fn provoke_redraw(&self) -> Result<()> {
        let size = self.pty_size()?;
        Ok(pty::resize(
            &self.pty.master,
            size.columns().saturating_add(1),
            size.rows(),
        )?)
    }

    fn adopt(&mut self, placed: Placed) -> Opened {
        self.socket = KeeperSocket::Host(placed.host.into());
        if let HostKind::Standalone(Some(old)) = std::mem::replace(&mut self.host_kind, placed.kind)
        {
            self.old_hosts.push(old);
        }
        placed.opened
    }

    fn snapshot(&self) -> Result<Cow<'_, [u8]>> {
        Ok(match self.keeper.recovery() {
            Recovery::Snapshot(snapshot) => snapshot.into(),
            Recovery::Modes(modes) => snapshot::blank(self.pty_size()?, modes).into(),
        })
    }

    fn pty_size(&self) -> Result<Size> {
        let size = rustix::termios::tcgetwinsize(&self.pty.master)?;
        Ok(Size::new(size.ws_col, size.ws_row))
    }
}

fn copy(pty: &Pty) -> Result<Pty> {
    Ok(Pty {
        master: pty.master.try_clone()?,
        slave: pty.slave.try_clone()?,
    })
}
