//! The real client on a pty that the test controls. The test decides when output is read, and
//! since the pty is not the client's controlling terminal, a resize sends no SIGWINCH.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::process::{Child, Command};
use std::thread::{self, sleep};
use std::time::Duration;

use mpmosh::internals::terminal::{Emulator, Size};
use mpmosh_sys::pty::{self, Pty};
use mpmosh_testbed::{Host, output_of, wait_until};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::Signal;
use rustix::termios::{Action, tcflow};

use crate::fixture::{BACKENDS, SERVER, User};
use crate::process::{Activity, signal};

/// `mpmosh --local` on a pty, and an emulator that shows what it has written.
struct PtyClient {
    process: Child,
    master: File,
    slave: OwnedFd,
    emulator: Emulator,
    received: Vec<u8>,
    user: User,
}

impl PtyClient {
    /// Starts a session, which runs `script` in the user's home once Enter is pressed.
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
        let mut client = Self {
            process: mpmosh.stdin(slave.try_clone().unwrap()).spawn().unwrap(),
            master: master.into(),
            slave,
            emulator: Emulator::new(Size::new(80, 24)),
            received: Vec::new(),
            user,
        };
        client.emulator.keep_history(Some(10_000));
        client.read_until("ready");
        client
    }

    fn press_enter(&mut self) {
        self.master.write_all(b"\r").unwrap();
    }

    /// Types as much of `keys` as the client takes without a pause, and returns how many that was.
    fn type_until_full(&mut self, keys: &[u8]) -> usize {
        let (mut rest, pause) = (keys, Duration::from_millis(20).try_into().unwrap());
        while !rest.is_empty()
            && poll(
                &mut [PollFd::new(&self.master, PollFlags::OUT)],
                Some(&pause),
            ) == Ok(1)
        {
            match self.master.write(rest) {
                Ok(len) => rest = &rest[len..],
                Err(_) => break,
            }
        }
        keys.len() - rest.len()
    }

    /// Suspends the pty's output, as if it were full, and runs the script until it creates `done`.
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
            self.process.try_wait().unwrap().is_some()
        });
    }

    /// Reads until `last` is the last line on the screen.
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

    /// The lines of the history and the screen that the script printed.
    fn lines(&self) -> Vec<String> {
        let history = self.emulator.backlog().unwrap().since(0).cloned();
        let all = history.chain(self.emulator.screen().lines());
        let texts = all.map(|line| String::from_utf8_lossy(&line.text).into_owned());
        let text = Vec::from_iter(texts.skip_while(|line| line != "ready").skip(1)).join("\n");
        text.trim_end().lines().map(Into::into).collect()
    }
}

impl Drop for PtyClient {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn a_resize_is_noticed_without_sigwinch() {
    let mut client = PtyClient::start("until stty size | grep -q ^9; do sleep 0.05; done; seq 60");
    pty::resize(&client.master, 80, 9).unwrap();
    client.emulator.resize(Size::new(80, 9));
    client.press_enter();
    client.wait_for_exit();
    client.read_until("60");
    assert_eq!(client.lines(), numbers(60));
}

#[test]
fn a_blocked_terminal_later_gets_all_the_history_but_no_stale_frames() {
    let mut client = PtyClient::start(
        r"for n in $(seq 30); do printf '\033]2;frame %s\a' $n; sleep 0.03; done
        seq -f %070.0f 1500; touch done; read end",
    );
    client.block_until_done();
    client.unblock();
    let expected = Vec::from_iter(numbers(1500).iter().map(|n| format!("{n:0>70}")));
    wait_until("the history", || {
        client.read();
        client.lines() == expected
    });
    // Only the frame that was being written, the last one, and any that were in flight.
    let frames = String::from_utf8_lossy(&client.received)
        .matches("frame")
        .count();
    assert!((1..=5).contains(&frames), "{frames}");
}

#[test]
fn the_last_lines_wait_for_a_blocked_terminal() {
    let mut client = PtyClient::start("seq 100; touch done");
    client.block_until_done();
    client.user.wait_until_sessions_end();
    // Longer than the 2 s for which a client waits for its terminal after a signal.
    sleep(Duration::from_secs(3));
    client.unblock();
    client.wait_for_exit();
    client.read_until("100");
    assert_eq!(client.lines(), numbers(100));
}

#[test]
fn a_signal_ends_a_client_whose_terminal_stays_blocked() {
    for script in ["seq 100; touch done", "seq 100; touch done; read end"] {
        let mut client = PtyClient::start(script);
        client.block_until_done();
        if script.ends_with("done") {
            client.user.wait_until_sessions_end();
        }
        signal(client.process.id(), Signal::TERM);
        client.wait_for_exit();
    }
}

#[test]
#[ignore = "needs root"]
fn an_address_change_does_not_make_a_client_spin_while_it_waits_to_exit() {
    for backend in BACKENDS {
        let (host, user) = (Host::new("client"), User::with_backend(backend));
        let mut client = host.enter(|| PtyClient::start_with(user, &[], "seq 100; touch done"));
        client.block_until_done();
        client.user.wait_until_sessions_end();
        let pid = client.process.id();
        let before = Activity::once_idle(pid);

        host.add_interface("new0", &["198.51.100.129/30".into()]);
        wait_until("the change to wake the client", || {
            Activity::of(pid) != before
        });
        Activity::once_idle(pid);

        client.unblock();
        client.wait_for_exit();
        client.read_until("100");
        assert_eq!(client.lines(), numbers(100), "{backend}");
    }
}

#[test]
fn a_client_stops_reading_at_its_input_limit_and_loses_nothing() {
    const LIMIT: usize = 4 << 20;
    /// More than the server's input queue, the two ptys and a read by the client hold together.
    const BUFFERED_ELSEWHERE: usize = 1 << 20;
    const TOTAL: usize = LIMIT + BUFFERED_ELSEWHERE + 1;

    // Until `go` exists, the script reads nothing and keeps changing the title.
    let mut client = PtyClient::start(&format!(
        r"stty raw; printf raw
        until test -e go; do printf '\033]2;%s\a' $((n += 1)); sleep 0.02; done
        head -c {TOTAL} >input"
    ));
    client.press_enter();
    client.read_until("raw");
    let mut rng = fastrand::Rng::with_seed(0);
    let input = Vec::from_iter((0..TOTAL).map(|_| rng.alphanumeric() as u8));

    // Each new title proves that the client's loop has run, and so could have read more.
    let (mut typed, mut titles_since_read) = (0, HashSet::new());
    wait_until("the client to stop reading", || {
        let accepted = client.type_until_full(&input[typed..]);
        if accepted > 0 {
            typed += accepted;
            titles_since_read.clear();
        }
        client.read();
        titles_since_read.insert(client.emulator.screen().title().to_owned());
        typed >= LIMIT && titles_since_read.len() > 10
    });
    assert!(
        typed <= LIMIT + BUFFERED_ELSEWHERE,
        "the client took {typed} bytes"
    );

    fs::write(client.user.home().join("go"), "").unwrap();
    let file = client.user.home().join("input");
    let delivered = || fs::metadata(&file).map_or(0, |file| file.len() as usize);
    // One wait for each step, so that a slow machine fails only if the input stops flowing.
    while delivered() < TOTAL {
        let before = delivered();
        wait_until("more input to reach the script", || {
            typed += client.type_until_full(&input[typed..]);
            client.read();
            delivered() > before || before == TOTAL
        });
    }
    assert!(fs::read(&file).unwrap() == input, "the input was altered");
    client.wait_for_exit();
}

#[test]
fn a_log_that_is_a_pipe_is_opened_once() {
    let user = User::new();
    let log = user.home().join("log");
    output_of(Command::new("mkfifo").arg(&log));
    let flag = format!("--log={}", log.display());
    let reader = thread::spawn(|| fs::read_to_string(log).unwrap());
    let mut client = PtyClient::start_with(user, &[&flag], "true");
    client.press_enter();
    client.wait_for_exit();
    assert!(reader.join().unwrap().contains(r#""event":"added""#));
}

fn numbers(count: u32) -> Vec<String> {
    (1..=count).map(|number| number.to_string()).collect()
}
