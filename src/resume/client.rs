//! The client's side of the handshake.

use std::time::Duration;

use log::debug;

use super::Secret;
use super::message::{HistoryProgress, Kind, Message, Nonce, Verdict, is_handshake};
use crate::datagram::cipher::Direction;
use crate::datagram::{Ecn, Key, MAX_DATAGRAM, Path, Port, SessionId, Time, Transmit};

/// The client starts to ask after this much silence: longer than an idle connection's pauses.
const SILENCE: Duration = Duration::from_secs(6);

/// How often it asks then.
const REQUEST_INTERVAL: Duration = Duration::from_secs(1);

/// A host that has been heard for this long has surely passed the new secret to the keeper.
const OLD_SECRET_LIFETIME: Duration = Duration::from_secs(2);

/// Looks for a new host whenever the present one is silent.
pub struct Requester {
    secret: Secret,
    /// The secret of the last handshake. If its host crashes at once, the keeper still has this
    /// one.
    old_secret: Option<Secret>,
    session: Option<SessionId>,
    /// Renewed after each handshake, so that no grant is accepted twice.
    nonce: Nonce,
    /// What the requests with that nonce have said.
    history: HistoryProgress,
    /// From the latest offer.
    host_nonce: Nonce,
    /// The host nonce of the last handshake.
    granted_by: Option<Nonce>,
    /// When this connection's host was first heard.
    first_heard: Option<Time>,
    /// The way by which a host was last heard.
    last_path: Option<Path>,
    next_request: Time,
    rounds: usize,
    /// Requests that are due, each with the secret to seal it with.
    queue: Vec<(Path, Which)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Which {
    Current,
    Old,
}

impl Requester {
    /// For the connection that starts with `key`. `session` is the ID that starts each datagram.
    pub fn new(now: Time, key: &Key, session: Option<SessionId>) -> Self {
        Self {
            secret: Secret::of(key),
            old_secret: None,
            session,
            nonce: Nonce::generate(),
            history: HistoryProgress::default(),
            host_nonce: Nonce::default(),
            granted_by: None,
            first_heard: None,
            last_path: None,
            next_request: now + SILENCE,
            rounds: 0,
            queue: Vec::new(),
        }
    }

    /// Call this when the present connection's host is heard, unless it has said that it is
    /// stopping. `primary` is the path that data takes.
    pub fn on_heard(&mut self, now: Time, primary: Option<Path>) {
        self.next_request = now + SILENCE;
        self.last_path = primary.or(self.last_path);
        if now - *self.first_heard.get_or_insert(now) >= OLD_SECRET_LIFETIME {
            self.old_secret = None;
        }
    }

    /// Starts to ask without waiting for a long silence.
    pub fn expect_new_host(&mut self, now: Time) {
        self.next_request = self.next_request.min(now + REQUEST_INTERVAL);
    }

    /// Whether `datagram` is for [`handle_datagram`](Self::handle_datagram).
    pub fn wants(&self, datagram: &[u8]) -> bool {
        is_handshake(datagram, self.session)
    }

    /// Takes an offer or an answer. For an answer to the present request, returns it with the new
    /// connection's key. `flow` is our flow that the datagram came by, if any.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        flow: Option<Path>,
        history: HistoryProgress,
        datagram: &[u8],
    ) -> Option<(Verdict, Key)> {
        let (which, message) = [Which::Current, Which::Old].into_iter().find_map(|which| {
            let message = Message::open(
                datagram,
                self.secret(which)?,
                self.session,
                Direction::ToServer,
            );
            Some((which, message?))
        })?;
        match message.kind {
            // A late packet from the last host may have outdated the request. The next is then new.
            Kind::Answer(verdict)
                if message.client_nonce == self.nonce && history == self.history =>
            {
                debug!("a new host has answered: {verdict:?}");
                let key = self.secret(which)?.next_key(self.nonce, message.host_nonce);
                let replaced = std::mem::replace(&mut self.secret, Secret::of(&key));
                if which == Which::Current {
                    self.old_secret = Some(replaced);
                }
                (self.nonce, self.host_nonce) = (Nonce::generate(), Nonce::default());
                (self.first_heard, self.next_request) = (None, now + REQUEST_INTERVAL);
                self.queue.clear();
                let last_host = self.granted_by.replace(message.host_nonce);
                let is_repeat = last_host.is_some_and(|it| it.is_same_host(message.host_nonce));
                Some(match verdict {
                    // We have dealt with that crash, and this host has taken no input since.
                    Verdict::Crashed { .. } if is_repeat => {
                        (Verdict::Intact { input_position: 0 }, key)
                    }
                    _ => (verdict, key),
                })
            }
            // An offer may be a replay, so the present connection goes on.
            Kind::Offer if self.granted_by != Some(message.host_nonce) => {
                self.host_nonce = message.host_nonce;
                self.queue = Vec::from_iter(flow.or(self.last_path).map(|path| (path, which)));
                self.expect_new_host(now);
                None
            }
            Kind::Offer | Kind::Answer(_) | Kind::Request(_) => None,
        }
    }

    /// When the next round of requests is due.
    pub fn next_deadline(&self) -> Time {
        self.next_request
    }

    /// Queues a round of requests: on the path that last worked, and on one of `flows` in turn.
    /// Call it when [`next_deadline`](Self::next_deadline) has come.
    pub fn start_round(&mut self, now: Time, flows: &[Path]) {
        self.next_request = now + REQUEST_INTERVAL;
        self.rounds += 1;
        let last = self.last_path.filter(|path| flows.contains(path));
        let others = Vec::from_iter(flows.iter().filter(|&&path| Some(path) != last));
        let other = others
            .get(self.rounds % others.len().max(1))
            .map(|&&path| path);
        let secrets = [Which::Current, Which::Old]
            .into_iter()
            .filter(|&which| self.secret(which).is_some());
        let on_both = |which| last.into_iter().chain(other).map(move |path| (path, which));
        self.queue = secrets.flat_map(on_both).collect();
    }

    /// Writes the next request into `out`, to leave from `port`.
    pub fn poll_transmit(
        &mut self,
        port: Port,
        history: impl FnOnce() -> HistoryProgress,
        out: &mut [u8; MAX_DATAGRAM],
    ) -> Option<Transmit> {
        let (path, which) = self.queue.pop()?;
        let history = history();
        if std::mem::replace(&mut self.history, history) != history {
            self.nonce = Nonce::generate();
        }
        let request = Message {
            client_nonce: self.nonce,
            host_nonce: self.host_nonce,
            kind: Kind::Request(history),
        };
        let len = request.seal(
            self.secret(which).unwrap_or(&self.secret),
            self.session,
            out,
        );
        Some(Transmit {
            path,
            port,
            ecn: Ecn::Unaware,
            len,
        })
    }

    fn secret(&self, which: Which) -> Option<&Secret> {
        match which {
            Which::Current => Some(&self.secret),
            Which::Old => self.old_secret.as_ref(),
        }
    }
}
