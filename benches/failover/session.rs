//! One program, logged in over a network of its own.

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use mpmosh_testbed::{Keystroke, Link, Network, Sshd, Typist, millis, programs};

use crate::cases::Case;

pub const KEY_INTERVAL: Duration = Duration::from_millis(120);
/// An echo still missing this long after the last key counts as never coming.
const ECHO_TIMEOUT: Duration = Duration::from_secs(10);
const WARM_UP: Duration = Duration::from_secs(3);

/// A remote shell that is measured: a column of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Program {
    Mpmosh,
    Paper,
    Mosh,
    Mptcp,
    Ssh,
}

impl Program {
    pub fn label(self) -> &'static str {
        match self {
            Self::Mpmosh => "mpmosh",
            Self::Paper => "mpmosh --scheduler=paper",
            Self::Mosh => "Mosh",
            Self::Mptcp => "OpenSSH on MPTCP",
            Self::Ssh => "OpenSSH",
        }
    }

    fn command(self, net: &Network, script: &str) -> Command {
        let words: &[&str] = match self {
            Self::Mpmosh => &["mpmosh", "--predict=never"],
            Self::Paper => &["mpmosh", "--predict=never", "--scheduler=paper"],
            Self::Mosh => &["mosh", "--predict=never"],
            Self::Mptcp => &["mptcpize", "run", "ssh", "-t"],
            Self::Ssh => &["ssh", "-t"],
        };
        net.server.write("/etc/remote-script", script);
        let mut command = net.client.command_as("alice", words[0]);
        command
            .args(&words[1..])
            .args(["server", "--", "bash", "/etc/remote-script"]);
        command
    }
}

/// A key on the picture's time line, in milliseconds.
pub struct KeyTiming {
    /// Since the end of the warm-up, when faults begin.
    pub typed: f64,
    /// Infinite if it never came.
    pub echo: f64,
}

pub struct Session {
    typist: Typist,
    pub net: Network,
    /// When the warm-up ended.
    start: Instant,
    remote_script: &'static str,
}

impl Session {
    pub fn start(case: &Case, program: Program, seed: u32) -> Self {
        let net = Network::new((case.topology)());
        net.install(programs!());
        for (link, rtt) in net.links().iter().zip([20, 60]) {
            link.set_rtt_ms(rtt);
            link.seed(seed);
        }
        (case.prepare)(&net);
        if program == Program::Mptcp {
            enable_subflows(&net);
            Sshd::default().mptcp().start(&net);
        } else {
            net.start_sshd();
        }
        let typist = Typist::start(&program.command(&net, case.remote_script));
        Self {
            typist,
            net,
            start: Instant::now(),
            remote_script: case.remote_script,
        }
    }

    /// Gives the program time to find and measure its paths.
    pub fn warm_up(&mut self) {
        // Where keys draw screens, the first one is part of the measurement.
        if self.remote_script == Typist::ECHO {
            self.typist.type_for(WARM_UP, KEY_INTERVAL);
        } else {
            sleep(WARM_UP);
        }
        self.start = Instant::now();
    }

    /// The link with the shorter round trip.
    pub fn fast_link(&self) -> &Link {
        self.net.link(0)
    }

    /// Types for some seconds, without waiting for the last echoes.
    pub fn type_for(&mut self, seconds: u64) {
        self.typist
            .type_for(Duration::from_secs(seconds), KEY_INTERVAL);
    }

    /// Types for some seconds, and returns each key's echo time in milliseconds.
    pub fn echoes(&mut self, seconds: u64) -> Vec<f64> {
        self.echoes_every(KEY_INTERVAL, seconds)
    }

    /// [`Session::echoes`], with a key every `interval`.
    pub fn echoes_every(&mut self, interval: Duration, seconds: u64) -> Vec<f64> {
        let start = Instant::now();
        self.typist.type_for(Duration::from_secs(seconds), interval);
        self.typist
            .keystrokes_since(start, ECHO_TIMEOUT)
            .iter()
            .map(Keystroke::echo_ms)
            .collect()
    }

    /// The IP bytes that enter any link, either way, while `action` runs.
    pub fn bytes_during(&mut self, action: impl FnOnce(&mut Self)) -> f64 {
        let start = Instant::now();
        action(self);
        self.net
            .links()
            .iter()
            .map(|link| link.traffic_since(start).bytes as f64)
            .sum()
    }

    /// Every key, those of the warm-up included.
    pub fn timeline(&self) -> Vec<KeyTiming> {
        let origin = self.start - WARM_UP;
        let keys = self.typist.keystrokes_since(origin, Duration::ZERO);
        let timed = |key: &Keystroke| KeyTiming {
            typed: millis(key.typed - origin) - millis(WARM_UP),
            echo: key.echo_ms(),
        };
        keys.iter().map(timed).collect()
    }
}

/// Makes the kernel open an MPTCP subflow on each link after the first.
fn enable_subflows(net: &Network) {
    for host in [&net.client, &net.server] {
        host.sh("ip mptcp limits set subflows 4 add_addr_accepted 4");
    }
    for link in &net.links()[1..] {
        for family in link.families().iter() {
            let (host, address, role) = match link.server_address(family) {
                shared if shared == net.link(0).server_address(family) => {
                    (&net.client, link.client_address(family), "subflow")
                }
                own => (&net.server, own, "signal"),
            };
            host.sh(&format!(
                "ip mptcp endpoint add {address} dev {} {role}",
                link.interface()
            ));
        }
    }
}
