//! A user whose sockets and home are in a temporary folder, and the sessions that they start.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use mpmosh_testbed::{Tmux, output_of, wait_until};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub const SERVER: &str = env!("CARGO_BIN_EXE_mpmosh-server");

/// What our launcher passes to `-@`.
pub const OFFER: &str = "mpmosh,wire=1";

/// Dropping it ends the user's sessions.
pub struct User {
    folder: TempDir,
}

impl User {
    pub fn new() -> Self {
        // Not in TMPDIR, which may be too long for a socket's name.
        let folder = tempfile::tempdir_in("/tmp").unwrap();
        Self { folder }
    }

    pub fn home(&self) -> &Path {
        self.folder.path()
    }

    /// What `MPMOSH_SOCKET` names.
    pub fn socket(&self) -> PathBuf {
        self.home().join("named.sock")
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .env("MPMOSH_SOCKET", self.socket())
            .env("MPMOSH_SYSTEM_SOCKET", "")
            .env("XDG_RUNTIME_DIR", self.home())
            .env("HOME", self.home())
            .env("SHELL", "/bin/sh");
        command
    }

    pub fn server(&self, args: &[&str]) -> Command {
        let mut command = self.command(SERVER);
        command.args(args);
        command
    }

    /// `new` on loopback, at a port that the system picks.
    pub fn new_command(&self, args: &[&str]) -> Command {
        let mut command = self.server(&["new", "-i", "127.0.0.1", "-p", "0"]);
        command.args(args);
        command
    }

    #[track_caller]
    pub fn start(&self, args: &[&str]) -> Session {
        Session::start(&mut self.new_command(args))
    }

    /// A session that runs a shell script.
    #[track_caller]
    pub fn start_script(&self, script: &str) -> Session {
        self.start(&["--", "sh", "-c", script])
    }

    pub fn daemon_command(&self, args: &[&str]) -> Command {
        let mut command = self.server(&["daemon", "--ip", "127.0.0.1", "--port", "0"]);
        command.args(args);
        command
    }

    #[track_caller]
    pub fn daemon(&self, args: &[&str]) -> Daemon {
        Daemon::start(&mut self.daemon_command(args))
    }

    pub fn list(&self) -> Vec<Value> {
        list(&mut self.server(&[]))
    }

    pub fn ids(&self) -> Vec<String> {
        ids(&mut self.server(&[]))
    }

    /// The sockets in the user's private folder.
    pub fn sockets(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.home().join("mpmosh"))
            .into_iter()
            .flatten();
        entries.map(|entry| entry.unwrap().path()).collect()
    }

    /// Waits until every session has ended and every standalone host has exited.
    #[track_caller]
    pub fn wait_until_gone(&self) {
        wait_until("the sessions to end", || {
            self.ids().is_empty() && self.sockets().is_empty()
        });
    }
}

impl Drop for User {
    fn drop(&mut self) {
        let _ = self.server(&["kill"]).args(self.ids()).output();
    }
}

/// What `new` printed.
pub struct Session {
    pub id: String,
    pub keeper: u32,
    pub port: u16,
    pub key: String,
    pub terms: Option<String>,
    pub warnings: String,
}

impl Session {
    #[track_caller]
    pub fn start(new: &mut Command) -> Self {
        let Output {
            status,
            stdout,
            stderr,
        } = new.output().unwrap();
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(status.success(), "{stderr}");
        let after = |prefix| stdout.lines().find_map(|line| line.strip_prefix(prefix));
        let (port, key) = after("MOSH CONNECT ").unwrap().split_once(' ').unwrap();
        let (warnings, banner) = stderr.split_once("[mpmosh-server detached, id = ").unwrap();
        let (id, keeper) = banner
            .trim_end_matches("]\n")
            .split_once(", pid = ")
            .unwrap();
        Self {
            id: id.into(),
            keeper: keeper.parse().unwrap(),
            port: port.parse().unwrap(),
            key: key.into(),
            terms: after("MPMOSH TERMS ").map(Into::into),
            warnings: warnings.into(),
        }
    }

    /// Connects our client, on the multipath wire.
    pub fn connect(&self) -> Tmux {
        let mut client = Command::new(env!("CARGO_BIN_EXE_mpmosh-client"));
        client.args(["--terms", self.terms.as_ref().unwrap()]);
        self.connect_with(client, "127.0.0.1")
    }

    /// Connects Debian's client.
    pub fn connect_stock(&self) -> Tmux {
        self.connect_with(Command::new("mosh-client"), "127.0.0.1")
    }

    /// Runs `client` against `ip`, in a window of 100 by 30.
    pub fn connect_with(&self, mut client: Command, ip: &str) -> Tmux {
        client.args([ip, &self.port.to_string()]);
        client
            .env("MOSH_KEY", &self.key)
            .env("MOSH_NO_TERM_INIT", "1");
        client.env("MOSH_PREDICTION_DISPLAY", "never");
        let term = Tmux::start(&client, 100, 30);
        term.wait_for_raw_mode();
        term
    }
}

/// Killed when dropped.
pub struct Daemon {
    pub process: Child,
    pub port: u16,
}

impl Daemon {
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(process.stderr.take().unwrap()).lines();
        let first = log.next().unwrap().unwrap();
        let port = first
            .strip_prefix("mpmosh-server: listening on UDP port ")
            .expect(&first);
        let port = port.split(' ').next().unwrap().parse().unwrap();
        Self { process, port }
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Runs `server list --json`.
pub fn list(server: &mut Command) -> Vec<Value> {
    serde_json::from_str(&output_of(server.args(["list", "--json"]))).unwrap()
}

pub fn ids(server: &mut Command) -> Vec<String> {
    list(server)
        .iter()
        .map(|session| session["id"].as_str().unwrap().into())
        .collect()
}

/// Checks that `command` exits with 1, says `cause`, and starts no session.
#[track_caller]
pub fn assert_fails(command: &mut Command, cause: &str) {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{stderr}");
    assert!(stderr.contains(cause), "{stderr}");
    assert!(output.stdout.is_empty());
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid.try_into().unwrap()).unwrap(), signal).unwrap();
}
