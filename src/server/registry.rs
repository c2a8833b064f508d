//! What a user's server processes tell each other without the socket folder, which may be removed
//! or taken at any time: where hosts listen, which sessions exist, and which name is being created.
//!
//! Each entry is a [`UserSocket`], so it lasts no longer than its process.

use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, io, thread};

use anyhow::{Result, ensure};
use log::warn;
use mpmosh_sys::user_socket::{self, Found, UserListener, UserSocket};
use rustix::process::geteuid;
use sha2::{Digest, Sha256};

use crate::datagram::SessionId;
use crate::login::{SESSION_VARIABLE, SessionName, SessionSelector};

/// Tells a keeper its session's name. The keeper removes it before the shell starts.
const NAME_VARIABLE: &str = "MPMOSH_KEEPER_SESSION_NAME";

/// How long a session may be between hosts. A stopping host gives a keeper 10 s to take it.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(15);

/// How long to wait for another login that is creating the same name. It may itself have to wait
/// for several hosts that do not answer.
const LOCK_TIMEOUT: Duration = Duration::from_secs(60);

const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// Registers a host or an orphaned keeper. `file` is its socket in the socket folder, if it has
/// one.
pub fn listen(file: Option<&Metadata>) -> io::Result<UserListener> {
    UserListener::bind(&(prefix("host") + &file.map(file_id).unwrap_or_default()))
}

/// The addresses of the registered hosts that none of the sockets in `known` leads to.
pub fn other_hosts(known: &[PathBuf]) -> Vec<PathBuf> {
    let files = known.iter().flat_map(|socket| socket.metadata());
    let known = Vec::from_iter(files.map(|file| file_id(&file)));
    let hosts = user_socket::find(&prefix("host")).into_iter();
    let others = hosts.filter(|host| !known.contains(&host.rest));
    others.map(|host| host.address).collect()
}

/// Gives a keeper what [`register_session`] needs.
pub fn describe_session(keeper: &mut Command, id: SessionId, name: Option<&str>) {
    keeper.env(SESSION_VARIABLE, id.to_string());
    keeper.env(NAME_VARIABLE, name.unwrap_or_default());
}

/// Registers this keeper's session for as long as the result is kept. Without the entry the session
/// still works, but is not waited for while it is between hosts.
pub fn register_session() -> Option<UserSocket> {
    let name = mpmosh_sys::take_secret_variable(NAME_VARIABLE)?;
    let id = env::var(SESSION_VARIABLE).ok()?;
    let name = digest(name.as_bytes());
    UserSocket::bind(&format!("{}{id}-{name}", prefix("session"))).ok()
}

/// Repeats `ask_hosts` until it finds the session, or no keeper has any of `wanted`.
///
/// While a session moves from one host to the next, none of them answers for it. Only its keeper's
/// entry tells it from a session that does not exist.
pub fn reach_session<T>(
    wanted: &[SessionSelector],
    mut ask_hosts: impl FnMut() -> Result<Option<T>>,
) -> Result<Option<T>> {
    let is_wanted = |Found { rest, .. }: &Found| {
        wanted.iter().any(|wanted| match wanted {
            SessionSelector::Id(id) => rest.starts_with(&id.to_string()),
            SessionSelector::Named(name) => rest.ends_with(&digest(name.to_string())),
        })
    };
    let deadline = Instant::now() + HANDOVER_TIMEOUT;
    loop {
        let found = ask_hosts()?;
        if found.is_some() || !user_socket::find(&prefix("session")).iter().any(is_wanted) {
            return Ok(found);
        }
        ensure!(
            Instant::now() < deadline,
            "that session exists, but no server process answers for it\n\
             Try again. If it was started with MPMOSH_SOCKET set, set that the same way."
        );
        thread::sleep(RETRY_INTERVAL);
    }
}

/// Waits until no other login of this user holds the lock on `name`, and holds it for as long as
/// the result is kept. If no entry can be made, the login goes on without.
pub fn lock_name(name: &SessionName) -> Result<Option<UserSocket>> {
    let entry = prefix("lock") + &digest(name.to_string());
    let deadline = Instant::now() + LOCK_TIMEOUT;
    loop {
        // Each contender adds its entry before it looks, so two cannot both see only their own.
        match UserSocket::bind(&entry) {
            Ok(lock) if user_socket::find(&entry).len() <= 1 => return Ok(Some(lock)),
            Ok(_) => {}
            Err(error) => {
                warn!("cannot lock the name {name}: {error}");
                return Ok(None);
            }
        }
        ensure!(
            Instant::now() < deadline,
            "another login is still starting the session {name}\nTry again, or end that login."
        );
        // At random, so that contenders do not keep meeting.
        let share = f64::from(getrandom::u32().unwrap_or(u32::MAX)) / f64::from(u32::MAX);
        thread::sleep(RETRY_INTERVAL.mul_f64(share));
    }
}

/// What the names of this user's entries of one kind start with.
///
/// Logins with an `XDG_RUNTIME_DIR` of their own choosing are kept apart, as their socket folders
/// are. The usual one counts as none, since logind sets it for some logins and not for others.
fn prefix(kind: &str) -> String {
    let chosen = env::var_os("XDG_RUNTIME_DIR")
        .map(PathBuf::from)
        .filter(|path| path.is_absolute() && !path.starts_with("/run/user"))
        .unwrap_or_default();
    let scope = digest(
        [
            &geteuid().as_raw().to_be_bytes(),
            chosen.as_os_str().as_bytes(),
        ]
        .concat(),
    );
    format!("mpmosh-{scope}-{kind}-")
}

/// Unique while the file's socket is open, even once the file is removed.
fn file_id(file: &Metadata) -> String {
    digest(format!("{} {}", file.dev(), file.ino()))
}

/// A stand-in for `text` that is short enough for a socket's address.
fn digest(text: impl AsRef<[u8]>) -> String {
    let hash = Sha256::digest(text);
    hash[..8].iter().map(|byte| format!("{byte:02x}")).collect()
}
