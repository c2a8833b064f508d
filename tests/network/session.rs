//! An unprivileged user's session, and the checks that the tests make on it.

use std::collections::HashMap;
use std::fs;
use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use mpmosh_testbed::{
    Direction, Link, Network, PacketRecord, PathLogEntry, SessionKey, Topology, Typist,
    WAIT_TIMEOUT, assert_in_some_run, programs, read_path_log, wait_until,
};

use crate::exchange::{Exchange, Payloads};

const KEY_INTERVAL: Duration = Duration::from_millis(100);

/// A network with the programs and sshd, whose links have round trips of 20 and 60 ms.
pub fn network(topology: Topology) -> Network {
    let net = network_without_sshd(topology);
    net.start_sshd();
    net
}

pub fn network_without_sshd(topology: Topology) -> Network {
    let net = Network::new(topology);
    net.install(programs!());
    SessionKey::record_logins(&net);
    net.links()
        .iter()
        .zip([20, 60])
        .for_each(|(link, rtt)| link.set_rtt_ms(rtt));
    net
}

/// How to start a [`Session`].
pub struct LoginOptions<'a> {
    pub host: &'a str,
    pub flags: &'a [&'a str],
    pub backend: &'a str,
    pub remote_script: &'a str,
}

impl LoginOptions<'_> {
    pub const DEFAULT: Self = Self {
        host: "server",
        flags: &[],
        backend: "auto",
        remote_script: Typist::ECHO,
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
            .args([self.host, "--", "bash", "-c", self.remote_script]);
        let launched = Instant::now();
        let typist = Typist::start(&mpmosh);
        Session {
            launched,
            typist,
            key: SessionKey::of_last_login(net, "alice"),
            log,
        }
    }
}

/// A running client, whose remote script answers each key.
pub struct Session {
    pub launched: Instant,
    pub typist: Typist,
    key: SessionKey,
    log: PathBuf,
}

impl Session {
    pub fn start(net: &Network, flags: &[&str]) -> Self {
        LoginOptions {
            flags,
            ..LoginOptions::DEFAULT
        }
        .start(net)
    }

    /// Starts a session whose remote script answers each key with a screenful of text.
    pub fn start_with_screens(net: &Network) -> Self {
        LoginOptions {
            remote_script: Typist::SCREENS,
            ..LoginOptions::DEFAULT
        }
        .start(net)
    }

    /// Types a key and waits for its echo. Returns when it was typed and when the echo was drawn.
    #[track_caller]
    pub fn assert_echo(&mut self) -> Range<Instant> {
        let start = Instant::now();
        self.typist.press();
        let key = self.typist.keystrokes_since(start, WAIT_TIMEOUT)[0];
        let Some(echo) = key.echo else {
            let (output, events) = (self.typist.tail(), self.events());
            let events = &events[events.len().saturating_sub(10)..];
            panic!("no echo; last output: {output:?}\nlast path events: {events:#?}");
        };
        key.typed..key.typed + echo
    }

    /// Types a key, and returns what each end sent until its echo was drawn.
    #[track_caller]
    pub fn exchange_key(&mut self, net: &Network) -> Exchange {
        let span = self.assert_echo();
        self.exchange_during(net, span)
    }

    /// What each end sent from the launch until the remote script's first output was drawn.
    pub fn first_exchange(&self, net: &Network) -> Exchange {
        self.exchange_during(net, self.launched..self.typist.wait_for(Typist::READY))
    }

    /// Cuts `link` in these directions while it is in use, and restores it afterwards. The first
    /// key after the cut and its echo must need no retry, although the link drops a copy of each.
    #[track_caller]
    pub fn assert_cut_costs_no_retry(
        &mut self,
        net: &Network,
        link: &Link,
        directions: &[Direction],
    ) {
        assert_in_some_run(|| {
            self.type_until_links_are_up(net.links());
            for &direction in directions {
                link.set_one_way(direction, |faults| faults.cut = true);
            }
            let exchange = self.exchange_key(net);
            link.restore();
            exchange.check_no_retry()?;
            let was_in_use = directions.iter().all(|direction| match direction {
                Direction::ToServer => exchange.to_server.lost_a_copy(),
                Direction::ToClient => exchange.to_client.lost_a_copy(),
            });
            was_in_use
                .then_some(())
                .ok_or(format!("{} was not in use", link.interface()))
        });
    }

    /// [`Session::assert_cut_costs_no_retry`] for each link in turn, cut both ways.
    #[track_caller]
    pub fn assert_no_cut_costs_a_retry(&mut self, net: &Network) {
        for link in net.links() {
            self.assert_cut_costs_no_retry(net, link, &[Direction::ToServer, Direction::ToClient]);
        }
    }

    /// Types until the path log shows a flow that is up on each of `links`. The typing makes the
    /// client probe a flow that is down every second.
    #[track_caller]
    pub fn type_until_links_are_up(&mut self, links: &[Link]) {
        const HEALTH_EVENTS: [&str; 5] = ["up", "suspect", "down", "silent", "removed"];
        wait_until("a flow to be up on each link", || {
            self.assert_echo();
            let mut events = self.events();
            events.retain(|entry| HEALTH_EVENTS.contains(&entry.event.as_str()));
            let latest: HashMap<_, _> = events.iter().map(|entry| (entry.flow, entry)).collect();
            links.iter().all(|link| {
                latest
                    .values()
                    .any(|entry| entry.event == "up" && entry.interface == Some(link.interface()))
            })
        });
    }

    /// Types until the path log names `link` as the primary flow's.
    #[track_caller]
    pub fn type_until_primary_is_on(&mut self, link: &Link) {
        wait_until(&format!("{} to be selected", link.interface()), || {
            self.assert_echo();
            let selected = self
                .events()
                .into_iter()
                .rfind(|entry| entry.event == "selected");
            selected.is_some_and(|entry| entry.interface == Some(link.interface()))
        });
    }

    /// Types five keys at a steady pace, and returns when it began.
    pub fn type_burst(&mut self) -> Instant {
        let start = Instant::now();
        self.typist.type_for(5 * KEY_INTERVAL, KEY_INTERVAL);
        start
    }

    /// Types until a burst of keys travels on `used`, and none of it on `unused`.
    #[track_caller]
    pub fn wait_for_data_on(&mut self, used: &Link, unused: &Link) {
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

    /// The path log so far.
    pub fn events(&self) -> Vec<PathLogEntry> {
        read_path_log(&self.log)
    }

    fn exchange_during(&self, net: &Network, span: Range<Instant>) -> Exchange {
        let sent = |direction| {
            Payloads::during(&span, self.key.data_packets(net, direction, self.launched))
        };
        Exchange {
            to_server: sent(Direction::ToServer),
            to_client: sent(Direction::ToClient),
        }
    }
}

/// How many of the client's data packets have entered `link`, going by their size.
pub fn data_packets(link: &Link, start: Instant) -> usize {
    link.records_since(start)
        .into_iter()
        .filter(PacketRecord::is_client_data)
        .count()
}

/// The UDP packets that have entered `link`, either way.
pub fn datagrams(link: &Link, start: Instant) -> Vec<PacketRecord> {
    link.records_since(start)
        .into_iter()
        .filter(|record| record.udp_ports.is_some())
        .collect()
}
