//! Thousands of the client's own sans-IO sessions on one event loop, each with its own socket.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;
use std::{mem, panic, thread};

use mpmosh::backend::{self, Backend, Choice, Event, Handle, Outgoing, Time, Token, now};
use mpmosh::backend::{MAX_DATAGRAM, interfaces, udp};
use mpmosh::internals::client::Session;
use mpmosh::internals::login::LoginReply;
use mpmosh::internals::terminal::Size;
use mpmosh::multipath::{ClientConfig, Family, Source, Usage};
use mpmosh_testbed::{WAIT_TIMEOUT, millis};

use crate::echo_tracker::EchoTracker;
use crate::server::Server;

/// Sessions start this many at a time, so that none waits long for its client.
const LOGINS_AT_ONCE: usize = 50;

/// An echo still missing this long after the last key is lost.
const ECHO_TIMEOUT: Duration = Duration::from_secs(5);

/// How often the event loop checks whether work on another thread has finished.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// The clients of one server. Make and use it inside that server's network namespace.
pub struct Clients<'a> {
    pub server: &'a Server,
    /// How many datagrams all clients have sent and received.
    pub datagrams: u64,
    backend: Box<dyn Backend>,
    clients: Vec<Client>,
    timers: BTreeSet<(Time, usize)>,
    echoes: Vec<Duration>,
}

struct Client {
    session: Session,
    sockets: Vec<(Family, Handle)>,
    deadline: Option<Time>,
    echo_tracker: EchoTracker,
}

impl<'a> Clients<'a> {
    pub fn new(server: &'a Server) -> Self {
        Self {
            server,
            datagrams: 0,
            backend: backend::open(Choice::Auto).unwrap(),
            clients: Vec::new(),
            timers: BTreeSet::new(),
            echoes: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.clients.len()
    }

    /// Adds sessions that run `script` until there are `total`. Each must print the line `ready`.
    pub fn grow_to(&mut self, total: usize, script: &str) {
        while self.len() < total {
            let (server, first) = (self.server, self.len());
            let count = LOGINS_AT_ONCE.min(total - first);
            for reply in self.run_while(|| server.open(count, script)) {
                self.connect(reply);
            }
            (first..self.len()).for_each(|index| self.wait_for_line(index, "ready"));
        }
    }

    /// Has each of `typists` press `keys` keys, one in every `interval` at a random moment of its
    /// own. Returns the time that each echo took, which is infinite for a lost one, in ms.
    pub fn type_in(&mut self, typists: Range<usize>, keys: u32, interval: Duration) -> Vec<f64> {
        let mut random = fastrand::Rng::with_seed(0);
        let phase = |index| (interval.mul_f64(random.f64()), index);
        let mut phases: Vec<_> = typists.map(phase).collect();
        phases.sort();

        let start = now();
        for round in 0..keys {
            for &(phase, index) in &phases {
                self.run_until(start + interval * round + phase);
                let key = self.clients[index].echo_tracker.press(now());
                self.send(index, &[key]);
            }
        }
        let (typed, limit) = (phases.len() * keys as usize, now() + ECHO_TIMEOUT);
        while self.echoes.len() < typed && now() < limit {
            self.turn(limit);
        }
        let echoes = mem::take(&mut self.echoes).into_iter();
        let mut echoes: Vec<_> = echoes.map(millis).collect();
        echoes.resize(typed, f64::INFINITY);
        echoes
    }

    pub fn send(&mut self, index: usize, keys: &[u8]) {
        self.clients[index].session.send_keys(now(), keys);
        self.flush(index);
    }

    /// Runs until the line above a session's cursor is `text`.
    pub fn wait_for_line(&mut self, index: usize, text: &str) {
        let limit = now() + WAIT_TIMEOUT;
        loop {
            let screen = self.clients[index].session.screen();
            if screen.row_text(screen.cursor().row.saturating_sub(1)) == text {
                return;
            }
            assert!(now() < limit, "no {text:?} on:\n{}", screen.text());
            self.turn(limit);
        }
    }

    pub fn session(&self, index: usize) -> &Session {
        &self.clients[index].session
    }

    /// Runs until `is_done` has held for each client's index, and returns when it first did.
    pub fn time_each(&mut self, mut is_done: impl FnMut(&mut Self, usize) -> bool) -> Vec<Time> {
        let (mut waiting, mut times) = (BTreeSet::from_iter(0..self.len()), Vec::new());
        let limit = now() + WAIT_TIMEOUT;
        while !waiting.is_empty() {
            assert!(now() < limit, "still waiting for sessions {waiting:?}");
            for index in self.turn(limit) {
                if waiting.contains(&index) && is_done(self, index) {
                    waiting.remove(&index);
                    times.push(now());
                }
            }
        }
        times
    }

    pub fn run_for(&mut self, duration: Duration) {
        self.run_until(now() + duration);
    }

    /// Does `work` on another thread, so that the sessions are served all the while.
    pub fn run_while<T: Send>(&mut self, work: impl FnOnce() -> T + Send) -> T {
        thread::scope(|scope| {
            let worker = scope.spawn(work);
            while !worker.is_finished() {
                self.run_for(POLL_INTERVAL);
            }
            worker.join().unwrap_or_else(|e| panic::resume_unwind(e))
        })
    }

    fn connect(&mut self, reply: LoginReply) {
        let (index, ips) = (self.len(), self.server.addresses());
        let servers: Vec<_> = ips.iter().map(|&ip| (ip, reply.port).into()).collect();
        let (config, size) = (ClientConfig::default(), Size::new(80, 24));
        let mut session = Session::new(now(), reply.key, &reply.wire, &servers, config, size);
        let addresses = interfaces::addresses().unwrap().into_iter();
        let sources = addresses.map(|address| Source::new(address, Usage::Preferred));
        session.endpoint().set_sources(now(), sources.collect());

        let sockets = ips.iter().map(|&ip| {
            let socket = udp::bind(SocketAddr::new(ip, 0)).unwrap();
            let handle = self.backend.add_socket(socket, Token(index as u64));
            (Family::of(ip), handle.unwrap())
        });
        self.clients.push(Client {
            session,
            sockets: sockets.collect(),
            deadline: None,
            echo_tracker: EchoTracker::default(),
        });
        self.flush(index);
    }

    fn run_until(&mut self, end: Time) {
        while now() < end {
            self.turn(end);
        }
    }

    /// Returns the clients that had a datagram or a timer.
    fn turn(&mut self, limit: Time) -> Vec<usize> {
        let due = self.timers.first().map_or(limit, |&(due, _)| due);
        self.backend.wait(Some(due.min(limit))).unwrap();

        let mut touched = Vec::new();
        while let Some((Token(index), event)) = self.backend.next_event() {
            let Event::Datagram { path, ecn, payload } = event else {
                panic!("{event:?}");
            };
            let Client {
                session,
                echo_tracker,
                ..
            } = &mut self.clients[index as usize];
            if session.handle_datagram(now(), path, ecn, payload) {
                self.echoes
                    .extend(echo_tracker.echoes(now(), session.screen()));
                session.take_history(true);
            }
            self.datagrams += 1;
            touched.push(index as usize);
        }
        let due = self.timers.range(..=(now(), usize::MAX));
        touched.extend(due.map(|&(_, index)| index));
        touched.iter().for_each(|&index| self.flush(index));
        touched
    }

    fn flush(&mut self, index: usize) {
        let client = &mut self.clients[index];
        let mut buffer = [0; MAX_DATAGRAM];
        while let Some(transmit) = client.session.poll_transmit(now(), &mut buffer) {
            let (path, payload) = (transmit.path, &buffer[..transmit.len]);
            let fits = |(family, _): &&(Family, _)| *family == Family::of(path.remote.ip());
            let &(_, socket) = client.sockets.iter().find(fits).unwrap();
            let datagram = Outgoing::new(path, transmit.ecn, payload, Token(index as u64));
            self.backend.send(socket, datagram);
            self.datagrams += 1;
        }
        assert_eq!(client.session.outcome(now()), None, "session {index} ended");
        if let Some(old) = mem::replace(&mut client.deadline, client.session.next_deadline()) {
            self.timers.remove(&(old, index));
        }
        self.timers.extend(client.deadline.map(|new| (new, index)));
    }
}
