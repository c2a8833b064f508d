//! OpenBSD lets only root and set-group-ID programs write to utmp, and has no helper.

use std::io;

use crate::pty::Pty;

pub fn record(_: &Pty, _: Option<&str>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
