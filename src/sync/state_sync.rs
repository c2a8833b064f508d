//! State sync in both directions: a sender and a receiver, and the acknowledgements between them.

use std::time::Duration;

use log::{debug, trace};

use super::fragment::{Fragmenter, Reassembler};
use super::instruction::Instruction;
use super::rate_limit::RateLimiter;
use super::receiver::{Applied, Receiver};
use super::sender::Sender;
use super::window::LARGE_MESSAGE;
use super::{Config, FinalState, LocalObject, MAX_ACK_DELAY, Malformed, RemoteObject};
use super::{StateNumber, Urgency};
use crate::connection::Connection;
use crate::datagram::{Conditions, Delivery, Endpoint, Time};

/// See [`CloseRetries::Limited`].
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_CLOSE_RETRIES: u32 = 16;

/// How long to go on repeating the final state to a peer that does not acknowledge it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseRetries {
    /// At most 16 times, and for at most 10 seconds.
    Limited,
    /// Whenever the peer is heard, until the caller gives up.
    Unlimited,
}

/// How state sync closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseOutcome {
    /// One end sent its final state, and the other received it.
    Confirmed,
    /// We sent our final state, and no acknowledgement came.
    Unconfirmed,
}

/// Mirrors an `L` to the peer, and the peer's object into an `R`.
///
/// Pass the same two objects and the same connection to every call.
pub struct StateSync<L: LocalObject, R: RemoteObject> {
    sender: Sender<L>,
    receiver: Receiver<R>,
    fragmenter: Fragmenter,
    reassembler: Reassembler,
    rate_limiter: Option<RateLimiter>,
    /// When [`close`](Self::close) was called, and with what.
    closing: Option<(Time, CloseRetries)>,
}

impl<L: LocalObject, R: RemoteObject> StateSync<L, R> {
    /// Starts with both objects in state 0.
    pub fn new(now: Time, local: &L, remote: &R, config: Config) -> Self {
        Self {
            sender: Sender::new(now, local, config),
            receiver: Receiver::new(remote),
            fragmenter: Fragmenter::default(),
            reassembler: Reassembler::default(),
            rate_limiter: config.is_rate_limited.then(RateLimiter::default),
            closing: None,
        }
    }

    /// Takes a payload from the connection. Returns whether it gave a newer remote state.
    pub fn handle_payload(
        &mut self,
        now: Time,
        payload: &[u8],
        conditions: Option<Conditions>,
        local: &mut L,
        remote: &mut R,
    ) -> Result<bool, Malformed> {
        let Some(message) = self.reassembler.add(now, payload)? else {
            return Ok(false);
        };
        let instruction = match &mut self.rate_limiter {
            Some(limiter) => limiter.decode(now, &message)?,
            None => Instruction::decode(&message)?,
        };
        if let Some(conditions) = &conditions {
            self.sender.on_ack(now, local, instruction.ack, conditions);
        }
        let applied = self.receiver.apply(now, remote, &instruction)?;
        trace!("received {instruction}: {applied:?}");

        let needs_heartbeats = !conditions.is_some_and(|conditions| conditions.keeps_alive);
        // A peer that has only acknowledgements to judge the path by would take a retry that drew
        // no answer for a dead path, and nothing answers an acknowledgement.
        let repeated_ack = match needs_heartbeats {
            true => Delivery::Unanswered,
            false => Delivery::Retry,
        };
        match applied {
            _ if self.peer_has_closed() => self.sender.schedule_ack(now, repeated_ack),
            _ if instruction.new == instruction.old => {}
            Applied::Duplicate => self.sender.schedule_ack(now, repeated_ack),
            // An empty state is a heartbeat, which our own next heartbeat acknowledges.
            Applied::Newest if instruction.diff.is_empty() && needs_heartbeats => {}
            Applied::Newest => {
                let delay = match message.len() > LARGE_MESSAGE {
                    true => Duration::ZERO,
                    false => MAX_ACK_DELAY,
                };
                self.sender.schedule_ack(now + delay, Delivery::Unanswered);
            }
            Applied::Ignored => {}
        }
        Ok(applied == Applied::Newest)
    }

    /// Call this whenever the local object may have changed.
    pub fn on_change(&mut self, now: Time, urgency: Urgency) {
        self.sender.on_change(now, urgency);
    }

    /// Sends no new state while the local object is half updated, but waits no later than `until`.
    /// `None` ends the wait.
    pub fn hold(&mut self, until: Option<Time>) {
        self.sender.hold(until.filter(|_| self.closing.is_none()));
    }

    /// Makes the local object as it is now the final state.
    pub fn close(&mut self, now: Time, retries: CloseRetries) {
        if self.closing.is_none() {
            debug!("closing state sync");
            self.closing = Some((now, retries));
            self.sender.close(now);
        }
    }

    /// Closes without waiting for the peer. The result can be sent for as long as it is kept.
    pub fn into_final_state(mut self, now: Time, local: &mut L) -> FinalState {
        let ack = self.receiver.newest().0;
        FinalState::new(self.sender.final_message(now, local, ack), self.fragmenter)
    }

    /// Queues on `connection` whatever is due: a state, a retry or an acknowledgement.
    pub fn send_due<E: Endpoint + ?Sized>(
        &mut self,
        now: Time,
        local: &mut L,
        connection: &mut Connection<E>,
    ) {
        let Some(conditions) = connection.conditions() else {
            return;
        };
        let ack = self.receiver.newest().0;
        match self.fragmenter.next_due() {
            // A message is still leaving. Only the acknowledgement of a final state interrupts it.
            Some(due) if !self.peer_has_closed() => {
                if due <= now {
                    self.sender.restart_retry_timer(now);
                }
            }
            _ => {
                if let Some((message, delivery)) = self.sender.poll(now, local, ack, &conditions) {
                    let (max_payload, retries) = (conditions.max_payload, self.sender.retries());
                    self.fragmenter
                        .start(message, max_payload, delivery, retries);
                }
            }
        }
        self.fragmenter.send_due(now, connection);
    }

    /// When [`send_due`](Self::send_due) or [`close_outcome`](Self::close_outcome) next has work to
    /// do.
    pub fn next_deadline(&self, conditions: Option<Conditions>) -> Option<Time> {
        let send = conditions.and_then(|conditions| {
            self.fragmenter
                .next_due()
                .or_else(|| self.sender.next_deadline(&conditions))
        });
        send.into_iter().chain(self.close_deadline()).min()
    }

    /// How state sync closed, if it has. Send once more after that, for the last acknowledgement.
    pub fn close_outcome(&self, now: Time) -> Option<CloseOutcome> {
        if self.acked() == StateNumber::FINAL || self.peer_has_closed() {
            return Some(CloseOutcome::Confirmed);
        }
        let deadline = self.close_deadline()?;
        let is_out_of_retries = self.sender.retries() >= MAX_CLOSE_RETRIES;
        (now >= deadline || is_out_of_retries).then_some(CloseOutcome::Unconfirmed)
    }

    /// The newest state that the peer has sent.
    pub fn remote_state(&self) -> &R::State {
        self.receiver.newest().1
    }

    /// The number of that state.
    pub fn remote_number(&self) -> StateNumber {
        self.receiver.newest().0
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

    fn close_deadline(&self) -> Option<Time> {
        let (since, retries) = self.closing?;
        (retries == CloseRetries::Limited).then(|| since + CLOSE_TIMEOUT)
    }

    fn peer_has_closed(&self) -> bool {
        self.remote_number() == StateNumber::FINAL
    }
}
