//! Runs a privileged helper that updates utmp. The pty master on its standard input proves that the
//! caller owns the terminal.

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
