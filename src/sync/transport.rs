//! State sync in both directions over one endpoint of the network layer.

use std::mem;
use std::time::Duration;

use super::farewell::Farewell;
use super::fragment::{Fragmenter, Reassembler};
use super::instruction::Instruction;
use super::intake::Intake;
use super::receiver::{Outcome, Receiver};
use super::sender::Sender;
use super::window::LARGE;
use super::{MAX_ACK_DELAY, Malformed, Pacing, Sink, Source, StateNumber, Urgency};
use crate::multipath::{Conditions, Delivery, Ecn, Endpoint, MAX_DATAGRAM, Path, Rejected};
use crate::multipath::{SendError, Time, Transmit};

/// The final state is sent this many times, or for this long, before giving up on the peer.
const MAX_CLOSE_TRIES: u32 = 16;
const MAX_CLOSE_TIME: Duration = Duration::from_secs(10);

/// How a transport came to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// One end sent its final state, and the other acknowledged it.
    Agreed,
    /// We sent our final state, and no acknowledgement came.
    Unconfirmed,
    /// The key may protect no more data.
    KeyExhausted,
}

/// Why a datagram had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Dropped {
    /// The network layer refused it.
    #[error(transparent)]
    Rejected(#[from] Rejected),
    /// It came from the peer, but makes no sense.
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

/// Mirrors `local` to the peer, and the peer's object into `remote`, over `link`.
pub struct Transport<L: Endpoint + ?Sized, S: Source, R: Sink> {
    /// The network layer.
    pub link: Box<L>,
    /// After changing it, call [`on_change`](Self::on_change).
    pub local: S,
    /// It sees each diff that arrives.
    pub remote: R,
    sender: Sender<S>,
    receiver: Receiver<R>,
    fragmenter: Fragmenter,
    reassembler: Reassembler,
    intake: Intake,
    close_deadline: Option<Time>,
    max_close_tries: u32,
    key_exhausted: bool,
}

impl<L: Endpoint + ?Sized, S: Source, R: Sink> Transport<L, S, R> {
    /// A transport with both objects in state 0.
    pub fn new(now: Time, link: Box<L>, local: S, remote: R, pacing: Pacing) -> Self {
        Self {
            sender: Sender::new(now, &local, pacing),
            receiver: Receiver::new(&remote),
            link,
            local,
            remote,
            fragmenter: Fragmenter::default(),
            reassembler: Reassembler::default(),
            intake: Intake::default(),
            close_deadline: None,
            max_close_tries: MAX_CLOSE_TRIES,
            key_exhausted: false,
        }
    }

    /// Takes a datagram from the network. Returns whether it gave a newer remote state.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        path: Path,
        ecn: Ecn,
        datagram: &mut [u8],
    ) -> Result<bool, Dropped> {
        let Some(fragment) = self.link.handle_datagram(now, path, ecn, datagram)? else {
            return Ok(false);
        };
        let Some(message) = self.reassembler.add(now, fragment)? else {
            return Ok(false);
        };
        let instruction = match R::IS_RATIONED {
            true => self.intake.decode(now, &message)?,
            false => Instruction::decode(&message)?,
        };
        let link = self.link.conditions();
        if let Some(link) = &link {
            self.sender
                .on_ack(now, &mut self.local, instruction.ack, link);
        }

        let outcome = self.receiver.apply(now, &mut self.remote, &instruction)?;
        let keeps_alive = link.is_some_and(|link| link.keeps_alive);
        // A stock client takes an unanswered retry for a dead path, and nobody answers an ack.
        let again = if keeps_alive {
            Delivery::Retry
        } else {
            Delivery::Unanswered
        };
        match outcome {
            _ if self.peer_has_closed() => self.sender.schedule_ack(now, again),
            _ if instruction.new == instruction.old => {}
            Outcome::Duplicate => self.sender.schedule_ack(now, again),
            // Where heartbeats are needed they make empty states, which the next heartbeat answers.
            Outcome::Newest if instruction.diff.is_empty() && !keeps_alive => {}
            Outcome::Newest => {
                let delay = if message.len() > LARGE {
                    Duration::ZERO
                } else {
                    MAX_ACK_DELAY
                };
                self.sender.schedule_ack(now + delay, Delivery::Unanswered);
            }
            Outcome::Ignored => {}
        }
        Ok(outcome == Outcome::Newest)
    }

    /// Notes that `local` may have changed.
    pub fn on_change(&mut self, now: Time, urgency: Urgency) {
        self.sender.on_change(now, urgency);
    }

    /// Keeps changes back while `local` is half updated, but not past `until`. `None` releases.
    pub fn hold(&mut self, until: Option<Time>) {
        self.sender
            .hold(until.filter(|_| self.close_deadline.is_none()));
    }

    /// Sends `local` as it is now for the final state.
    pub fn close(&mut self, now: Time) {
        if self.close_deadline.is_none() {
            self.close_deadline = Some(now + MAX_CLOSE_TIME);
            self.sender.close(now);
        }
    }

    /// Has closing use all of its time: on a short path, its tries are over in a brief outage.
    pub fn insist(&mut self) {
        self.max_close_tries = u32::MAX;
    }

    /// Starts again from state 0 with another peer, and returns what takes leave of the old one.
    ///
    /// The old peer's final state is `local` as it is now. `renew` then readies it for the new one.
    pub fn replace_peer(
        &mut self,
        now: Time,
        link: Box<L>,
        remote: R,
        renew: impl FnOnce(&mut S),
    ) -> Farewell<L> {
        let last_word = self
            .sender
            .last_word(now, &mut self.local, self.receiver.newest().0);
        renew(&mut self.local);
        self.sender = Sender::new(now, &self.local, self.sender.pacing);
        self.receiver = Receiver::new(&remote);
        self.remote = remote;
        self.reassembler = Reassembler::default();
        self.intake = Intake::default();
        let (old, fragmenter) = (
            mem::replace(&mut self.link, link),
            mem::take(&mut self.fragmenter),
        );
        Farewell::new(now, old, fragmenter, last_word)
    }

    /// Runs the timers that are due, and writes the next datagram to send into `out`.
    pub fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        if let Some(link) = self.link.conditions() {
            self.feed_link(now, &link);
        }
        self.link.poll_transmit(now, out)
    }

    /// When [`poll_transmit`](Self::poll_transmit) or [`ending`](Self::ending) next has news.
    pub fn next_deadline(&self) -> Option<Time> {
        let due = self.link.conditions().and_then(|link| {
            self.fragmenter
                .next_due()
                .or_else(|| self.sender.next_deadline(&link))
        });
        [due, self.link.next_deadline(), self.close_deadline]
            .into_iter()
            .flatten()
            .min()
    }

    /// How the transport ended, if it has. Transmit once more after that, for the last word.
    pub fn ending(&self, now: Time) -> Option<Ending> {
        let gave_up = |deadline| now >= deadline || self.sender.retries() >= self.max_close_tries;
        if self.key_exhausted {
            Some(Ending::KeyExhausted)
        } else if self.acked() == StateNumber::FINAL || self.peer_has_closed() {
            Some(Ending::Agreed)
        } else {
            self.close_deadline
                .is_some_and(gave_up)
                .then_some(Ending::Unconfirmed)
        }
    }

    /// The newest state that the peer has sent.
    pub fn remote_state(&self) -> (StateNumber, &R::Snapshot) {
        self.receiver.newest()
    }

    /// The newest state of ours that the peer has acknowledged.
    pub fn acked(&self) -> StateNumber {
        self.sender.acked()
    }

    /// The number that the next state of ours will have.
    pub fn next_number(&self) -> StateNumber {
        self.sender.last_number().next()
    }

    /// When the oldest data that the peer has yet to acknowledge was first sent.
    pub fn unacked_since(&self) -> Option<Time> {
        self.sender.unacked_since()
    }

    fn peer_has_closed(&self) -> bool {
        self.receiver.newest().0 == StateNumber::FINAL
    }

    fn feed_link(&mut self, now: Time, link: &Conditions) {
        if let Some(due) = self
            .fragmenter
            .next_due()
            .filter(|_| !self.peer_has_closed())
        {
            if due <= now {
                self.sender.restart_timer(now);
            }
        } else if let Some((message, delivery)) =
            self.sender
                .poll(now, &mut self.local, self.receiver.newest().0, link)
        {
            self.fragmenter
                .start(message, link.max_payload, delivery, self.sender.retries());
        }
        while let Some((fragment, delivery)) = self.fragmenter.poll(now) {
            // Any other refusal is as good as a loss, which a retry mends.
            let result = self.link.send(now, &fragment, delivery);
            self.key_exhausted |= result == Err(SendError::KeyExhausted);
        }
    }
}
