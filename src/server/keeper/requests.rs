//! Control requests to an orphaned keeper, which answers for its session until it has a host again.

use std::borrow::Cow;
use std::os::unix::net::UnixStream;

use anyhow::{Result, bail, ensure};
use mpmosh_sys::process::disable_core_dumps;
use mpmosh_sys::pty::{self, Pty};
use mpmosh_sys::{now, unix};
use rustix::process::geteuid;

use crate::server::control::respond::{Response, respond};
use crate::server::control::{Open, Summary};
use crate::server::lifecycle::{Keeper, KeeperResponse, Recovery};
use crate::server::placement::{self, Placed};
use crate::state::snapshot;
use crate::terminal::Size;

/// Answers the one request on `requester`. Returns the connection to a new host if it led to one.
pub(super) fn serve(requester: &UnixStream, keeper: &mut Keeper, pty: &Pty) -> Option<UnixStream> {
    let mut new_host = None;
    // The requester has been told of any failure, and the session goes on waiting.
    let _ = respond(requester, |request, _| {
        ensure!(
            unix::peer_uid(requester)? == geteuid(),
            "that session is someone else's"
        );
        match keeper.handle_request(now(), request) {
            KeeperResponse::Sessions(summary) => {
                let uid = geteuid().as_raw();
                let summary = summary.map(|summary| Summary { uid, ..summary });
                Ok(Response::Sessions(Vec::from_iter(summary)))
            }
            KeeperResponse::Rehost(open, recovery) => {
                let Placed { opened, host, .. } = rehost(&open, recovery, pty)?;
                keeper.handle_rehosted(opened.id);
                new_host = Some(host.into());
                Ok(Response::Opened(opened))
            }
            KeeperResponse::Refused => bail!("this is a session's keeper, not a daemon"),
        }
    });
    new_host
}

fn rehost(open: &Open, recovery: Recovery<'_>, pty: &Pty) -> Result<Placed> {
    let snapshot = match recovery {
        Recovery::Snapshot(snapshot) => Cow::Borrowed(snapshot),
        Recovery::Modes(modes) => snapshot::blank(provoke_redraw(pty)?, modes).into(),
    };
    let core_limit = disable_core_dumps()?;
    let copy = || {
        Ok(Pty {
            master: pty.master.try_clone()?,
            slave: pty.slave.try_clone()?,
        })
    };
    placement::place(open, &snapshot, 0, core_limit, copy)
}

/// Makes the pty one column wider, and returns that size. Programs draw their screens again only
/// for a real change of size, and the next client's size will be one.
fn provoke_redraw(pty: &Pty) -> Result<Size> {
    let old = rustix::termios::tcgetwinsize(&pty.master)?;
    let size = Size::new(old.ws_col.saturating_add(1), old.ws_row);
    pty::resize(&pty.master, size.columns(), size.rows())?;
    Ok(size)
}
