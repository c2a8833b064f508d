//! Sessions that fall behind must catch up. Either one of their processes gets SIGSTOP while keys,
//! output and junk datagrams pile up, or their output is costly to emulate.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;
use std::time::Instant;

use mpmosh_testbed::{Typist, WAIT_TIMEOUT, wait_until};
use rustix::process::Signal;

use crate::fixture::{BACKENDS, StartedSession, User};
use crate::process::{is_stopped, signal, suspend};

/// Prints far more than a pty holds once the file `go` exists, and echoes and records each key.
const SCRIPT: &str = r#"stty -icanon -echo; cd; printf '\342\234\223'
    until test -e go; do sleep 0.05; done; seq 20000; exec tee keys"#;

/// Far more than a socket's receive buffer and io_uring's buffer ring hold.
const JUNK_DATAGRAMS: usize = 2000;

#[test]
#[ignore = "needs setsid and ps"]
fn a_stopped_daemon_catches_up_on_either_backend() {
    for backend in BACKENDS {
        let user = User::with_backend(backend);
        let daemon = user.daemon(&[]);
        TypedSession::start(&user).assert_recovers_from_sigstop(daemon.process.id());
    }
}

#[test]
#[ignore = "needs setsid and ps"]
fn a_stopped_standalone_host_catches_up() {
    let user = User::new();
    let typed = TypedSession::start(&user);
    typed.assert_recovers_from_sigstop(user.standalone_host());
}

#[test]
#[ignore = "needs setsid and ps"]
fn a_stopped_keeper_catches_up() {
    let user = User::new();
    let typed = TypedSession::start(&user);
    let keeper = typed.session.keeper;
    typed.assert_recovers_from_sigstop(keeper);
}

#[test]
#[ignore = "needs setsid and ps"]
fn a_stopped_client_catches_up() {
    let user = User::new();
    let typed = TypedSession::start(&user);
    let client = typed.typist.pid();
    typed.assert_recovers_from_sigstop(client);
}

#[test]
#[ignore = "needs setsid"]
fn costly_output_is_all_shown_before_the_session_ends() {
    // Between side margins, each line feed moves every cell.
    let script = r#"printf '\342\234\223'; read _
        printf '\033[?69h\033[2s\033[24;2H'; printf '\033D%.0s' $(seq 3000)
        printf '\342\234\227'"#;
    let user = User::new();
    let mut typed = TypedSession::with_script(&user, script);
    typed.typist.send("\r");
    typed.typist.wait_for('✗');
    user.wait_until_sessions_end();
}

/// A session whose client is on a pty at which the test types.
struct TypedSession<'a> {
    user: &'a User,
    session: StartedSession,
    typist: Typist,
}

impl<'a> TypedSession<'a> {
    fn start(user: &'a User) -> Self {
        Self::with_script(user, SCRIPT)
    }

    fn with_script(user: &'a User, script: &str) -> Self {
        let session = user.start_multipath_script(script);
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

    /// Stops `pid` for a while. Every key must reach the command once and be echoed, and the
    /// session must then end cleanly.
    fn assert_recovers_from_sigstop(mut self, pid: u32) {
        let start = Instant::now();
        suspend(pid);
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
        let expected = String::from_iter(('\u{4e00}'..).take(keys.len()));
        wait_until("the command to read exactly the typed keys", || {
            fs::read_to_string(self.user.home().join("keys")).is_ok_and(|keys| keys == expected)
        });
        self.typist.send("\x03");
        self.user.wait_until_sessions_end();
    }
}
