//! A new host's side of the handshake.

use std::time::Duration;

use log::debug;

use super::Secret;
use super::message::{HistoryProgress, Kind, Message, Nonce, Verdict, is_handshake};
use crate::datagram::addresses::reply_path;
use crate::datagram::cipher::Direction;
use crate::datagram::{Ecn, Key, MAX_DATAGRAM, Path, Port, SessionId, Time, Transmit};

/// A client may not have noticed that its host has gone, so it is sent this many offers unasked,
/// at intervals that double from the first. They span the 6 s after which it starts to ask.
const UNASKED_OFFERS: u32 = 7;
const FIRST_OFFER_INTERVAL: Duration = Duration::from_millis(100);

/// Waits for the client of an earlier host. Drop it once a key that it has granted is in use.
pub struct Granter {
    secret: Secret,
    session: Option<SessionId>,
    /// Renewed at each grant. Otherwise a late copy of a request could bring back a connection that
    /// the client has left, and a late packet on it would then lock the client out.
    nonce: Nonce,
    verdict: Verdict,
    /// The client's nonce and ours in the latest grant.
    granted: Option<(Nonce, Nonce)>,
    reply: Option<(Path, Message)>,
    /// Where the last host heard the client, while offers are still to be sent there.
    last_path: Option<Path>,
    offers_sent: u32,
    next_offer: Time,
}

impl Granter {
    /// `session` is the ID that starts each datagram, if the port is shared.
    pub fn new(
        now: Time,
        secret: Secret,
        session: Option<SessionId>,
        verdict: Verdict,
        last_path: Option<Path>,
    ) -> Self {
        Self {
            secret,
            session,
            nonce: Nonce::generate(),
            verdict,
            granted: None,
            reply: None,
            last_path,
            offers_sent: 0,
            next_offer: now,
        }
    }

    /// The secret that the client is expected to hold.
    pub fn secret(&self) -> &Secret {
        &self.secret
    }

    /// What the client is told.
    pub fn verdict(&self) -> Verdict {
        self.verdict
    }

    /// From now on, tells the client that another has attached.
    pub fn refuse(&mut self) {
        self.verdict = Verdict::TakenOver;
    }

    /// Whether `datagram` is for [`handle_datagram`](Self::handle_datagram).
    pub fn wants(&self, datagram: &[u8]) -> bool {
        is_handshake(datagram, self.session)
    }

    /// Answers a request. Returns a key if it grants one, which replaces any earlier grant.
    pub fn handle_datagram(
        &mut self,
        path: Path,
        datagram: &[u8],
    ) -> Option<(Key, HistoryProgress)> {
        let request = Message::open(datagram, &self.secret, self.session, Direction::ToClient)?;
        let Kind::Request(history) = request.kind else {
            return None;
        };
        let path = reply_path(path);
        let nonces = (request.client_nonce, request.host_nonce);
        let is_repeat = self.granted == Some(nonces);
        if request.host_nonce != self.nonce && !is_repeat {
            // It may be a replay, so it gets only an offer.
            self.reply = Some((path, self.offer()));
            return None;
        }
        self.last_path = None;
        self.reply = Some((
            path,
            Message {
                kind: Kind::Answer(self.verdict),
                ..request
            },
        ));
        if is_repeat || self.verdict == Verdict::TakenOver {
            return None;
        }
        debug!("granting resumption to {}: {:?}", path.remote, self.verdict);
        (self.granted, self.nonce) = (Some(nonces), self.nonce.next());
        Some((self.secret.next_key(nonces.0, nonces.1), history))
    }

    /// Writes the next datagram to send into `out`.
    pub fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        let (path, message) = self.reply.take().or_else(|| self.unasked_offer(now))?;
        let len = message.seal(&self.secret, self.session, out);
        Some(Transmit {
            path,
            port: Port::FIRST,
            ecn: Ecn::Unaware,
            len,
        })
    }

    /// When the next unasked offer is due.
    pub fn next_deadline(&self) -> Option<Time> {
        self.last_path.map(|_| self.next_offer)
    }

    fn unasked_offer(&mut self, now: Time) -> Option<(Path, Message)> {
        let path = self.last_path.filter(|_| self.next_offer <= now)?;
        self.next_offer = now + FIRST_OFFER_INTERVAL * (1 << self.offers_sent);
        self.offers_sent += 1;
        self.last_path
            .take_if(|_| self.offers_sent == UNASKED_OFFERS);
        Some((path, self.offer()))
    }

    fn offer(&self) -> Message {
        Message {
            client_nonce: Nonce::default(),
            host_nonce: self.nonce,
            kind: Kind::Offer,
        }
    }
}
