//! Pseudo-terminals.

use std::ffi::{CStr, OsStr};
use std::io;
use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::ptr::null_mut;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{FdFlags, fcntl_setfd, ioctl_fionbio, retry_on_intr};
use rustix::termios::{Winsize, tcsetwinsize, ttyname};

/// The device number of `/dev/ptmx`, which every master has.
#[cfg(target_os = "linux")]
const PTMX_DEVICE: libc::dev_t = libc::makedev(5, 2);

/// The two sides of a pseudo-terminal. Both are closed on exec.
#[derive(Debug)]
pub struct Pty {
    /// The side that stands for the keyboard and the screen. It is non-blocking.
    pub master: OwnedFd,
    /// The side that programs run on.
    pub slave: OwnedFd,
}

impl Pty {
    /// Opens an 80x24 terminal, with UTF-8 line editing (`IUTF8`) on systems that have it.
    pub fn open() -> io::Result<Self> {
        let (mut master, mut slave) = (-1, -1);
        // SAFETY: the first two pointers are to live integers, and the others may be null.
        if unsafe { libc::openpty(&mut master, &mut slave, null_mut(), null_mut(), null_mut()) } < 0
        {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: `openpty` succeeded, so both are open and nothing else owns them.
        let [master, slave] = [master, slave].map(|fd| unsafe { OwnedFd::from_raw_fd(fd) });
        fcntl_setfd(&master, FdFlags::CLOEXEC)?;
        fcntl_setfd(&slave, FdFlags::CLOEXEC)?;
        ioctl_fionbio(&master, true)?;
        resize(&slave, 80, 24)?;
        #[cfg(any(target_os = "linux", target_os = "macos"))]
        enable_iutf8(&slave)?;
        Ok(Self { master, slave })
    }

    /// The slave's device file, such as `/dev/pts/3`.
    pub fn device(&self) -> io::Result<PathBuf> {
        let name: &CStr = &ttyname(&self.slave, Vec::new())?;
        Ok(OsStr::from_bytes(name.to_bytes()).into())
    }
}

/// Whether `fd` is a pty's master. Other terminals can hold up their reader: closing a serial port
/// waits for its output to drain. Only Linux tells them apart; elsewhere any terminal passes.
pub fn is_master(fd: impl AsFd) -> bool {
    let is_terminal = rustix::termios::isatty(&fd);
    #[cfg(target_os = "linux")]
    let is_terminal =
        is_terminal && rustix::fs::fstat(&fd).is_ok_and(|file| file.st_rdev == PTMX_DEVICE);
    is_terminal
}

/// Sets the window size, through either side.
pub fn resize(side: impl AsFd, columns: u16, rows: u16) -> io::Result<()> {
    let size = Winsize {
        ws_col: columns,
        ws_row: rows,
        ws_xpixel: 0,
        ws_ypixel: 0,
    };
    Ok(tcsetwinsize(side, size)?)
}

/// Whether programs have written anything that has yet to be read from `master`.
pub fn has_output(master: impl AsFd) -> bool {
    let mut fds = [PollFd::new(&master, PollFlags::IN)];
    retry_on_intr(|| poll(&mut fds, Some(&Timespec::default()))).is_ok()
        && fds[0].revents().contains(PollFlags::IN)
}

/// Makes the erase key delete a whole UTF-8 character, not one byte of it.
#[cfg(any(target_os = "linux", target_os = "macos"))]
fn enable_iutf8(slave: &OwnedFd) -> io::Result<()> {
    use rustix::termios::{InputModes, OptionalActions, tcgetattr, tcsetattr};

    let mut modes = tcgetattr(slave)?;
    modes.input_modes |= InputModes::IUTF8;
    Ok(tcsetattr(slave, OptionalActions::Now, &modes)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn output_is_seen_as_soon_as_it_is_written() {
        let pty = Pty::open().unwrap();
        assert!(!has_output(&pty.master));
        rustix::io::write(&pty.slave, b"x").unwrap();
        assert!(has_output(&pty.master));
        assert_eq!(rustix::io::read(&pty.master, &mut [0; 8]), Ok(1));
        assert!(!has_output(&pty.master));
    }

    #[test]
    fn only_a_master_is_a_master() {
        let pty = Pty::open().unwrap();
        assert!(is_master(&pty.master));
        assert_eq!(is_master(&pty.slave), !cfg!(target_os = "linux"));
        assert!(!is_master(io::pipe().unwrap().0));
    }

    #[test]
    fn a_size_set_on_the_master_shows_on_the_slave() {
        let pty = Pty::open().unwrap();
        resize(&pty.master, 132, 43).unwrap();
        let size = rustix::termios::tcgetwinsize(&pty.slave).unwrap();
        assert_eq!((size.ws_col, size.ws_row), (132, 43));
    }
}
