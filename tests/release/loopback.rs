//! One host on which Alice runs both ends, over loopback.

use std::fs;
use std::ops::Deref;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command};

use mpmosh_testbed::{Host, Tmux, output_of, wait_until};
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::version::Version;

/// The prompt of Alice's login shell.
pub const PROMPT: &str = "alice@server$";

/// The UDP port that a daemon's sessions share. Standalone sessions get higher ones.
pub const DAEMON_PORT: u16 = 60000;

pub struct LoopbackHost(Host);

impl LoopbackHost {
    pub fn with(version: Version) -> Self {
        let host = Host::new("server");
        version.install_on(&host);
        Self(host)
    }

    /// A command of Alice's, from words that are separated by spaces.
    pub fn alice(&self, command_line: &str) -> Command {
        let mut words = command_line.split(' ');
        let mut command = self.command_as("alice", words.next().unwrap());
        command.args(words);
        command
    }

    /// Runs `mpmosh --local` with these options in a terminal, without waiting for the session.
    pub fn launch(&self, options: &str) -> Tmux {
        Tmux::start(&self.alice(&format!("mpmosh --local {options}")), 80, 24)
    }

    /// What `list --json` shows Alice.
    pub fn sessions(&self) -> Vec<Value> {
        serde_json::from_str(&output_of(&mut self.alice("mpmosh-server list --json"))).unwrap()
    }

    /// Waits until Alice has one session that satisfies `done`, and no other, and returns it.
    #[track_caller]
    pub fn wait_for_session(&self, what: &str, done: impl Fn(&Value) -> bool) -> Value {
        let mut sessions = Vec::new();
        wait_until(what, || {
            sessions = self.sessions();
            matches!(&sessions[..], [session] if done(session))
        });
        sessions.remove(0)
    }

    /// The socket that the testbed names in `MPMOSH_SOCKET`.
    pub fn daemon_socket(&self) -> PathBuf {
        self.sh("printf %s \"$MPMOSH_SOCKET\"").into()
    }

    /// Starts the installed daemon as root, and waits until it listens.
    pub fn start_daemon(&self) -> Daemon {
        let log = NamedTempFile::new().unwrap();
        let mut command = self.command("mpmosh-server");
        command.arg("daemon").stderr(log.reopen().unwrap());
        let process = command.spawn().unwrap();
        let daemon = Daemon { process, log };
        let socket = self.daemon_socket();
        wait_until("the daemon to listen", || {
            UnixStream::connect(&socket).is_ok()
        });
        daemon
    }

    /// Starts a daemon of the installed `version` after another has exited.
    pub fn start_next_daemon(&self, version: Version) -> Daemon {
        // The kernel closes an io_uring's sockets a moment after its process has exited, and a
        // released daemon gives up if its port is in use.
        if !version.is_current() {
            let sockets = format!("ss -Hua sport = :{DAEMON_PORT}");
            wait_until("the port to be free", || self.sh(&sockets).is_empty());
        }
        self.start_daemon()
    }
}

impl Deref for LoopbackHost {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.0
    }
}

/// A running daemon. Dropping it kills it, and adds its log to the test's output.
pub struct Daemon {
    process: Child,
    log: NamedTempFile,
}

impl Daemon {
    /// Sends the signal with this name, and waits for the daemon to exit.
    pub fn stop(mut self, signal: &str) {
        output_of(Command::new("kill").args(["-s", signal, &self.process.id().to_string()]));
        self.process.wait().unwrap();
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        print!("{}", fs::read_to_string(&self.log).unwrap_or_default());
    }
}
