//! Resumption: a live client session, and a server session that moves from host to host.

use std::collections::BTreeSet;
use std::time::Duration;

use mpmosh::internals::control::{List, Open, Order, Report};
use mpmosh::internals::login::{Offer, Wire};
use mpmosh::internals::server::{Action, Location};
use mpmosh::internals::snapshot::{self, Restored};
use mpmosh::internals::terminal::Size;
use mpmosh::internals::{client, server};
use mpmosh::multipath::*;

use super::handshake::{self, LEN_AFTER_MARKER, MARKER, Nonces};
use super::network::{CLIENT, Datagram, SERVER, drain, sources};
use super::requests::alter;
use super::script::Script;

const ID: SessionId = SessionId(7);

/// An end that is still due after this many polls at one instant is taken to busy-loop.
const MAX_POLLS: usize = 20;

/// Lets pass each wait of a login or a handshake, when taken [`SETTLING_STEPS`] times.
const SETTLING_STEP: Duration = Duration::from_millis(300);
const SETTLING_STEPS: usize = 3;

/// Sends both ends junk, replays, and any plaintext sealed with the resumption secret.
pub fn handshake(input: &[u8]) {
    let mut script = Script(input);
    let mut pair = Pair::log_in(&mut script);
    pair.replace_host(script.byte().is_multiple_of(2), |_, _| ());
    if script.0.is_empty() {
        pair.settle();
        assert_eq!(pair.answered.len(), 1, "an undisturbed client resumes");
    }
    while let Some(step) = script.step(16) {
        match step {
            15 => pair.replace_host(script.byte().is_multiple_of(2), |_, _| ()),
            _ => pair.step(step, &mut script),
        }
    }
    pair.settle();
}

/// Opens the session again from any request, snapshot and handover, and goes on using it.
pub fn reopen(input: &[u8]) {
    let mut script = Script(input);
    let mut pair = Pair::log_in(&mut script);
    while let Some(step) = script.step(20) {
        if step < 15 {
            pair.step(step, &mut script);
            continue;
        }
        pair.replace_host(step > 15, |request, earlier| {
            alter(request, &mut script);
            *earlier = alter_snapshot(earlier.take(), &mut script);
        });
        if script.byte() < 192 {
            pair.settle();
        }
    }
    pair.settle();
}

fn alter_snapshot(earlier: Option<Restored>, script: &mut Script) -> Option<Restored> {
    let Restored { emulator, handover } = match script.byte() % 8 {
        0 => return earlier,
        1 => snapshot::unpack(script.bytes())?,
        _ => earlier?,
    };
    let mut handover = handover.unwrap_or_default();
    for _ in 0..script.byte() % 4 {
        match script.byte() % 5 {
            0 => handover.input_position = None,
            1 => handover.input_position = Some(script.number()),
            2 => handover.queued_input = script.bytes().into(),
            3 => handover.history_start = script.number(),
            _ => handover.history_erased = script.number(),
        }
    }
    snapshot::unpack(&snapshot::pack(&emulator, Some(handover)))
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Client,
    Server,
}

struct Pair {
    now: Time,
    client: client::Session,
    /// `None` once the host has finished with the session.
    server: Option<server::Session>,
    location: Location,
    /// The session ID that starts each datagram. Empty if the session has none.
    prefix: Vec<u8>,
    /// What the keeper would hold for the next host.
    request: Open,
    snapshot: Vec<u8>,
    /// The secret that the present host was given.
    secret: Key,
    /// The latest nonces that either end has sent under that secret.
    nonces: Nonces,
    /// Every datagram that has been sent, with the side that it was for.
    recording: Vec<(Side, Datagram)>,
    /// Every secret that a host has had. Each stands for the key that it was derived from.
    host_secrets: BTreeSet<String>,
    /// The client nonce of every answer that the client has accepted.
    answered: BTreeSet<[u8; 16]>,
}

impl Pair {
    /// A session with all that a launcher offers, whose client has connected.
    fn log_in(script: &mut Script) -> Self {
        let location = Location {
            is_port_shared: script.byte().is_multiple_of(2),
            ..Location::default()
        };
        let request = Open {
            offer: Offer::default().to_string(),
            keeper_reopens: true,
            ..Open::default()
        };
        let (now, config) = (Time::ZERO, ClientConfig::default());
        let (mut server, opened) = server::Session::open(now, ID, &request, None, location.clone());
        server.handle_report(now, Report::Ready(()));
        let wire = Wire::Multipath(opened.terms.as_ref().unwrap().parse().unwrap());
        let key: Key = opened.key.parse().unwrap();
        let secret = key.derive("resumption secret", &[]);
        let mut client = client::Session::new(now, key, &wire, &[SERVER], config, window());
        client.endpoint().set_sources(now, sources(1));
        let mut pair = Self {
            now,
            client,
            server: Some(server),
            location,
            prefix: Vec::from_iter(wire.session_id().iter().flat_map(|id| id.0.to_be_bytes())),
            request,
            snapshot: Vec::new(),
            secret,
            nonces: Nonces::default(),
            recording: Vec::new(),
            host_secrets: BTreeSet::new(),
            answered: BTreeSet::new(),
        };
        pair.settle();
        assert_eq!(pair.keeper_secret(), Some(pair.secret.reveal().as_str()));
        pair
    }

    /// Takes a `step` below 15.
    fn step(&mut self, step: u8, script: &mut Script) {
        let (now, side) = (self.now, script.pick(&[Side::Client, Side::Server]));
        match step {
            0..3 => self.forge(side, script),
            3 => self.send_junk(side, script),
            4 => {
                let age = usize::from(script.byte()) % self.recording.len();
                let (to, datagram) = self.recording[self.recording.len() - 1 - age].clone();
                self.deliver(script.pick(&[to, to, to, side]), datagram);
            }
            5 | 6 => self.exchange(),
            7 => drop(self.transmit(side)),
            8 => self.now += script.delay(),
            9 => self.settle(),
            10 => self.client.send_keys(now, script.bytes()),
            11 => {
                let size = Size::new(script.pick(&[1, 12, 30]), script.pick(&[1, 4, 9]));
                self.client.resize(now, size);
            }
            _ => {
                let Some(server) = self.server.as_mut().filter(|it| it.wants_output()) else {
                    return;
                };
                let output = match step {
                    12 => &b"line\r\n".repeat(script.byte().into()),
                    13 => script.pick(&[&b"\x1b[3J"[..], b"\x1b[?1049h", b"\x1b[?1049l"]),
                    _ => script.bytes(),
                };
                server.handle_output(now, output);
                while !server.emulate_pending(now) {}
            }
        }
    }

    /// Stops or crashes the host, and starts another with what `alter` makes of the keeper's state.
    fn replace_host(
        &mut self,
        is_orderly: bool,
        alter: impl FnOnce(&mut Open, &mut Option<Restored>),
    ) {
        if let Some(server) = self.server.as_mut().filter(|_| is_orderly) {
            server.release(self.now);
            self.exchange();
        }
        let mut earlier = snapshot::unpack(&std::mem::take(&mut self.snapshot))
            .or_else(|| snapshot::unpack(&snapshot::blank(window(), &[])));
        if let Some(secret) = self.keeper_secret().and_then(|text| text.parse().ok()) {
            self.secret = secret;
        }
        alter(&mut self.request, &mut earlier);
        // A secret that `alter` made up has not come from a handshake.
        self.host_secrets
            .extend(self.keeper_secret().map(String::from));

        let (now, location) = (self.now, self.location.clone());
        let (mut server, _) = server::Session::open(now, ID, &self.request, earlier, location);
        server.handle_report(now, Report::Ready(()));
        self.server = Some(server);
    }

    fn keeper_secret(&self) -> Option<&str> {
        Some(&self.request.client.as_ref()?.secret)
    }

    /// Sends any message, mostly with the nonces that the receiver expects.
    fn forge(&mut self, to: Side, script: &mut Script) {
        let nonces = self.nonces.map(|nonce| match script.byte() {
            ..192 => nonce,
            byte => [byte % 4; 16],
        });
        let kind = script.byte() % 6;
        let numbers = [(); 2].map(|()| script.number().to_be_bytes());
        let body = match script.byte() {
            ..240 => [nonces.as_flattened(), &[kind], numbers.as_flattened()].concat(),
            _ => script.bytes().into(),
        };
        let datagram = handshake::seal(&self.secret, &self.prefix, to == Side::Client, body);
        let datagram = (self.path_to(to), datagram);
        self.recording.push((to, datagram.clone()));
        self.deliver(to, datagram);
    }

    /// An unauthenticated datagram must change nothing, and get no reply.
    fn send_junk(&mut self, to: Side, script: &mut Script) {
        let mut junk = script.bytes().to_vec();
        if script.byte() < 192 {
            junk.resize(LEN_AFTER_MARKER, 0);
        }
        let datagram = (
            self.path_to(to),
            [&self.prefix[..], &MARKER, &junk].concat(),
        );
        let state = |pair: &Self| {
            let (client, server) = (&pair.client, pair.server.as_ref());
            let server = server.map(|it| (it.next_deadline(), it.list(pair.now, List::default())));
            (client.next_deadline(), client.resumptions(), server)
        };
        self.transmit(to);
        let before = state(self);
        self.deliver(to, datagram);
        assert!(self.transmit(to).is_empty(), "junk is answered");
        assert_eq!(state(self), before);
    }

    fn path_to(&self, to: Side) -> Path {
        let latest = self.recording.iter().rfind(|(side, _)| *side == to);
        latest.expect("the login has used both directions").1.0
    }

    fn settle(&mut self) {
        for _ in 0..SETTLING_STEPS {
            self.now += SETTLING_STEP;
            self.exchange();
            self.exchange();
        }
    }

    /// One round trip.
    fn exchange(&mut self) {
        for (from, to) in [(Side::Client, Side::Server), (Side::Server, Side::Client)] {
            for datagram in self.transmit(from) {
                self.deliver(to, datagram);
            }
        }
    }

    fn deliver(&mut self, to: Side, (path, mut datagram): Datagram) {
        let now = self.now;
        if to == Side::Server {
            if let Some(server) = &mut self.server {
                server.handle_datagram(now, path, Ecn::Capable, &mut datagram);
            }
            return self.perform_actions();
        }
        if self.client.outcome(now).is_some() {
            return;
        }
        let nonces = handshake::open(&self.secret, &self.prefix, &datagram);
        let before = self.client.resumptions();
        if (self.client).handle_datagram(now, path, Ecn::Capable, &mut datagram) {
            self.client.take_history(true);
        }
        if let Some([nonce, _]) = nonces.filter(|_| self.client.resumptions() != before) {
            assert!(self.answered.insert(nonce), "the client takes a key twice");
        }
    }

    /// Polls one end until its next deadline is in the future.
    fn transmit(&mut self, from: Side) -> Vec<Datagram> {
        let (now, mut datagrams) = (self.now, Vec::new());
        let is_quiet = (0..MAX_POLLS).any(|_| {
            self.perform_actions();
            let deadline = match (from, &mut self.server) {
                (Side::Client, _) if self.client.outcome(now).is_none() => {
                    let client = &mut self.client;
                    datagrams.extend(drain(CLIENT.port(), |out| client.poll_transmit(now, out)));
                    (client.next_deadline()).filter(|_| client.outcome(now).is_none())
                }
                (Side::Server, Some(server)) => {
                    datagrams.extend(drain(SERVER.port(), |out| server.poll_transmit(now, out)));
                    server.next_deadline()
                }
                _ => None,
            };
            deadline.is_none_or(|due| due > now)
        });
        assert!(is_quiet, "the session would spin");
        let (own, to) = match from {
            Side::Client => (0, Side::Server),
            Side::Server => (1, Side::Client),
        };
        for datagram in &datagrams {
            if let Some(nonces) = handshake::open(&self.secret, &self.prefix, &datagram.1) {
                self.nonces[own] = nonces[own];
            }
            self.recording.push((to, datagram.clone()));
        }
        datagrams
    }

    /// Stands in for the host's driver and the keeper.
    fn perform_actions(&mut self) {
        let now = self.now;
        while let Some(server) = &mut self.server
            && let Some(action) = server.poll_action(now)
        {
            match action {
                Action::Order(order) => self.obey(*order),
                Action::StopPty => server.handle_pty_stopped(now, Vec::new()),
                Action::SaveSnapshot(snapshot) => self.snapshot = snapshot,
                Action::CheckKeeper => server.handle_keeper_flushed(now),
                Action::Finished(_) => self.server = None,
                _ => {}
            }
        }
    }

    fn obey(&mut self, order: Order) {
        let Order::Reopen(request) = order else {
            return;
        };
        let secret = request.client.as_ref().map(|client| &client.secret[..]);
        if let Some(new) = secret.filter(|_| secret != self.keeper_secret()) {
            assert!(self.host_secrets.insert(new.into()), "a key is used twice");
        }
        self.request = request;
    }
}

fn window() -> Size {
    Size::new(12, 4)
}
