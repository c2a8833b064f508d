//! Listening Unix sockets that a user's processes find by name. They depend on no folder that may
//! be removed or taken, and another user cannot forge, hide or occupy them.
//!
//! Each address is the name and a random suffix, so nobody can bind it first. [`find`] lists the
//! addresses that exist, and keeps those that the system says are this user's. On Linux they are
//! abstract. Elsewhere, and where Linux does not tell who is behind a socket, each is a file in a
//! new folder of its own in `/tmp`.

use std::cell::RefCell;
use std::fs::{self, DirBuilder, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FlockOperation, Mode, OFlags, flock};
use rustix::process::geteuid;

use crate::unix::peer_uid;

/// Not `$TMPDIR`, which may differ between one user's logins. It is sticky, so only an entry's
/// owner can remove or rename that entry.
const SHARED_FOLDER: &str = "/tmp";

const SOCKET_FILE: &str = "socket";

/// A socket that [`find`] reports until it is dropped or its process dies.
#[derive(Debug)]
pub struct UserSocket {
    socket: UnixListener,
    folder: Option<Folder>,
}

impl UserSocket {
    /// Listens under `name`, which need not be unique. It must be a file name of at most 64 bytes.
    pub fn bind(name: &str) -> io::Result<Self> {
        let address = with_random_suffix(name);
        match os::bind_abstract(&address) {
            Some(socket) => Self::new(socket, None),
            None => Self::bind_in_folder(&address),
        }
    }

    fn bind_in_folder(address: &str) -> io::Result<Self> {
        let folder = Folder::create(Path::new(SHARED_FOLDER).join(address))?;
        Self::new(
            UnixListener::bind(folder.path.join(SOCKET_FILE))?,
            Some(folder),
        )
    }

    fn new(socket: UnixListener, folder: Option<Folder>) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self { socket, folder })
    }
}

/// One of this user's sockets.
#[derive(Debug)]
pub struct Found {
    /// What follows the prefix in its name.
    pub rest: String,
    /// For [`crate::unix::connect`]. An abstract address starts with a NUL.
    pub address: PathBuf,
}

/// This user's sockets whose names start with `prefix`.
pub fn find(prefix: &str) -> Vec<Found> {
    os::find_abstract(prefix).unwrap_or_else(|| find_in_folders(prefix))
}

/// Whether the other end of `stream`, a connection to or from a [`UserSocket`], is this user's.
///
/// An abstract address is also open to any container that shares the network, where root or the
/// same user ID may be someone else. So on Linux the peer must have the same root mount too.
pub fn is_own_peer(stream: &UnixStream) -> bool {
    peer_uid(stream).is_ok_and(|peer| peer == geteuid()) && os::is_in_same_container(stream)
}

/// A [`UserSocket`] that accepts connections, and binds again if its folder is tampered with.
///
/// Its descriptor is readable whenever [`Self::accept`] has something to do.
#[derive(Debug)]
pub struct UserListener {
    name: String,
    poller: OwnedFd,
    /// The socket, and a watch on its folder if it has one.
    bound: RefCell<(UserSocket, Option<OwnedFd>)>,
}

impl UserListener {
    /// Listens under `name`, as [`UserSocket::bind`] does.
    pub fn bind(name: &str) -> io::Result<Self> {
        Self::new(name, UserSocket::bind(name)?)
    }

    fn new(name: &str, socket: UserSocket) -> io::Result<Self> {
        let poller = os::poller()?;
        Ok(Self {
            name: name.into(),
            bound: watch(&poller, socket)?.into(),
            poller,
        })
    }

    /// Makes this descriptor readable whenever `other` is, so that one poll covers both.
    pub fn include(&self, other: BorrowedFd<'_>) -> io::Result<()> {
        os::add_to_poller(&self.poller, other)
    }

    /// The next connection from this user. `WouldBlock` means that there is none, or that it was
    /// someone else's and has been closed.
    pub fn accept(&self) -> io::Result<UnixStream> {
        let mut bound = self.bound.borrow_mut();
        os::clear_poller(&self.poller);
        match bound.0.socket.accept() {
            Ok((stream, _)) if is_own_peer(&stream) => return Ok(stream),
            Ok((foreign, _)) => crate::watchdog::close(foreign),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            Err(_) => {}
        }
        if bound.1.as_ref().is_some_and(is_readable) {
            let socket = UserSocket::bind_in_folder(&with_random_suffix(&self.name))?;
            *bound = watch(&self.poller, socket)?;
        }
        Err(io::ErrorKind::WouldBlock.into())
    }
}

impl AsFd for UserListener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.poller.as_fd()
    }
}

/// Adds `socket` to `poller`, with a watch on its folder if it has one.
fn watch(poller: &OwnedFd, socket: UserSocket) -> io::Result<(UserSocket, Option<OwnedFd>)> {
    os::add_to_poller(poller, socket.socket.as_fd())?;
    let watch = socket.folder.as_ref().map(os::watch_folder).transpose()?;
    if let Some(watch) = &watch {
        os::add_to_poller(poller, watch.as_fd())?;
    }
    Ok((socket, watch))
}

fn is_readable(fd: &OwnedFd) -> bool {
    let mut fds = [PollFd::new(fd, PollFlags::IN)];
    poll(&mut fds, Some(&Timespec::default())) == Ok(1)
}

fn with_random_suffix(name: &str) -> String {
    // The standard library keys this hash from the system's random source.
    format!("{name}.{:016x}", RandomState::new().hash_one(name))
}

/// What lies between `prefix` and the random suffix in `address`.
fn rest_of_name(address: &str, prefix: &str) -> Option<String> {
    Some(address.strip_prefix(prefix)?.rsplit_once('.')?.0.into())
}

/// The private folder of one socket. It is removed when dropped.
#[derive(Debug)]
struct Folder {
    path: PathBuf,
    /// Locked, which shows that its process lives, and makes systemd-tmpfiles leave it alone.
    #[cfg_attr(target_os = "linux", expect(dead_code))]
    file: File,
}

impl Folder {
    fn create(path: PathBuf) -> io::Result<Self> {
        DirBuilder::new().mode(0o700).create(&path)?;
        let file = File::open(&path)?;
        flock(&file, FlockOperation::LockExclusive)?;
        Ok(Self { path, file })
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        remove_folder(&self.path);
    }
}

fn remove_folder(path: &Path) {
    // Someone else may have taken the name since the folder was removed.
    if fs::symlink_metadata(path).is_ok_and(|folder| folder.uid() == geteuid().as_raw()) {
        let _ = fs::remove_file(path.join(SOCKET_FILE));
        let _ = fs::remove_dir(path);
    }
}

/// The folders of dead processes are removed.
fn find_in_folders(prefix: &str) -> Vec<Found> {
    let live = |entry: fs::DirEntry| {
        let rest = rest_of_name(entry.file_name().to_str()?, prefix)?;
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let folder = File::from(rustix::fs::open(entry.path(), flags, Mode::empty()).ok()?);
        let is_private = |it: fs::Metadata| it.uid() == geteuid().as_raw() && it.mode() & 0o77 == 0;
        let address = entry.path().join(SOCKET_FILE);
        // The socket is made after the lock is taken, so a folder that is being set up is skipped.
        if !folder.metadata().is_ok_and(is_private) || !address.exists() {
            return None;
        }
        if flock(&folder, FlockOperation::NonBlockingLockShared).is_ok() {
            remove_folder(&entry.path());
            return None;
        }
        Some(Found { rest, address })
    };
    let entries = fs::read_dir(SHARED_FOLDER).into_iter().flatten().flatten();
    entries.filter_map(live).collect()
}

#[cfg(target_os = "linux")]
mod os {
    use std::io::{BufRead, BufReader};
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::SocketAddr;

    use rustix::event::epoll;
    use rustix::fs::inotify::{self, WatchFlags};
    use socket2::{Domain, Socket, Type};

    use super::*;
    use crate::bytes::{u16_at, u32_at};

    // From sock_diag(7).
    const SOCK_DIAG_BY_FAMILY: u16 = 20;
    const TCP_LISTEN: u32 = 10;
    const UDIAG_SHOW_NAME: u32 = 0x01;
    const UDIAG_SHOW_UID: u32 = 0x40;
    const UNIX_DIAG_NAME: u16 = 0;
    const UNIX_DIAG_UID: u16 = 7;
    /// The bytes of `nlmsghdr` and `unix_diag_req`.
    const REQUEST_LEN: usize = 16 + 24;
    /// The bytes of `nlmsghdr` and `unix_diag_msg`, which come before the attributes.
    const REPLY_HEADER_LEN: usize = 16 + 16;
    /// The kernel's datagrams are no longer than this unless the reader's buffer is.
    const MAX_REPLY_LEN: usize = 8192;

    /// `None` if [`find_abstract`] would not find the socket.
    pub fn bind_abstract(address: &str) -> Option<UnixListener> {
        let name = SocketAddr::from_abstract_name(format!("{}{address}", container()?)).ok()?;
        let socket = UnixListener::bind_addr(&name).ok()?;
        own_abstract_names().map(|_| socket)
    }

    pub fn find_abstract(prefix: &str) -> Option<Vec<Found>> {
        let prefix = format!("\0{}{prefix}", container()?);
        let found = own_abstract_names()?.into_iter().filter_map(|address| {
            let (rest, address) = (rest_of_name(&address, &prefix)?, address.into());
            Some(Found { rest, address })
        });
        Some(found.collect())
    }

    pub fn is_in_same_container(stream: &UnixStream) -> bool {
        let ends = [stream.local_addr(), stream.peer_addr()];
        let is_file = |end: &SocketAddr| end.as_pathname().is_some();
        let peer = rustix::net::sockopt::socket_peercred(stream).ok();
        let peer_root = || root_mount(&peer?.pid.as_raw_nonzero().to_string());
        ends.iter().flatten().any(is_file)
            || peer_root().is_some_and(|root| Some(root) == root_mount("self"))
    }

    /// What abstract names start with, so that containers on one network keep theirs apart. `None`
    /// if `/proc` is missing or hides processes, since peers cannot then be checked.
    fn container() -> Option<String> {
        fs::metadata("/proc/1/mountinfo").ok()?;
        Some(format!("{}/", root_mount("self")?))
    }

    /// The ID of the mount at a process's `/`, which no other mount namespace has. Unlike
    /// `/proc/PID/ns`, it can be read for a process that has turned off core dumps.
    fn root_mount(process: &str) -> Option<u64> {
        let mounts = BufReader::new(File::open(format!("/proc/{process}/mountinfo")).ok()?);
        let mut lines = mounts.split(b'\n').map_while(Result::ok);
        lines.find_map(|line| {
            let mut fields = line.split(|&byte| byte == b' ');
            let (id, mount_point) = (fields.next()?, fields.nth(3)?);
            (mount_point == b"/").then(|| str::from_utf8(id).ok()?.parse().ok())?
        })
    }

    /// The abstract addresses at which this user listens. `None` if the kernel does not list
    /// sockets with their owners, as before Linux 5.3.
    fn own_abstract_names() -> Option<Vec<String>> {
        let protocol = libc::NETLINK_SOCK_DIAG.into();
        let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(protocol)).ok()?;
        let flags = (libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16;
        let mut request = [0; REQUEST_LEN];
        request[..4].copy_from_slice(&(REQUEST_LEN as u32).to_ne_bytes());
        request[4..6].copy_from_slice(&SOCK_DIAG_BY_FAMILY.to_ne_bytes());
        request[6..8].copy_from_slice(&flags.to_ne_bytes());
        request[16] = libc::AF_UNIX as u8;
        request[20..24].copy_from_slice(&(1u32 << TCP_LISTEN).to_ne_bytes());
        request[28..32].copy_from_slice(&(UDIAG_SHOW_NAME | UDIAG_SHOW_UID).to_ne_bytes());
        socket.send(&request).ok()?;

        let (mut names, mut buffer) = (Vec::new(), [0; MAX_REPLY_LEN]);
        let user = geteuid().as_raw();
        loop {
            let len = rustix::io::retry_on_intr(|| rustix::io::read(&socket, &mut buffer)).ok()?;
            let mut reply = &buffer[..len];
            while !reply.is_empty() {
                if u16_at(reply, 4)? != SOCK_DIAG_BY_FAMILY {
                    // The dump's last message holds an error number.
                    return (u32_at(reply, 16)? == 0).then_some(names);
                }
                let (message, rest) = reply.split_at_checked(u32_at(reply, 0)? as usize)?;
                let attributes = message.get(REPLY_HEADER_LEN..)?;
                if u32_at(attribute(attributes, UNIX_DIAG_UID)?, 0)? == user
                    && let Some(name @ [0, ..]) = attribute(attributes, UNIX_DIAG_NAME)
                {
                    names.extend(String::from_utf8(name.into()));
                }
                reply = rest;
            }
        }
    }

    fn attribute(mut attributes: &[u8], kind: u16) -> Option<&[u8]> {
        loop {
            let len = usize::from(u16_at(attributes, 0)?);
            let value = attributes.get(4..len)?;
            if u16_at(attributes, 2)? == kind {
                return Some(value);
            }
            attributes = attributes.get(len.next_multiple_of(4)..)?;
        }
    }

    pub fn poller() -> io::Result<OwnedFd> {
        Ok(epoll::create(epoll::CreateFlags::CLOEXEC)?)
    }

    pub fn add_to_poller(poller: &OwnedFd, fd: BorrowedFd<'_>) -> io::Result<()> {
        let data = epoll::EventData::new_u64(0);
        Ok(epoll::add(poller, fd, data, epoll::EventFlags::IN)?)
    }

    /// Polling an epoll descriptor checks its members afresh, so there is nothing to clear.
    pub fn clear_poller(_: &OwnedFd) {}

    /// A descriptor that becomes readable when `folder` is changed, emptied, moved or removed.
    pub fn watch_folder(folder: &Folder) -> io::Result<OwnedFd> {
        let watch = inotify::init(inotify::CreateFlags::CLOEXEC)?;
        let changes = WatchFlags::ATTRIB | WatchFlags::DELETE | WatchFlags::MOVE;
        inotify::add_watch(&watch, &folder.path, changes | WatchFlags::MOVE_SELF)?;
        Ok(watch)
    }
}

#[cfg(not(target_os = "linux"))]
mod os {
    use std::os::fd::AsRawFd;
    use std::ptr::null_mut;
    use std::time::Duration;

    use rustix::event::kqueue::{Event, EventFilter, EventFlags, VnodeEvents, kevent, kqueue};

    use super::*;

    pub fn bind_abstract(_: &str) -> Option<UnixListener> {
        None
    }

    pub fn find_abstract(_: &str) -> Option<Vec<Found>> {
        None
    }

    /// A peer that reached the socket's file shares the file system.
    pub fn is_in_same_container(_: &UnixStream) -> bool {
        true
    }

    /// A child does not inherit a kqueue.
    pub fn poller() -> io::Result<OwnedFd> {
        Ok(kqueue()?)
    }

    pub fn add_to_poller(poller: &OwnedFd, fd: BorrowedFd<'_>) -> io::Result<()> {
        register(poller, EventFilter::Read(fd.as_raw_fd()))
    }

    /// A kqueue stays readable until its events are collected, even if they no longer hold.
    pub fn clear_poller(poller: &OwnedFd) {
        let mut events = [const { std::mem::MaybeUninit::<Event>::uninit() }; 4];
        // SAFETY: nothing is registered here, and the events are not looked at.
        let _ = unsafe { kevent(poller, &[], &mut events, Some(Duration::ZERO)) };
    }

    /// A descriptor that becomes readable when `folder` is changed, emptied, moved or removed.
    pub fn watch_folder(folder: &Folder) -> io::Result<OwnedFd> {
        let (watch, vnode) = (poller()?, folder.file.as_raw_fd());
        let flags = VnodeEvents::ATTRIBUTES
            | VnodeEvents::WRITE
            | VnodeEvents::DELETE
            | VnodeEvents::RENAME;
        register(&watch, EventFilter::Vnode { vnode, flags })?;
        Ok(watch)
    }

    fn register(queue: &OwnedFd, filter: EventFilter) -> io::Result<()> {
        let changes = [Event::new(filter, EventFlags::ADD, null_mut())];
        let mut no_events: [Event; 0] = [];
        // SAFETY: the descriptor in `filter` is open. Closing it ends the registration, and no
        // descriptor is ever taken from an event.
        unsafe { kevent(queue, &changes, &mut no_events[..], Some(Duration::ZERO)) }?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;
    use std::time::Duration;

    use super::*;
    use crate::unix::connect;

    fn unique_prefix() -> String {
        with_random_suffix("mpmosh-test") + "-"
    }

    fn assert_accepts(listener: &UserListener, found: &[Found]) {
        let [Found { rest, address }] = found else {
            panic!("{found:?}")
        };
        assert_eq!(rest, "a");
        assert!(!is_readable(&listener.poller));
        let stream = connect(address, Duration::from_secs(60)).unwrap();
        assert!(is_own_peer(&stream) && is_readable(&listener.poller));
        listener.accept().unwrap();
        let nothing_more = listener.accept().unwrap_err();
        assert_eq!(nothing_more.kind(), io::ErrorKind::WouldBlock);
    }

    #[test]
    fn a_socket_is_found_until_it_is_dropped() {
        let prefix = unique_prefix();
        let listener = UserListener::bind(&format!("{prefix}a")).unwrap();
        assert_accepts(&listener, &find(&prefix));
        drop(listener);
        assert_eq!(find(&prefix).len(), 0);
    }

    #[test]
    fn a_listener_in_a_folder_binds_again_whatever_becomes_of_the_folder() {
        let prefix = unique_prefix();
        let name = format!("{prefix}a");
        let socket = UserSocket::bind_in_folder(&with_random_suffix(&name)).unwrap();
        let listener = UserListener::new(&name, socket).unwrap();
        let mishaps: [fn(&Path) -> io::Result<()>; 3] = [
            |folder| fs::remove_dir_all(folder),
            |folder| fs::remove_file(folder.join(SOCKET_FILE)),
            |folder| fs::set_permissions(folder, fs::Permissions::from_mode(0o770)),
        ];
        for mishap in mishaps {
            mishap(find_in_folders(&prefix)[0].address.parent().unwrap()).unwrap();
            assert_eq!(find_in_folders(&prefix).len(), 0);
            assert!(is_readable(&listener.poller));
            listener.accept().unwrap_err();
            assert_accepts(&listener, &find_in_folders(&prefix));
        }
    }

    #[test]
    fn the_folder_of_a_dead_process_is_removed() {
        let prefix = unique_prefix();
        let folder = Path::new(SHARED_FOLDER).join(with_random_suffix(&prefix));
        DirBuilder::new().mode(0o700).create(&folder).unwrap();
        UnixListener::bind(folder.join(SOCKET_FILE)).unwrap();
        assert_eq!(find_in_folders(&prefix).len(), 0);
        assert!(!folder.exists());
    }
}
