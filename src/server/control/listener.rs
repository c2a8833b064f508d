//! A host's control socket, and its file.

use std::fs::{self, Permissions};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Result, bail};
use log::warn;
use mpmosh_sys::unix;

use super::REQUEST_TIMEOUT;
use crate::server::discovery::SocketFolder;

/// The pause after a failed `accept`. The connection stays queued, so the loop would else spin.
const BACK_OFF: Duration = Duration::from_millis(100);

/// Removes its file when dropped.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    /// Listens at `path`, replacing a socket that a dead host left there. Whoever can reach the
    /// folder may connect.
    pub fn bind(path: &Path) -> Result<Self> {
        let bind = || {
            clear(path)?;
            let listener = Self {
                socket: UnixListener::bind(path)?,
                path: path.into(),
            };
            listener.socket.set_nonblocking(true)?;
            fs::set_permissions(path, Permissions::from_mode(0o666))?;
            anyhow::Ok(listener)
        };
        bind().with_context(|| format!("cannot listen at {}", path.display()))
    }

    /// Listens where `list`, `kill` and logins look for a standalone host or an orphaned keeper.
    pub fn for_this_process() -> Result<Self> {
        Self::bind(&SocketFolder::create()?.process_socket())
    }

    /// The next connection, if one is waiting.
    pub fn accept(&self) -> Option<UnixStream> {
        match self.socket.accept() {
            Ok((stream, _)) => return Some(stream),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => {
                warn!("cannot accept a connection: {error}");
                thread::sleep(BACK_OFF);
            }
        }
        None
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn clear(path: &Path) -> Result<()> {
    let Ok(file) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    if !file.file_type().is_socket() {
        bail!("that is a file, not a socket\nName another path with --socket.");
    }
    match unix::connect(path, REQUEST_TIMEOUT) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
            Ok(fs::remove_file(path)?)
        }
        Err(error) => Err(error.into()),
        Ok(_) => bail!("a daemon is there already\nStop it, or choose another --socket."),
    }
}
