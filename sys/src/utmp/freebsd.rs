//! utmp on FreeBSD, through the base system's helper.

use std::io;

use super::helper;
use crate::pty::Pty;

/// Records a login from `host`, or a logout if there is none.
pub fn record(pty: &Pty, host: Option<&str>) -> io::Result<()> {
    let verb = if host.is_some() { "login" } else { "logout" };
    helper::run("/usr/libexec/ulog-helper", verb, host, pty)
}
