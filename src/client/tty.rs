//! The user's terminal as a device: its mode, its size, and getting both back whatever happens.

use std::io::{self, IsTerminal};
use std::os::fd::OwnedFd;
use std::process::Command;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use rustix::fs::{Mode, OFlags};
use rustix::termios::{self, OptionalActions, Termios};

use crate::terminal::{Display, Size};

/// The terminal on standard input. Dropping it puts its mode back.
pub struct Tty {
    /// Our own opening of it, so that being non-blocking is not forced on the shell that shares it.
    device: OwnedFd,
    /// The mode to go back to, while the terminal is raw.
    saved: Arc<Mutex<Option<Termios>>>,
}

impl Tty {
    pub fn open() -> Result<Self> {
        let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let name = termios::ttyname(io::stdin(), Vec::new())
            .context("standard input is not a terminal; run this in one")?;
        // After `su` the device belongs to someone else, but kqueue cannot watch /dev/tty.
        let device = rustix::fs::open(&name, flags, Mode::empty())
            .or_else(|_| rustix::fs::open("/dev/tty", flags, Mode::empty()))
            .with_context(|| format!("cannot open the terminal {name:?}"))?;
        let tty = Self {
            device,
            saved: Arc::default(),
        };

        // A hook rather than `drop`, so that the panic's message lands on a usable terminal.
        let (saved, report) = (Arc::clone(&tty.saved), std::panic::take_hook());
        std::panic::set_hook(Box::new(move |panic| {
            rescue(&saved);
            report(panic);
        }));
        Ok(tty)
    }

    /// Another descriptor for the device, for the backend to own.
    pub fn stream(&self) -> io::Result<OwnedFd> {
        self.device.try_clone()
    }

    /// The window's size. A serial line may not know it, and a terminal that has hung up has none.
    pub fn size(&self) -> Option<Size> {
        let size = termios::tcgetwinsize(&self.device).ok()?;
        (size.ws_col > 0 && size.ws_row > 0).then(|| Size::new(size.ws_col, size.ws_row))
    }

    /// Passes every byte through untouched, in both directions.
    pub fn make_raw(&self) -> Result<()> {
        let mut mode =
            termios::tcgetattr(&self.device).context("cannot read the terminal's mode")?;
        if let Ok(mut saved) = self.saved.lock() {
            saved.get_or_insert_with(|| mode.clone());
        }
        mode.make_raw();
        termios::tcsetattr(&self.device, OptionalActions::Now, &mode)
            .context("cannot set the terminal's mode")
    }

    /// Undoes [`make_raw`](Self::make_raw), once the display has undone its own changes.
    pub fn restore(&self) {
        restore_mode(&self.saved);
    }
}

impl Drop for Tty {
    fn drop(&mut self) {
        rescue(&self.saved);
    }
}

/// Fails unless standard input is a terminal.
pub fn require_terminal() -> Result<()> {
    ensure!(
        io::stdin().is_terminal(),
        "standard input is not a terminal\n\
         Run this from a terminal; for pipes and scripts, use ssh."
    );
    Ok(())
}

/// How many colours to tell the server of: terminfo's number, or 256 if it has none for `TERM`.
pub fn terminal_colors() -> u16 {
    ask_colors(Command::new("tput").arg("colors")).unwrap_or(256)
}

/// Runs a program that prints a number of colours. More than 256 count as 256, since a stock server
/// takes any other number for 8.
pub fn ask_colors(program: &mut Command) -> Option<u16> {
    let output = program.output().ok().filter(|it| it.status.success())?;
    let colors: i64 = str::from_utf8(&output.stdout).ok()?.trim().parse().ok()?;
    colors.clamp(0, 256).try_into().ok()
}

/// Restores the terminal when the orderly way was cut short.
fn rescue(saved: &Mutex<Option<Termios>>) {
    if restore_mode(saved) {
        let _ = rustix::io::write(io::stdin(), Display::RESET);
    }
}

/// Returns whether the terminal was raw. A failure means that it is gone, so none is reported.
fn restore_mode(saved: &Mutex<Option<Termios>>) -> bool {
    let mode = saved.try_lock().ok().and_then(|mut saved| saved.take());
    mode.is_some_and(|mode| termios::tcsetattr(io::stdin(), OptionalActions::Now, &mode).is_ok())
}

#[cfg(test)]
mod tests {
    use std::env;
    use std::fs::File;
    use std::io::Read;
    use std::process::Stdio;

    use mpmosh_sys::pty::Pty;

    use super::*;

    /// The hook is the whole process's, so the test runs itself again with this variable set.
    const VICTIM: &str = "MPMOSH_TEST_PANIC";

    #[test]
    fn a_panic_restores_the_terminal_before_its_message() {
        if env::var_os(VICTIM).is_some() {
            let tty = Tty::open().unwrap();
            tty.make_raw().unwrap();
            std::mem::forget(tty);
            panic!("on purpose");
        }
        let Pty { master, slave } = Pty::open().unwrap();
        let mode = || format!("{:?}", termios::tcgetattr(&slave).unwrap());
        let (before, terminal) = (mode(), || slave.try_clone().unwrap());
        let status = Command::new(env::current_exe().unwrap())
            .args(["--nocapture", "a_panic_restores_the_terminal"])
            .envs([(VICTIM, "1"), ("RUST_BACKTRACE", "0")])
            .stdin(terminal())
            .stdout(Stdio::null())
            .stderr(terminal())
            .status();
        assert_eq!(status.unwrap().code(), Some(101));
        assert_eq!(mode(), before);

        rustix::io::write(&slave, b"\0").unwrap();
        rustix::io::ioctl_fionbio(&master, false).unwrap();
        let bytes = io::BufReader::new(File::from(master))
            .bytes()
            .map(Result::unwrap);
        let output = Vec::from_iter(bytes.take_while(|&byte| byte != 0));
        let message = output.strip_prefix(Display::RESET).expect("no reset");
        assert!(String::from_utf8_lossy(message).contains("on purpose\r\n"));
    }
}
