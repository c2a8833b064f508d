//! Privileged programs that keep utmp for whoever shows them a pty's master.

use std::io;
use std::process::{Command, Stdio};

use crate::pty::Pty;

pub fn run(helper: &str, verb: &str, host: Option<&str>, pty: &Pty) -> io::Result<()> {
    Command::new(helper)
        .arg(verb)
        .args(host)
        .stdin(pty.master.try_clone()?)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status()
        .map(drop)
}
