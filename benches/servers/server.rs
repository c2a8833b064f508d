//! A server under test, on a host of its own that has only loopback.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::process::{Child, Stdio};
use std::{fmt, iter};

use clap::ValueEnum;
use mpmosh::internals::login::{LoginReply, Offer, read_reply};
use mpmosh_testbed::{Host, output_of, wait_until};

use crate::processes::Processes;

const USER: &str = "alice";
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
    daemon: Option<Child>,
}

impl Server {
    pub fn start(kind: ServerKind) -> Self {
        let host = Host::new("server");
        host.install(env!("CARGO_BIN_EXE_mpmosh-server"));
        // Otherwise each login would read the utmp entries of all the others.
        host.sh("rm /run/utmp");
        let mut daemon = host.command_as(USER, "mpmosh-server");
        daemon.args(["daemon", "--max-sessions-per-user", "4096"]);
        if kind != ServerKind::TwoPaths {
            daemon.args(["--ip", "127.0.0.1"]);
        }
        if kind == ServerKind::Epoll {
            daemon.env("MPMOSH_BACKEND", "epoll");
        }
        let daemon = (!matches!(kind, ServerKind::Standalone | ServerKind::Mosh)).then(|| {
            let daemon = daemon.stderr(Stdio::null()).spawn().unwrap();
            let socket = host.folder().join("run/daemon.sock");
            wait_until("the daemon to listen", || socket.exists());
            daemon
        });
        Self { host, kind, daemon }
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
        if let Some(daemon) = &mut self.daemon {
            let _ = daemon.kill();
            let _ = daemon.wait();
        }
    }
}
