//! The user's terminal device: raw mode, the window size, and restoring the mode on every exit
//! path.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::OwnedFd;
use std::process::Command;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, ensure};
use rustix::fs::{Mode, OFlags};
use rustix::io::retry_on_intr;
use rustix::termios::{self, Action, LocalModes, OptionalActions, QueueSelector};
use termion::raw::{IntoRawMode, RawTerminal};

use crate::terminal::{Display, Size};

/// Holds the mode to restore while the terminal is raw, and `None` otherwise.
type RawMode = Mutex<Option<RawTerminal<Arc<File>>>>;

/// The terminal on standard input. Dropping it restores its mode.
pub struct Tty {
    /// The device, opened a second time so that `O_NONBLOCK` does not affect the user's shell.
    device: Arc<File>,
    /// Shared with the panic hook.
    raw_mode: Arc<RawMode>,
    /// What [`size`](Self::size) last returned, so that only changes are logged.
    last_size: Cell<Option<Size>>,
}

impl Tty {
    /// Opens the terminal without changing its mode, and installs a panic hook that restores it.
    pub fn open() -> Result<Self> {
        let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let name = termios::ttyname(io::stdin(), Vec::new())
            .context("standard input is not a terminal; run this in one")?;
        // The device's own name comes first, because kqueue on macOS cannot watch /dev/tty. After
        // `su` that name belongs to another user, and only /dev/tty can be opened.
        let device = rustix::fs::open(&name, flags, Mode::empty())
            .or_else(|_| rustix::fs::open("/dev/tty", flags, Mode::empty()))
            .with_context(|| format!("cannot open the terminal {name:?}"))?;
        let tty = Self::new(device);
        mpmosh_sys::process::stop_on_background_io();

        // `drop` would run only after the panic's message had been printed to a raw terminal.
        let (raw_mode, previous_hook) = (Arc::clone(&tty.raw_mode), std::panic::take_hook());
        std::panic::set_hook(Box::new(move |panic| {
            reset_terminal(&raw_mode);
            previous_hook(panic);
        }));
        Ok(tty)
    }

    fn new(device: OwnedFd) -> Self {
        Self {
            device: Arc::new(device.into()),
            raw_mode: Arc::default(),
            last_size: Cell::default(),
        }
    }

    /// A duplicate of the device's descriptor, for the backend to own.
    pub fn try_clone_fd(&self) -> io::Result<OwnedFd> {
        self.device.try_clone().map(OwnedFd::from)
    }

    /// The window's size in cells. `None` if it is unknown, as on a serial line or after a hang-up.
    pub fn size(&self) -> Option<Size> {
        let (columns, rows) = if_known(termion::terminal_size_fd(&self.device))?;
        let size = Size::new(columns, rows);
        if self.last_size.replace(Some(size)) != Some(size) {
            log::debug!(
                "window size: {columns}x{rows} cells, {}",
                self.describe_pixels()
            );
        }
        Some(size)
    }

    fn describe_pixels(&self) -> String {
        match if_known(termion::terminal_size_pixels_fd(&self.device)) {
            Some((width, height)) => format!("{width}x{height} pixels"),
            None => "pixels unknown".into(),
        }
    }

    /// Enters raw mode, which passes every byte through unchanged in both directions.
    ///
    /// Call it again if another program may have changed the mode. [`restore`](Self::restore) still
    /// returns to the mode from before the first call.
    pub fn make_raw(&self) -> Result<()> {
        self.wait_for_foreground();
        let mut raw_mode = self.raw_mode.lock().unwrap_or_else(PoisonError::into_inner);
        match &*raw_mode {
            Some(raw) => raw.activate_raw_mode(),
            None => (Arc::clone(&self.device).into_raw_mode()).map(|raw| *raw_mode = Some(raw)),
        }
        .context("cannot set the terminal's mode")
    }

    /// Undoes [`make_raw`](Self::make_raw). Call it once the display has undone its own changes.
    pub fn restore(&self) {
        restore_mode(&self.raw_mode);
    }

    /// Makes Ctrl-C send `SIGINT` until the mode is next set. Other keys stay unread, for the
    /// shell.
    pub fn enable_interrupt_key(&self) {
        // An error means that the terminal is gone, which the next write shows.
        if let Ok(mut mode) = termios::tcgetattr(&self.device) {
            mode.local_modes |= LocalModes::ISIG;
            let _ = termios::tcsetattr(&self.device, OptionalActions::Now, &mode);
        }
    }

    /// Drops the output that a blocked terminal has not taken, and resets the display instead. That
    /// leaves room for a last message, whose write would otherwise block.
    pub fn discard_output(&self) {
        let _ = termios::tcflush(&self.device, QueueSelector::OFlush);
        let _ = termios::tcflow(&self.device, Action::OOn);
        let _ = rustix::io::write(&self.device, Display::RESET);
    }

    /// Stops the process while it is in the background, as after `bg`. The terminal's mode is then
    /// that of the shell's line editor, and must not be saved as the one to restore.
    fn wait_for_foreground(&self) {
        if termios::tcgetpgrp(&self.device).is_ok_and(|group| group != rustix::process::getpgrp()) {
            // This changes nothing, but raises SIGTTOU until the process is in the foreground.
            let _ = retry_on_intr(|| termios::tcdrain(&self.device));
        }
    }
}

impl Drop for Tty {
    fn drop(&mut self) {
        reset_terminal(&self.raw_mode);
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

/// How many colours to report to the server: terminfo's number, or 256 if it has none for `TERM`.
pub fn terminal_colors() -> u16 {
    query_colors(Command::new("tput").arg("colors")).unwrap_or(256)
}

/// Runs a program that prints a number of colours. More than 256 count as 256, since a stock Mosh
/// server treats any number but 256 as 8.
pub fn query_colors(program: &mut Command) -> Option<u16> {
    let output = program.output().ok().filter(|it| it.status.success())?;
    let colors: i64 = str::from_utf8(&output.stdout).ok()?.trim().parse().ok()?;
    colors.clamp(0, 256).try_into().ok()
}

/// Drops a width and height that could not be read, or that the terminal left at zero.
fn if_known(size: io::Result<(u16, u16)>) -> Option<(u16, u16)> {
    size.ok().filter(|&(width, height)| width > 0 && height > 0)
}

/// Restores the mode and resets the display, if an error or a panic skipped [`Tty::restore`].
fn reset_terminal(raw_mode: &RawMode) {
    if restore_mode(raw_mode) {
        let _ = rustix::io::write(io::stdin(), Display::RESET);
    }
}

/// Returns whether the terminal was raw and has been restored. An error means that the terminal is
/// gone, so it is not reported.
fn restore_mode(raw_mode: &RawMode) -> bool {
    // Waiting for the lock would deadlock in the hook of a panic that happened while it was held.
    let raw = raw_mode.try_lock().ok().and_then(|mut raw| raw.take());
    raw.is_some_and(|raw| raw.suspend_raw_mode().is_ok())
}

#[cfg(test)]
mod tests {
    use std::env;
    use std::io::Read;
    use std::process::Stdio;

    use mpmosh_sys::pty::Pty;
    use rustix::termios::Winsize;

    use super::*;

    /// The panic hook and the logger are global, so their tests run again in a child process, which
    /// has this variable set.
    const IS_CHILD: &str = "MPMOSH_TEST_CHILD";

    #[test]
    fn raw_mode_can_be_entered_again_and_still_restores_the_first_mode() {
        let pty = Pty::open().unwrap();
        let tty = Tty::new(pty.slave.try_clone().unwrap());
        let get = || termios::tcgetattr(&pty.slave).unwrap();
        let toggle_echo = || {
            let mut mode = get();
            mode.local_modes.toggle(LocalModes::ECHO);
            termios::tcsetattr(&pty.slave, OptionalActions::Now, &mode).unwrap();
        };
        // The second round starts from another mode, as after a suspend in which the user ran stty.
        for _ in 0..2 {
            let (before, mut raw) = (get(), get());
            raw.make_raw();
            for _ in 0..2 {
                tty.make_raw().unwrap();
                assert_eq!(format!("{:?}", get()), format!("{raw:?}"));
                toggle_echo();
            }
            tty.restore();
            assert_eq!(format!("{:?}", get()), format!("{before:?}"));
            toggle_echo();
        }
    }

    #[test]
    fn each_new_window_size_is_logged_in_cells_and_pixels() {
        if env::var_os(IS_CHILD).is_some() {
            crate::logger::init("test", 2);
            let pty = Pty::open().unwrap();
            let tty = Tty::new(pty.slave);
            let resize = |[ws_col, ws_row, ws_xpixel, ws_ypixel]: [u16; 4]| {
                let size = Winsize {
                    ws_col,
                    ws_row,
                    ws_xpixel,
                    ws_ypixel,
                };
                termios::tcsetwinsize(&pty.master, size).unwrap();
                tty.size()
            };
            assert_eq!(resize([0, 0, 0, 0]), None);
            assert_eq!(resize([100, 30, 900, 540]), Some(Size::new(100, 30)));
            assert_eq!(tty.size(), Some(Size::new(100, 30)));
            assert_eq!(resize([80, 24, 0, 0]), Some(Size::new(80, 24)));
            return;
        }
        let child = Command::new(env::current_exe().unwrap())
            .arg("each_new_window_size_is_logged")
            .env(IS_CHILD, "1")
            .output()
            .unwrap();
        assert!(child.status.success(), "{child:?}");
        let log = String::from_utf8(child.stderr).unwrap();
        let sizes = Vec::from_iter(
            log.lines()
                .filter_map(|line| Some(line.split_once("window size: ")?.1)),
        );
        assert_eq!(
            sizes,
            [
                "100x30 cells, 900x540 pixels",
                "80x24 cells, pixels unknown"
            ]
        );
    }

    #[test]
    fn a_panic_restores_the_terminal_before_its_message() {
        if env::var_os(IS_CHILD).is_some() {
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
            .envs([(IS_CHILD, "1"), ("RUST_BACKTRACE", "0")])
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
