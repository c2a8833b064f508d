//! The real client on a terminal that the test reads only when it likes, and that sends no signal.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::process::{Child, Command};
use std::thread::{self, sleep};
use std::time::Duration;

use mpmosh::internals::terminal::{Emulator, Size};
use mpmosh_sys::pty::{self, Pty};
use mpmosh_testbed::{output_of, wait_until};
use rustix::process::Signal;
use rustix::termios::{Action, tcflow};

use crate::fixture::{SERVER, User, signal};

struct Terminal {
    client: Child,
    master: File,
    slave: OwnedFd,
    emulator: Emulator,
    received: Vec<u8>,
    user: User,
}

impl Terminal {
    /// Runs `script` in the user's home, once it has said that it is ready.
    fn start(script: &str) -> Self {
        Self::start_with(User::new(), &[], script)
    }

    fn start_with(user: User, flags: &[&str], script: &str) -> Self {
        let Pty { master, slave } = Pty::open().unwrap();
        pty::resize(&master, 80, 24).unwrap();
        rustix::io::ioctl_fionbio(&master, true).unwrap();
        let mut mpmosh = user.command(env!("CARGO_BIN_EXE_mpmosh"));
        mpmosh.args(flags);
        mpmosh.args(["--local", "-n", "-p0", "--server", SERVER, "--", "sh", "-c"]);
        mpmosh.arg(format!("cd; stty -echo; echo ready; read go; {script}"));
        let mut terminal = Self {
            client: mpmosh.stdin(slave.try_clone().unwrap()).spawn().unwrap(),
            master: master.into(),
            slave,
            emulator: Emulator::new(Size::new(80, 24)),
            received: Vec::new(),
            user,
        };
        terminal.emulator.keep_history(Some(10_000));
        terminal.read_until("ready");
        terminal
    }

    fn press_enter(&mut self) {
        self.master.write_all(b"\r").unwrap();
    }

    /// Takes no output, as if the pty were full, while the script goes on to make the file `done`.
    fn block_until_done(&mut self) {
        tcflow(&self.slave, Action::OOff).unwrap();
        self.press_enter();
        wait_until("the script", || self.user.home().join("done").exists());
    }

    fn unblock(&self) {
        tcflow(&self.slave, Action::OOn).unwrap();
    }

    fn wait_for_exit(&mut self) {
        wait_until("the client to end", || {
            self.read();
            self.client.try_wait().unwrap().is_some()
        });
    }

    /// Reads until this line is the last.
    #[track_caller]
    fn read_until(&mut self, last: &str) {
        wait_until(last, || {
            self.read();
            self.emulator.screen().text().lines().last() == Some(last)
        });
    }

    fn read(&mut self) {
        let start = self.received.len();
        let _would_block = self.master.read_to_end(&mut self.received);
        self.emulator.write(&self.received[start..]);
    }

    /// The history and then the screen, after the script's start.
    fn lines(&self) -> Vec<String> {
        let history = self.emulator.backlog().unwrap().since(0).cloned();
        let all = history.chain(self.emulator.screen().lines());
        let texts = all.map(|line| String::from_utf8_lossy(&line.text).into_owned());
        let text = Vec::from_iter(texts.skip_while(|line| line != "ready").skip(1)).join("\n");
        text.trim_end().lines().map(Into::into).collect()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.client.kill();
        let _ = self.client.wait();
    }
}

#[test]
fn a_new_size_is_followed_before_its_signal_comes() {
    let mut terminal = Terminal::start("until stty size | grep -q ^9; do sleep 0.05; done; seq 60");
    pty::resize(&terminal.master, 80, 9).unwrap();
    terminal.emulator.resize(Size::new(80, 9));
    terminal.press_enter();
    terminal.wait_for_exit();
    terminal.read_until("60");
    assert_eq!(terminal.lines(), numbers(60));
}

#[test]
fn a_blocked_terminal_is_owed_its_history_but_no_queue_of_frames() {
    let mut terminal = Terminal::start(
        r"for n in $(seq 30); do printf '\033]2;frame %s\a' $n; sleep 0.03; done
        seq -f %070.0f 1500; touch done; read end",
    );
    terminal.block_until_done();
    terminal.unblock();
    let expected = Vec::from_iter(numbers(1500).iter().map(|n| format!("{n:0>70}")));
    wait_until("the history", || {
        terminal.read();
        terminal.lines() == expected
    });
    // The one that was being written, the last, and any that were on their way.
    let frames = String::from_utf8_lossy(&terminal.received)
        .matches("frame")
        .count();
    assert!((1..=5).contains(&frames), "{frames}");
}

#[test]
fn the_last_lines_wait_for_a_blocked_terminal() {
    let mut terminal = Terminal::start("seq 100; touch done");
    terminal.block_until_done();
    terminal.user.wait_until_gone();
    // Longer than a client waits once it has been told to go.
    sleep(Duration::from_secs(3));
    terminal.unblock();
    terminal.wait_for_exit();
    terminal.read_until("100");
    assert_eq!(terminal.lines(), numbers(100));
}

#[test]
fn a_signal_ends_a_client_whose_terminal_stays_blocked() {
    for script in ["seq 100; touch done", "seq 100; touch done; read end"] {
        let mut terminal = Terminal::start(script);
        terminal.block_until_done();
        if script.ends_with("done") {
            terminal.user.wait_until_gone();
        }
        signal(terminal.client.id(), Signal::TERM);
        terminal.wait_for_exit();
    }
}

#[test]
fn a_log_that_is_a_pipe_is_opened_once() {
    let user = User::new();
    let log = user.home().join("log");
    output_of(Command::new("mkfifo").arg(&log));
    let flag = format!("--log={}", log.display());
    let reader = thread::spawn(|| fs::read_to_string(log).unwrap());
    let mut terminal = Terminal::start_with(user, &[&flag], "true");
    terminal.press_enter();
    terminal.wait_for_exit();
    assert!(reader.join().unwrap().contains(r#""event":"added""#));
}

fn numbers(count: u32) -> Vec<String> {
    (1..=count).map(|number| number.to_string()).collect()
}
