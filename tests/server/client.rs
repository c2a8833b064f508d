//! The real client on a terminal that the test reads only when it likes, and that sends no signal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::process::Child;

use mpmosh::internals::terminal::{Emulator, Size};
use mpmosh_sys::pty::{self, Pty};
use mpmosh_testbed::wait_until;

use crate::fixture::{SERVER, User};

struct Terminal {
    client: Child,
    master: File,
    _slave: OwnedFd,
    emulator: Emulator,
    received: Vec<u8>,
    _user: User,
}

impl Terminal {
    /// Runs `script` in the user's home, once it has said that it is ready.
    fn start(script: &str) -> Self {
        let (user, Pty { master, slave }) = (User::new(), Pty::open().unwrap());
        pty::resize(&master, 80, 24).unwrap();
        rustix::io::ioctl_fionbio(&master, true).unwrap();
        let mut mpmosh = user.command(env!("CARGO_BIN_EXE_mpmosh"));
        mpmosh.args(["--local", "-n", "-p0", "--server", SERVER, "--", "sh", "-c"]);
        mpmosh.arg(format!("cd; stty -echo; echo ready; read go; {script}"));
        let mut terminal = Self {
            client: mpmosh.stdin(slave.try_clone().unwrap()).spawn().unwrap(),
            master: master.into(),
            _slave: slave,
            emulator: Emulator::new(Size::new(80, 24)),
            received: Vec::new(),
            _user: user,
        };
        terminal.emulator.keep_history(Some(10_000));
        terminal.read_until("ready");
        terminal
    }

    fn press_enter(&mut self) {
        self.master.write_all(b"\r").unwrap();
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
    wait_until("the client to end", || {
        terminal.client.try_wait().unwrap().is_some()
    });
    terminal.read_until("60");
    assert_eq!(
        terminal.lines(),
        Vec::from_iter((1..=60).map(|n| n.to_string()))
    );
}
