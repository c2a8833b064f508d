//! utmp through POSIX's `pututxline`. On macOS and NetBSD it serves ordinary users too.

use std::ffi::c_char;
use std::os::unix::ffi::OsStrExt;
use std::sync::Mutex;
use std::time::SystemTime;
use std::{io, mem};

use rustix::process::{getpid, getuid};

use crate::account::Account;
use crate::pty::Pty;

/// Serialises updates, because the C library keeps one file position for the whole process.
static UTMP_LOCK: Mutex<()> = Mutex::new(());

/// Records a login from `host`, or a logout if there is none.
pub fn record(pty: &Pty, host: Option<&str>) -> io::Result<()> {
    let device = pty.device()?;
    let line = device.strip_prefix("/dev").unwrap_or(&device);
    let line = line.as_os_str().as_bytes();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();

    // SAFETY: the struct holds only integers, for which zero is a value.
    let mut entry: libc::utmpx = unsafe { mem::zeroed() };
    let id = &line[line.len().saturating_sub(entry.ut_id.len())..];
    fill(&mut entry.ut_id, id);
    fill(&mut entry.ut_line, line);
    entry.ut_pid = getpid().as_raw_pid();
    entry.ut_tv.tv_sec = now.as_secs() as _;
    entry.ut_type = libc::DEAD_PROCESS as _;
    if let Some(host) = host {
        let account = Account::of(getuid()).ok_or(io::ErrorKind::NotFound)?;
        #[cfg(not(target_os = "netbsd"))]
        fill(&mut entry.ut_user, account.name.as_bytes());
        #[cfg(target_os = "netbsd")]
        fill(&mut entry.ut_name, account.name.as_bytes());
        fill(&mut entry.ut_host, host.as_bytes());
        entry.ut_type = libc::USER_PROCESS as _;
    }

    let _guard = UTMP_LOCK.lock();
    // SAFETY: `entry` is initialised, and the lock keeps other threads off the library's state.
    unsafe {
        libc::setutxent();
        let failed = libc::pututxline(&entry).is_null();
        let failure = failed.then(io::Error::last_os_error);
        libc::endutxent();
        failure.map_or(Ok(()), Err)
    }
}

/// Copies `text` into a zeroed field, truncating it if necessary. A full field needs no NUL.
fn fill(field: &mut [c_char], text: &[u8]) {
    for (slot, &byte) in field.iter_mut().zip(text) {
        *slot = byte as c_char;
    }
}
