//! Ptys for the backends' tests and benchmarks.

use std::fs::File;

use mpmosh_sys::pty::Pty;
use rustix::termios::{self, OptionalActions};

/// A master and its slave, which passes bytes unchanged.
pub fn raw_pty() -> (File, File) {
    let Pty { master, slave } = Pty::open().unwrap();
    rustix::io::ioctl_fionbio(&master, false).unwrap();
    let mut modes = termios::tcgetattr(&slave).unwrap();
    modes.make_raw();
    termios::tcsetattr(&slave, OptionalActions::Now, &modes).unwrap();
    (master.into(), slave.into())
}
