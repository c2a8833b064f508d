//! utmp on Linux: through libutempter's helper, or directly for a user who may write to it.

#[path = "utmpx.rs"]
mod utmpx;

use std::env::consts::ARCH;
use std::io;
use std::path::Path;

use rustix::fs::{Access, access};

use super::helper;
use crate::pty::Pty;

const UTMP: &str = "/var/run/utmp";

/// Records a login from `host`, or a logout if there is none.
pub fn record(pty: &Pty, host: Option<&str>) -> io::Result<()> {
    access(UTMP, Access::EXISTS)?;
    let multiarch = format!("/usr/lib/{ARCH}-linux-gnu/utempter/utempter");
    let helpers = [
        "/usr/libexec/utempter/utempter",
        "/usr/lib/utempter/utempter",
        &multiarch,
    ];
    if let Some(found) = helpers.iter().find(|path| Path::new(path).exists()) {
        let verb = if host.is_some() { "add" } else { "del" };
        return helper::run(found, verb, host, pty);
    }
    access(UTMP, Access::WRITE_OK)?;
    utmpx::record(pty, host)
}
