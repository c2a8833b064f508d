//! Sessions fall behind and catch up: because one of their processes is stopped while keys, output
//! and junk pile up, or because their output is costly.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;
use std::time::Instant;

use mpmosh_testbed::{Typist, WAIT_TIMEOUT, output_of, wait_until};
use rustix::process::Signal;

use crate::fixture::{Daemon, OFFER, Session, User, signal};

/// Prints far more than a pty holds once the file `go` exists, and echoes and records each key.
const SCRIPT: &str = r#"stty -icanon -echo; cd; printf '\342\234\223'
    until test -e go; do sleep 0.05; done; seq 20000; exec tee keys"#;

/// Far more than a socket's buffer and the buffer ring hold.
const JUNK_DATAGRAMS: usize = 2000;

#[test]
#[ignore = "needs setsid and ps"]
fn a_stopped_daemon_catches_up_on_either_backend() {
    for backend in ["auto", "epoll"] {
        let user = User::new();
        let daemon = Daemon::start(user.daemon_command(&[]).env("MPMOSH_BACKEND", backend));
        Running::start(&user).survives_a_stop_of(daemon.process.id());
    }
}

#[test]
#[ignore = "needs setsid and ps"]
fn a_stopped_standalone_host_catches_up() {
    let user = User::new();
    let running = Running::start(&user);
    let socket = user.sockets().remove(0);
    let name = socket.file_stem().unwrap().to_str().unwrap();
    running.survives_a_stop_of(name.strip_prefix("standalone-").unwrap().parse().unwrap());
}

#[test]
#[ignore = "needs setsid and ps"]
fn a_stopped_keeper_catches_up() {
    let user = User::new();
    let running = Running::start(&user);
    let keeper = running.session.keeper;
    running.survives_a_stop_of(keeper);
}

#[test]
#[ignore = "needs setsid and ps"]
fn a_stopped_client_catches_up() {
    let user = User::new();
    let running = Running::start(&user);
    let client = running.typist.pid();
    running.survives_a_stop_of(client);
}

#[test]
#[ignore = "needs setsid"]
fn costly_output_is_all_shown_before_the_session_ends() {
    // Between side margins, each line feed moves every cell.
    let script = r#"printf '\342\234\223'; read _
        printf '\033[?69h\033[2s\033[24;2H'; printf '\033D%.0s' $(seq 3000)
        printf '\342\234\227'"#;
    let user = User::new();
    let mut running = Running::with_script(&user, script);
    running.typist.send("\r");
    running.typist.wait_for('✗');
    user.wait_until_gone();
}

struct Running<'a> {
    user: &'a User,
    session: Session,
    typist: Typist,
}

impl<'a> Running<'a> {
    fn start(user: &'a User) -> Self {
        Self::with_script(user, SCRIPT)
    }

    fn with_script(user: &'a User, script: &str) -> Self {
        let session = user.start(&["-@", OFFER, "--", "sh", "-c", script]);
        let mut client = Command::new(env!("CARGO_BIN_EXE_mpmosh-client"));
        client.args(["--terms", session.terms.as_ref().unwrap()]);
        client.args(["127.0.0.1", &session.port.to_string()]);
        client.env("MOSH_KEY", &session.key);
        let typist = Typist::start(client.env("MOSH_PREDICTION_DISPLAY", "never"));
        Self {
            user,
            session,
            typist,
        }
    }

    /// Every key must reach the command once and come back, and the session must then end cleanly.
    fn survives_a_stop_of(mut self, pid: u32) {
        let start = Instant::now();
        signal(pid, Signal::STOP);
        wait_until("the process to stop", || is_stopped(pid));
        fs::write(self.user.home().join("go"), "").unwrap();
        let junk = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        for _ in 0..JUNK_DATAGRAMS {
            let server = (Ipv4Addr::LOCALHOST, self.session.port);
            junk.send_to(&[0; 1000], server).unwrap();
        }
        (0..20).for_each(|_| self.typist.press());
        assert!(is_stopped(pid));

        signal(pid, Signal::CONT);
        (0..20).for_each(|_| self.typist.press());
        let keys = self.typist.keystrokes_since(start, WAIT_TIMEOUT);
        assert!(keys.iter().all(|key| key.echo.is_some()), "{keys:?}");
        let typed = String::from_iter(('\u{4e00}'..).take(keys.len()));
        wait_until("the command to have had just the keys typed", || {
            fs::read_to_string(self.user.home().join("keys")).is_ok_and(|keys| keys == typed)
        });
        self.typist.send("\x03");
        self.user.wait_until_gone();
    }
}

fn is_stopped(pid: u32) -> bool {
    output_of(Command::new("ps").args(["-o", "state=", "-p", &pid.to_string()])).starts_with('T')
}
