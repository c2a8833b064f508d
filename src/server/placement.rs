//! Chooses the host for a session: a daemon if there is one, or else a new standalone process.

use std::iter;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{self, PathBuf};
use std::process::{Child, Stdio};

use anyhow::{Context, Result, bail};
use mpmosh_sys::process::{CoreLimit, spawn_detached};
use mpmosh_sys::pty::Pty;

use super::control::{self, ControlClient, Open, Opened};
use super::discovery;
use super::role::ProcessRole;

/// A session that a host has taken on.
pub struct Placed {
    pub pty: Pty,
    pub opened: Opened,
    /// The connection for its keeper.
    pub host: OwnedFd,
    pub kind: HostKind,
}

/// Which host has a session. After a restart it must go to one like it, which has the same port.
pub enum HostKind {
    /// The daemon at this control socket.
    Daemon(PathBuf),
    /// A standalone process, with its handle if it is this process's child.
    Standalone(Option<Child>),
}

/// Offers the session to each daemon in turn, then starts a standalone host. `pty` is called for
/// each attempt.
pub fn place(
    open: &Open,
    snapshot: &[u8],
    verbose: u8,
    core_limit: CoreLimit,
    pty: impl Fn() -> Result<Pty>,
) -> Result<Placed> {
    for socket in discovery::daemons() {
        if let Some(placed) = place_in_daemon(&socket, open, snapshot, &pty)? {
            return Ok(placed);
        }
    }
    place_standalone(open, snapshot, pty()?, verbose, core_limit)
}

/// Offers the session to the daemon at `socket`. Returns `None` if none is there that works.
pub fn place_in_daemon(
    socket: &path::Path,
    open: &Open,
    snapshot: &[u8],
    pty: impl Fn() -> Result<Pty>,
) -> Result<Option<Placed>> {
    discovery::first_grant(vec![socket.into()], |daemon| {
        // The keeper has another working folder.
        let kind = HostKind::Daemon(path::absolute(socket)?);
        Ok(hand_over(daemon, kind, open, snapshot, pty()?).map(Some))
    })
}

/// Starts a standalone host for the session.
pub fn place_standalone(
    open: &Open,
    snapshot: &[u8],
    pty: Pty,
    verbose: u8,
    core_limit: CoreLimit,
) -> Result<Placed> {
    let (near, far) = UnixStream::pair()?;
    let mut host = ProcessRole::Standalone.command();
    host.args(iter::repeat_n("-v", verbose.into()))
        .current_dir("/");
    host.stdin(OwnedFd::from(far)).stdout(Stdio::null());
    if verbose == 0 {
        // ssh waits until nobody holds its pipes.
        host.stderr(Stdio::null());
    }
    let mut process =
        spawn_detached(host, core_limit).context("cannot start the session's process")?;
    let error = match hand_over(
        ControlClient(near),
        HostKind::Standalone(None),
        open,
        snapshot,
        pty,
    ) {
        Ok(placed) => {
            return Ok(Placed {
                kind: HostKind::Standalone(Some(process)),
                ..placed
            });
        }
        Err(error) => error,
    };
    // A keeper may try many times, and must not leave a process behind for each.
    let _ = process.kill().and_then(|()| process.wait());
    match error {
        control::Error::Refused(reason) => bail!(reason),
        error => Err(error).context("the session's process failed; `new -v` shows its log"),
    }
}

/// Consumes `pty` even on failure, since a host that failed may still hold a copy of it.
fn hand_over(
    host: ControlClient,
    kind: HostKind,
    open: &Open,
    snapshot: &[u8],
    pty: Pty,
) -> Result<Placed, control::Error> {
    let (opened, host) = host.open(open.clone(), snapshot, pty.master.as_fd())?;
    Ok(Placed {
        pty,
        opened,
        host,
        kind,
    })
}
