//! An unprivileged user's session, and the questions that the tests ask of it.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use mpmosh_testbed::{
    Link, Network, PathEvent, Record, Topology, Typist, WAIT_TIMEOUT, programs, read_path_log,
    wait_until,
};

const KEY_INTERVAL: Duration = Duration::from_millis(100);

/// A network with the programs and sshd, whose links take 20 and 60 ms.
pub fn network(topology: Topology) -> Network {
    let net = network_without_sshd(topology);
    net.start_sshd();
    net
}

pub fn network_without_sshd(topology: Topology) -> Network {
    let net = Network::new(topology);
    net.install(programs!());
    net.links()
        .iter()
        .zip([20, 60])
        .for_each(|(link, rtt)| link.set_rtt_ms(rtt));
    net
}

/// How to start a [`Session`].
pub struct Login<'a> {
    pub host: &'a str,
    pub flags: &'a [&'a str],
    pub backend: &'a str,
    pub far_end: &'a str,
}

impl Login<'_> {
    pub const PLAIN: Self = Self {
        host: "server",
        flags: &[],
        backend: "auto",
        far_end: Typist::ECHO,
    };

    pub fn start(self, net: &Network) -> Session {
        let log = net.client.home("alice").join("paths.jsonl");
        // An earlier session's events would be taken for this one's.
        let _ = fs::remove_file(&log);
        let mut mpmosh = net.client.command_as("alice", "mpmosh");
        mpmosh
            .env("MPMOSH_BACKEND", self.backend)
            .arg("--predict=never")
            .arg("--log")
            .arg(&log);
        mpmosh
            .args(self.flags)
            .args([self.host, "--", "bash", "-c", self.far_end]);
        Session {
            launched: Instant::now(),
            typist: Typist::start(&mpmosh),
            log,
        }
    }
}

pub struct Session {
    pub launched: Instant,
    pub typist: Typist,
    log: PathBuf,
}

impl Session {
    pub fn start(net: &Network, flags: &[&str]) -> Self {
        Login {
            flags,
            ..Login::PLAIN
        }
        .start(net)
    }

    /// Types a key, and returns how long its echo took.
    #[track_caller]
    pub fn assert_echo(&mut self) -> Duration {
        let start = Instant::now();
        self.typist.press();
        let Some(echo) = self.typist.keystrokes_since(start, WAIT_TIMEOUT)[0].echo else {
            let (output, events) = (self.typist.tail(), self.events());
            let events = &events[events.len().saturating_sub(10)..];
            panic!("no echo; last output: {output:?}\nlast path events: {events:#?}");
        };
        echo
    }

    /// Types five keys at a steady pace, and returns when it began.
    pub fn type_burst(&mut self) -> Instant {
        let start = Instant::now();
        self.typist.type_for(5 * KEY_INTERVAL, KEY_INTERVAL);
        start
    }

    /// Types until a burst of keys travels on `used`, and none of it on `unused`.
    #[track_caller]
    pub fn assert_data_moves(&mut self, used: &Link, unused: &Link) {
        wait_until(
            &format!("the data to be on {} alone", used.interface()),
            || {
                let start = self.type_burst();
                data_packets(used, start) > 0 && data_packets(unused, start) == 0
            },
        );
    }

    /// Waits until the client has measured a flow over each link, and so knows of them all.
    #[track_caller]
    pub fn wait_for_paths(&self, links: &[Link]) {
        for name in links.iter().map(Link::interface) {
            wait_until(&format!("a flow on {name}"), || {
                let mut measured = self
                    .events()
                    .into_iter()
                    .filter(|e| e.estimate_ms.is_some());
                measured.any(|event| event.interface.as_ref() == Some(&name))
            });
        }
    }

    pub fn events(&self) -> Vec<PathEvent> {
        read_path_log(&self.log)
    }
}

pub fn data_packets(link: &Link, start: Instant) -> usize {
    link.records_since(start)
        .into_iter()
        .filter(Record::is_client_data)
        .count()
}

/// The UDP packets that have entered `link`, either way.
pub fn datagrams(link: &Link, start: Instant) -> Vec<Record> {
    link.records_since(start)
        .into_iter()
        .filter(|record| record.udp_ports.is_some())
        .collect()
}
