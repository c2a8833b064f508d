//! A user whose sockets and home are in a temporary directory, and the sessions that they start.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use mpmosh_testbed::{Tmux, output_of, wait_until};
use serde_json::Value;
use tempfile::TempDir;

pub const SERVER: &str = env!("CARGO_BIN_EXE_mpmosh-server");

/// The launcher's offer of the multipath wire, which it passes to `new` with `-@`.
pub const OFFER: &str = "mpmosh,wire=1";

/// Values of `MPMOSH_BACKEND`: io_uring where the kernel allows it, and the fallback.
pub const BACKENDS: [&str; 2] = ["auto", "epoll"];

/// Dropping it ends the user's sessions.
pub struct User {
    directory: TempDir,
    backend: Option<&'static str>,
}

impl User {
    pub fn new() -> Self {
        // Not in TMPDIR, which may be too long for a socket's name.
        let directory = tempfile::tempdir_in("/tmp").unwrap();
        Self {
            directory,
            backend: None,
        }
    }

    /// A user whose programs all run on one of [`BACKENDS`].
    pub fn with_backend(backend: &'static str) -> Self {
        let mut user = Self::new();
        user.backend = Some(backend);
        user
    }

    pub fn home(&self) -> &Path {
        self.directory.path()
    }

    /// The daemon's control socket, which `MPMOSH_SOCKET` names.
    pub fn socket(&self) -> PathBuf {
        self.home().join("named.sock")
    }

    /// A command with this user's environment, which keeps it away from the system's daemon.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .env("MPMOSH_SOCKET", self.socket())
            .env("MPMOSH_SYSTEM_SOCKET", "")
            .env("XDG_RUNTIME_DIR", self.home())
            .env("HOME", self.home())
            .env("SHELL", "/bin/sh")
            .envs(self.backend.map(|backend| ("MPMOSH_BACKEND", backend)));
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

    /// Runs `new` with `args`.
    #[track_caller]
    pub fn start(&self, args: &[&str]) -> StartedSession {
        StartedSession::start(&mut self.new_command(args))
    }

    /// Starts a session on the stock wire that runs a shell script.
    #[track_caller]
    pub fn start_script(&self, script: &str) -> StartedSession {
        self.start(&["--", "sh", "-c", script])
    }

    /// Starts a session on the multipath wire that runs a shell script.
    #[track_caller]
    pub fn start_multipath_script(&self, script: &str) -> StartedSession {
        self.start(&["-@", OFFER, "--", "sh", "-c", script])
    }

    /// `daemon` on loopback, at a port that the system picks.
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

    /// The IDs of the sessions that `list` shows.
    pub fn ids(&self) -> Vec<String> {
        ids(&mut self.server(&[]))
    }

    /// The control sockets in the user's private directory.
    pub fn sockets(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.home().join("mpmosh"))
            .into_iter()
            .flatten();
        entries.map(|entry| entry.unwrap().path()).collect()
    }

    /// The process ID of the user's only standalone host, which is in its socket's name.
    pub fn standalone_host(&self) -> u32 {
        let [socket] = &self.sockets()[..] else {
            panic!("not exactly one standalone host")
        };
        let name = socket.file_stem().unwrap().to_str().unwrap();
        name.strip_prefix("standalone-").unwrap().parse().unwrap()
    }

    /// Waits until every session has ended and every standalone host has exited.
    #[track_caller]
    pub fn wait_until_sessions_end(&self) {
        wait_until("the sessions to end", || {
            self.ids().is_empty() && self.sockets().is_empty()
        });
    }
}

impl Drop for User {
    fn drop(&mut self) {
        let _ = self.server(&["kill"]).args(self.ids()).output();
        // A keeper whose daemon has only just been killed is not listed yet.
        for pid in keepers_with_home(self.home()) {
            let _ = rustix::process::kill_process(pid, rustix::process::Signal::TERM);
        }
    }
}

/// The keepers of the [`User`] whose home is `home`. Only root can tell, and only on Linux.
fn keepers_with_home(home: &Path) -> Vec<rustix::process::Pid> {
    let variable = format!("HOME={}", home.display());
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let keepers = processes.filter_map(|process| {
        let has = |file, word: &str| {
            let words = fs::read(process.path().join(file)).unwrap_or_default();
            words
                .split(|&byte| byte == 0)
                .any(|it| it == word.as_bytes())
        };
        let pid = rustix::process::Pid::from_raw(process.file_name().to_str()?.parse().ok()?)?;
        (has("cmdline", "(keeper)") && has("environ", &variable)).then_some(pid)
    });
    keepers.collect()
}

/// What `new` printed.
pub struct StartedSession {
    pub id: String,
    /// The keeper's process ID.
    pub keeper: u32,
    pub port: u16,
    pub key: String,
    /// The negotiated terms. The stock wire has none.
    pub terms: Option<String>,
    pub warnings: String,
}

impl StartedSession {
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

    /// Connects `mpmosh-client`, on the multipath wire.
    pub fn connect(&self) -> Tmux {
        let mut client = Command::new(env!("CARGO_BIN_EXE_mpmosh-client"));
        client.args(["--terms", self.terms.as_ref().unwrap()]);
        self.connect_with(client, "127.0.0.1")
    }

    /// Connects Mosh's own client.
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

/// A running `mpmosh-server daemon`. Dropping it kills the process.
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

/// Checks that `command` exits with 1, prints `cause` on standard error, and starts no session.
#[track_caller]
pub fn assert_fails(command: &mut Command, cause: &str) {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{stderr}");
    assert!(stderr.contains(cause), "{stderr}");
    assert!(output.stdout.is_empty());
}
