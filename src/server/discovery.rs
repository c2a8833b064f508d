//! Where hosts listen, and which of them can be trusted with a user's terminal.

use std::fs::{self, DirBuilder, File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, io, process};

use anyhow::{Context, Result, bail, ensure};
use log::warn;
use mpmosh_sys::{unix, user_socket};
use rustix::fs::FlockOperation;
use rustix::io::Errno;
use rustix::process::{Pid, Uid, geteuid, test_kill_process};

use super::control::{self, ControlClient, Open, Opened};
use super::registry;

const SYSTEM_DAEMON: &str = "/var/run/mpmosh/daemon.sock";
const OWN_DAEMON: &str = "daemon.sock";
const STANDALONE_PREFIX: &str = "standalone-";

/// How version 0.1.0's daemon refuses a session while it stops. Later ones close the connection.
const STOPPING: &str = "the daemon is stopping";

const WRITABLE_BY_OTHERS: u32 = 0o022;
const OPEN_TO_OTHERS: u32 = 0o077;
const STICKY: u32 = 0o1000;

/// The sockets at which a daemon may be, in the order to try them.
pub fn daemons() -> Vec<PathBuf> {
    let own = SocketFolder::existing().map(|folder| folder.daemon_socket());
    let system = env::var_os("MPMOSH_SYSTEM_SOCKET").unwrap_or(SYSTEM_DAEMON.into());
    let mut sockets: Vec<_> = [named_daemon(), own, Some(system.into())]
        .into_iter()
        .flatten()
        .collect();
    sockets.retain(|socket| !socket.as_os_str().is_empty());
    sockets.dedup();
    sockets
}

/// The socket that the user has named.
pub fn named_daemon() -> Option<PathBuf> {
    let named = env::var_os("MPMOSH_SOCKET").filter(|path| !path.is_empty());
    named.map(PathBuf::from)
}

/// The sockets of every host that may hold a session of this user.
pub fn hosts() -> Vec<PathBuf> {
    let mut sockets = daemons();
    sockets.extend(
        SocketFolder::existing()
            .iter()
            .flat_map(SocketFolder::process_sockets),
    );
    sockets.extend(registry::other_hosts(&sockets));
    sockets
}

/// Connects to the host at `socket`, if there is one, having checked who runs it.
pub fn connect(socket: &Path, timeout: Duration) -> Result<Option<ControlClient>> {
    use io::ErrorKind::{ConnectionRefused, NotFound};

    let stream = match unix::connect(socket, timeout) {
        Err(error) if matches!(error.kind(), NotFound | ConnectionRefused) => return Ok(None),
        other => other.map_err(control::Error::from)?,
    };
    let is_abstract = socket.as_os_str().as_bytes().starts_with(b"\0");
    if is_abstract && !user_socket::is_own_peer(&stream) {
        // The host has exited, and someone else has taken its address.
        return Ok(None);
    }
    let listener = unix::peer_uid(&stream)?;
    ensure!(
        listener == geteuid() || listener.is_root() || is_assigned_by_root(listener, socket),
        "user {listener} listens there, and root did not set that folder aside for them"
    );
    Ok(Some(ControlClient(stream)))
}

/// Puts a request to each host in turn until one grants it. A host that fails is skipped with a
/// warning, but a refusal is final.
pub fn first_grant<T>(
    sockets: Vec<PathBuf>,
    ask: impl FnMut(ControlClient) -> Result<Result<Option<T>, control::Error>>,
) -> Result<Option<T>> {
    ask_in_turn(sockets, ask, |socket, failure| {
        warn!("not using the daemon at {}: {failure:#}", describe(socket));
    })
}

/// Gets a fresh key to the session that `login` wants, from whichever host has it. `None` means
/// that no host has it, so a host that does not answer is an error.
pub fn attach(login: &Open) -> Result<Option<Opened>> {
    let mut silent = None;
    let ask = |host: ControlClient| Ok(host.attach(login.clone()));
    let opened = ask_in_turn(hosts(), ask, |socket, failure| {
        match failure.downcast_ref() {
            Some(control::Error::TimedOut) => silent = Some(describe(socket)),
            _ => warn_skipped(socket, &failure),
        }
    })?;
    match (opened, silent) {
        (None, Some(socket)) => bail!(
            "the server at {socket} may have that session, but did not answer in time\n\
             Try again, or log in without --session or --attach for a new shell."
        ),
        (opened, _) => Ok(opened),
    }
}

/// Warns that the host at `socket` failed a request, unless it was only exiting.
pub fn warn_skipped(socket: &Path, failure: &anyhow::Error) {
    if !is_exiting(socket, failure) {
        warn!("skipping the server at {}: {failure:#}", describe(socket));
    }
}

fn ask_in_turn<T>(
    sockets: Vec<PathBuf>,
    mut ask: impl FnMut(ControlClient) -> Result<Result<Option<T>, control::Error>>,
    mut skip: impl FnMut(&Path, anyhow::Error),
) -> Result<Option<T>> {
    for socket in sockets {
        let failure = match connect(&socket, control::REQUEST_TIMEOUT) {
            Ok(None) => continue,
            Ok(Some(host)) => match ask(host)? {
                Ok(None) => continue,
                Ok(granted) => return Ok(granted),
                Err(control::Error::Refused(reason)) if reason.starts_with(STOPPING) => continue,
                Err(control::Error::Refused(reason)) => bail!(reason),
                Err(error) => error.into(),
            },
            Err(error) => error,
        };
        if !is_exiting(&socket, &failure) {
            skip(&socket, failure);
        }
    }
    Ok(None)
}

/// Whether a request failed only because the host at `socket` stopped listening meanwhile.
fn is_exiting(socket: &Path, failure: &anyhow::Error) -> bool {
    matches!(failure.downcast_ref(), Some(control::Error::Closed))
        && matches!(connect(socket, control::REQUEST_TIMEOUT), Ok(None))
}

/// A socket's address for people. An abstract one starts with `@`, as in `ss`.
fn describe(socket: &Path) -> String {
    socket.to_string_lossy().replace('\0', "@")
}

/// A user's private folder of sockets.
pub struct SocketFolder(PathBuf);

impl SocketFolder {
    /// Makes the folder if need be.
    pub fn create() -> Result<Self> {
        let path = Self::path();
        match DirBuilder::new().mode(0o700).create(&path) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error.into()),
            _ => Self::existing().context("it is not yours alone; remove it"),
        }
        .with_context(|| format!("cannot keep sockets in {}", path.display()))
    }

    /// Waits until no other process of this user holds the folder's lock, and takes it. `None` if
    /// the folder is unusable, or another user could open it and hold the lock for ever.
    pub fn lock() -> Option<File> {
        let folder = File::open(Self::create().ok()?.0).ok()?;
        let is_private = folder.metadata().ok()?.mode() & OPEN_TO_OTHERS == 0;
        let lock = || rustix::fs::flock(&folder, FlockOperation::LockExclusive).is_ok();
        (is_private && lock()).then_some(folder)
    }

    pub fn daemon_socket(&self) -> PathBuf {
        self.0.join(OWN_DAEMON)
    }

    /// Where this process listens if it is a standalone host, or a keeper with no host.
    pub fn process_socket(&self) -> PathBuf {
        self.0
            .join(format!("{STANDALONE_PREFIX}{}.sock", process::id()))
    }

    fn existing() -> Option<Self> {
        let path = Self::path();
        let folder = fs::symlink_metadata(&path).ok()?;
        belongs_to(&folder, geteuid()).then_some(Self(path))
    }

    fn path() -> PathBuf {
        let user = geteuid();
        // After `su`, the variable may still name the first user's folder.
        let is_ours = |path: &Path| path.metadata().is_ok_and(|dir| dir.uid() == user.as_raw());
        match env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from) {
            Some(runtime) if runtime.is_absolute() && is_ours(&runtime) => runtime.join("mpmosh"),
            // Not `$TMPDIR`, which may differ between one user's logins.
            _ => format!("/tmp/mpmosh-{user}").into(),
        }
    }

    /// The sockets of standalone hosts and orphaned keepers. Those of dead processes are removed.
    fn process_sockets(&self) -> impl Iterator<Item = PathBuf> + use<> {
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        entries.filter_map(|entry| {
            let (name, socket) = (entry.file_name(), entry.path());
            let pid = name
                .to_str()?
                .strip_prefix(STANDALONE_PREFIX)?
                .strip_suffix(".sock")?;
            let pid = Pid::from_raw(pid.parse::<u32>().ok()?.try_into().ok()?)?;
            // The process may only be in another PID namespace, or be about to listen.
            let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
            let is_dead = test_kill_process(pid) == Err(Errno::SRCH)
                && unix::connect(&socket, control::REQUEST_TIMEOUT).is_err_and(refused);
            (!is_dead || fs::remove_file(&socket).is_err()).then_some(socket)
        })
    }
}

/// Whether root gave `socket`'s folder to `user`, as systemd does for a service's account: nobody
/// else could have made that folder, or redirected the path to it.
fn is_assigned_by_root(user: Uid, socket: &Path) -> bool {
    let mut ancestors = socket.ancestors().skip(1).map(fs::symlink_metadata);
    let (Some(Ok(folder)), Some(Ok(parent))) = (ancestors.next(), ancestors.next()) else {
        return false;
    };
    let only_root_can_change = |ancestor: &Metadata| {
        ancestor.uid() == 0 && (ancestor.is_symlink() || ancestor.mode() & WRITABLE_BY_OTHERS == 0)
    };
    let is_sticky = |ancestor: &Metadata| ancestor.uid() == 0 && ancestor.mode() & STICKY != 0;
    let real_parent = socket.ancestors().nth(2).map(fs::metadata);
    belongs_to(&folder, user)
        && only_root_can_change(&parent)
        && matches!(real_parent, Some(Ok(parent)) if only_root_can_change(&parent))
        && ancestors.all(|ancestor| {
            ancestor.is_ok_and(|ancestor| only_root_can_change(&ancestor) || is_sticky(&ancestor))
        })
}

fn belongs_to(folder: &Metadata, user: Uid) -> bool {
    folder.is_dir() && folder.uid() == user.as_raw() && folder.mode() & WRITABLE_BY_OTHERS == 0
}
