//! A server under test, on a host of its own that has only loopback.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::process::Child;
use std::sync::Mutex;
use std::{fmt, iter};

use clap::ValueEnum;
use mpmosh::internals::login::{Capability, LoginReply, Offer, read_reply};
use mpmosh_testbed::{Host, output_of};
use rustix::process::Signal;

use crate::daemon_process;
use crate::processes::Processes;

pub const USER: &str = "alice";
const LOOPBACK: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::LOCALHOST),
    IpAddr::V6(Ipv6Addr::LOCALHOST),
];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum ServerKind {
    Daemon,
    /// The daemon on the epoll backend
    Epoll,
    /// The daemon on two addresses, so that each key and echo is sent twice
    TwoPaths,
    Standalone,
    Mosh,
}

impl fmt::Display for ServerKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().unwrap().get_name())
    }
}

/// A host that is ready for logins. Dropping it ends all of its sessions.
pub struct Server {
    pub host: Host,
    kind: ServerKind,
    daemon: Mutex<Option<Child>>,
}

impl Server {
    pub fn start(kind: ServerKind) -> Self {
        let host = Host::new("server");
        host.install(env!("CARGO_BIN_EXE_mpmosh-server"));
        // Otherwise each login would read the utmp entries of all the others.
        host.sh("rm /run/utmp");
        let daemon = Mutex::new(None);
        let server = Self { host, kind, daemon };
        if !matches!(kind, ServerKind::Standalone | ServerKind::Mosh) {
            server.start_daemon();
        }
        server
    }

    /// Returns as soon as the daemon listens on its control socket.
    pub fn start_daemon(&self) {
        let mut daemon = self.host.command_as(USER, "mpmosh-server");
        daemon.args([
            "daemon",
            "--max-sessions-per-user",
            "4096",
            "--max-memory-per-user",
            "8G",
        ]);
        if self.kind != ServerKind::TwoPaths {
            daemon.args(["--ip", "127.0.0.1"]);
        }
        if self.kind == ServerKind::Epoll {
            daemon.env("MPMOSH_BACKEND", "epoll");
        }
        *self.daemon.lock().unwrap() = Some(daemon_process::start(&self.host, &mut daemon));
    }

    /// Sends the daemon `signal`, and waits for it to exit.
    pub fn stop_daemon(&self, signal: Signal) {
        daemon_process::stop(self.daemon.lock().unwrap().as_mut().unwrap(), signal);
    }

    /// Starts `count` sessions that run a shell script, as a login would.
    pub fn open(&self, count: usize, script: &str) -> Vec<LoginReply> {
        let options = match self.kind {
            // The default range has only 999 ports.
            ServerKind::Mosh => "-i 127.0.0.1 -p 0".into(),
            ServerKind::Standalone => format!("-i 127.0.0.1 -@ {}", Offer::default()),
            _ => format!("-@ {}", Offer::default()),
        };
        let new = format!(r#"{} new -c 256 {options} -- sh -c "$1""#, self.program());
        let logins = format!("for _ in $(seq {count}); do {new}; done");
        let mut command = self.host.command_as(USER, "sh");
        let output = output_of(command.args(["-ec", &logins, "sh", script]));

        let mut output = output.as_bytes();
        let replies: Vec<_> = iter::from_fn(|| read_reply(&mut output, |_| ()).unwrap()).collect();
        assert_eq!(replies.len(), count);
        for reply in replies.iter().filter(|_| self.kind != ServerKind::Mosh) {
            assert!(reply.wire.has(Capability::Rekey) && reply.wire.has(Capability::Resume));
        }
        replies
    }

    pub fn addresses(&self) -> &'static [IpAddr] {
        match self.kind {
            ServerKind::TwoPaths => &LOOPBACK,
            _ => &LOOPBACK[..1],
        }
    }

    /// Every process that has the server's name: hosts and keepers, but no shell or command.
    pub fn processes(&self, sessions: usize) -> Processes {
        let expected = match self.kind {
            ServerKind::Mosh => sessions,
            ServerKind::Standalone => 2 * sessions,
            _ => 1 + sessions,
        };
        let pids = self.host.pids(self.program());
        assert_eq!(pids.len(), expected, "processes of {}", self.kind);
        Processes(pids)
    }

    fn program(&self) -> &'static str {
        match self.kind {
            ServerKind::Mosh => "mosh-server",
            _ => "mpmosh-server",
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Ok(Some(daemon)) = self.daemon.get_mut() {
            let _ = daemon.kill();
            let _ = daemon.wait();
        }
    }
}
