//! The sockets at which a host or an orphaned keeper takes control requests.

use std::fs::{self, Metadata, Permissions};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Result, bail};
use log::{debug, warn};
use mpmosh_sys::unix;
use mpmosh_sys::user_socket::UserListener;

use super::REQUEST_TIMEOUT;
use crate::server::discovery::SocketFolder;
use crate::server::registry;

/// The pause after a failed `accept`. The connection stays queued, so the loop would else spin.
const BACK_OFF: Duration = Duration::from_millis(100);

/// Its descriptor is readable when [`Self::accept`] should be called.
pub struct ControlListener(Sockets);

enum Sockets {
    File(SocketFile),
    /// An entry in the registry, whose descriptor also covers the file.
    Registered(Box<UserListener>, Option<SocketFile>),
}

impl ControlListener {
    /// Listens at `path`, replacing a socket that a dead host left there. Whoever can reach the
    /// folder may connect.
    pub fn bind(path: &Path) -> Result<Self> {
        Ok(Self(Sockets::File(SocketFile::bind(path, 0o666)?)))
    }

    /// Listens at `path` in the socket folder, and in the registry in case that folder is lost.
    pub fn bind_registered(path: &Path) -> Result<Self> {
        Self::register(Some(SocketFile::bind(path, 0o600)?))
    }

    /// Listens where `list`, `kill` and logins look for a standalone host or an orphaned keeper. It
    /// does without the socket folder if need be.
    pub fn for_this_process() -> Result<Self> {
        let file = SocketFolder::create()
            .and_then(|folder| SocketFile::bind(&folder.process_socket(), 0o600));
        Self::register(file.inspect_err(|error| debug!("{error:#}")).ok())
    }

    /// Fails as [`Self::bind`] would if `path` is taken, and removes a dead host's socket.
    pub fn clear(path: &Path) -> Result<()> {
        clear(path).with_context(|| cannot_listen(path))
    }

    fn register(file: Option<SocketFile>) -> Result<Self> {
        let entry = registry::listen(file.as_ref().map(|file| &*file.metadata)).and_then(|entry| {
            let included = file
                .iter()
                .try_for_each(|it| entry.include(it.socket.as_fd()));
            included.map(|()| entry)
        });
        Ok(Self(match (entry, file) {
            (Ok(entry), file) => Sockets::Registered(entry.into(), file),
            (Err(_), Some(file)) => Sockets::File(file),
            (Err(error), None) => bail!("cannot listen in the socket folder or in /tmp: {error}"),
        }))
    }

    /// The next connection, if one is waiting.
    pub fn accept(&self) -> Option<UnixStream> {
        let accepted = match &self.0 {
            Sockets::File(file) => file.accept(),
            Sockets::Registered(entry, None) => entry.accept(),
            // The file goes first: any user can keep the entry busy with connections to turn away.
            Sockets::Registered(entry, Some(file)) => match file.accept() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => entry.accept(),
                accepted => accepted,
            },
        };
        match accepted {
            Ok(stream) => return Some(stream),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => {
                warn!("cannot accept a connection: {error}");
                thread::sleep(BACK_OFF);
            }
        }
        None
    }
}

impl AsFd for ControlListener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.0 {
            Sockets::File(file) => file.socket.as_fd(),
            Sockets::Registered(entry, _) => entry.as_fd(),
        }
    }
}

/// Removes its file when dropped, unless another has replaced it.
struct SocketFile {
    socket: UnixListener,
    path: PathBuf,
    metadata: Box<Metadata>,
}

impl SocketFile {
    fn bind(path: &Path, mode: u32) -> Result<Self> {
        let bind = || {
            clear(path)?;
            let file = Self {
                socket: UnixListener::bind(path)?,
                path: path.into(),
                metadata: fs::symlink_metadata(path)?.into(),
            };
            file.socket.set_nonblocking(true)?;
            fs::set_permissions(path, Permissions::from_mode(mode))?;
            anyhow::Ok(file)
        };
        bind().with_context(|| cannot_listen(path))
    }

    fn accept(&self) -> io::Result<UnixStream> {
        Ok(self.socket.accept()?.0)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let id = |file: &Metadata| (file.dev(), file.ino());
        if fs::symlink_metadata(&self.path).is_ok_and(|file| id(&file) == id(&self.metadata)) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn cannot_listen(path: &Path) -> String {
    format!("cannot listen at {}", path.display())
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
        // A stopping daemon has just removed it.
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error.into()),
        Ok(_) => bail!("a daemon is there already\nStop it, or choose another --socket."),
    }
}
