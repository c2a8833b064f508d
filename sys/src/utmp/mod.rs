//! utmp, the list of logged-in users that `who` shows.

#[cfg(any(target_os = "linux", target_os = "freebsd"))]
mod helper;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "freebsd", path = "freebsd.rs")]
#[cfg_attr(any(target_os = "macos", target_os = "netbsd"), path = "utmpx.rs")]
#[cfg_attr(target_os = "openbsd", path = "openbsd.rs")]
mod os;

use crate::pty::Pty;

/// This process's entry for a terminal, removed when dropped.
///
/// Failures are not reported: many systems have no utmp or restrict writing to it, and a session
/// works without an entry.
#[derive(Debug)]
pub struct Entry<'a> {
    pty: &'a Pty,
    host: String,
}

impl<'a> Entry<'a> {
    /// Records that the user is logged in on `pty`, from `host`.
    pub fn new(pty: &'a Pty, host: String) -> Self {
        let _ = os::record(pty, Some(&host));
        Self { pty, host }
    }

    /// Records a logout and a login from `host`, unless that is the host already.
    pub fn set_host(&mut self, host: String) {
        if host != self.host {
            let _ = os::record(self.pty, None);
            let _ = os::record(self.pty, Some(&host));
            self.host = host;
        }
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        let _ = os::record(self.pty, None);
    }
}
