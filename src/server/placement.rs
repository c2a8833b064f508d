//! Finds a pty a host: a daemon if there is one, or else a new standalone process.

use std::iter;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use anyhow::{Context, Result, bail};
use log::warn;
use mpmosh_sys::process::{CoreLimit, spawn_detached};
use mpmosh_sys::pty::Pty;

use super::control::{self, ControlClient, Open, Opened};
use super::discovery::{self, SocketFolder};
use super::role::ProcessRole;

/// A session that a host has taken on.
pub struct Placed {
    pub pty: Pty,
    pub opened: Opened,
    /// The connection for its keeper.
    pub host: OwnedFd,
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
    let offer = |daemon| Ok(hand_over(daemon, open, snapshot, pty()?).map(Some));
    match discovery::first_grant(discovery::daemons(), offer)? {
        Some(placed) => Ok(placed),
        None => place_standalone(open, snapshot, pty()?, verbose, core_limit),
    }
}

fn place_standalone(
    open: &Open,
    snapshot: &[u8],
    pty: Pty,
    verbose: u8,
    core_limit: CoreLimit,
) -> Result<Placed> {
    if let Err(error) = SocketFolder::create() {
        warn!("`list` and `kill` will not find this session: {error:#}");
    }
    let (near, far) = UnixStream::pair()?;
    let mut host = ProcessRole::Standalone.command();
    host.args(iter::repeat_n("-v", verbose.into()))
        .current_dir("/");
    host.stdin(OwnedFd::from(far)).stdout(Stdio::null());
    if verbose == 0 {
        // ssh waits until nobody holds its pipes.
        host.stderr(Stdio::null());
    }
    spawn_detached(host, core_limit).context("cannot start the session's process")?;
    match hand_over(ControlClient(near), open, snapshot, pty) {
        Err(control::Error::Refused(reason)) => bail!(reason),
        other => other.context("the session's process failed; `new -v` shows its log"),
    }
}

/// Consumes `pty` even on failure, since a host that failed may still hold a copy of it.
fn hand_over(
    host: ControlClient,
    open: &Open,
    snapshot: &[u8],
    pty: Pty,
) -> Result<Placed, control::Error> {
    let (opened, host) = host.open(open.clone(), snapshot, pty.master.as_fd())?;
    Ok(Placed { pty, opened, host })
}
