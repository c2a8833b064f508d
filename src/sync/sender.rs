//! Decides when to send a state or an acknowledgement, and which state to diff from.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use log::{debug, trace};

use super::instruction::Instruction;
use super::window::{LARGE_MESSAGE, Window};
use super::{Config, LocalObject, MAX_ACK_DELAY, SendContext, StateNumber, Urgency};
use crate::datagram::{Conditions, Delivery, Time};

/// Frames are half a round trip apart, within these bounds.
const MIN_INTERVAL: Duration = Duration::from_millis(20);
const MAX_INTERVAL: Duration = Duration::from_millis(250);

const MAX_RTO: Duration = Duration::from_secs(1);
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(3);

/// Retries stop when the peer has been silent for this long, and resume when it is heard.
const MAX_RETRY_SILENCE: Duration = Duration::from_secs(10);

/// Past this many unacknowledged states, one in the middle is forgotten.
pub const MAX_HELD_STATES: usize = 32;

/// A diff from the acknowledged state survives any earlier loss. So it is preferred to one from the
/// previous state while it is under the first size, and larger by less than the second.
const CHEAP_RESEND_BYTES: usize = 1000;
const CHEAP_RESEND_EXTRA_BYTES: usize = 100;

/// A retry over this many bytes may never arrive whole in one go. It is repeated byte for byte, so
/// that the fragments of several tries add up.
const LONG_RETRY: usize = 4 << 10;

/// Assumed until a large diff has been sent.
const TYPICAL_COMPRESSION_RATIO: usize = 3;

/// A state that the peer may hold, and so may be diffed from.
struct Sent<T> {
    number: StateNumber,
    state: T,
    time: Time,
    /// The size of the message that carried it, or 0 for a heartbeat.
    bytes: usize,
}

pub(super) struct Sender<L: LocalObject> {
    config: Config,
    created: Time,
    /// Never empty. The peer has acknowledged the first.
    sent: VecDeque<Sent<L::State>>,
    window: Window,
    /// See [`SendContext::compression_ratio`].
    compression_ratio: usize,
    /// When the local object first changed since the last state, and the most pressing change.
    change: Option<(Time, Urgency)>,
    /// See [`hold`](Self::hold).
    held_until: Option<Time>,
    /// When a message last carried a diff.
    last_data: Option<Time>,
    /// Retries since an acknowledgement last covered anything new.
    retries: u32,
    /// The state that a long retry leads to, and its message.
    long_retry: Option<(StateNumber, Arc<[u8]>)>,
    /// When the latest retry, or the latest message of several bursts, finished leaving.
    retry_timer_start: Time,
    /// When an acknowledgement is due, and how to send it if no data takes it along.
    ack: Option<(Time, Delivery)>,
    next_heartbeat: Time,
    is_closing: bool,
}

impl<L: LocalObject> Sender<L> {
    pub(super) fn new(now: Time, local: &L, config: Config) -> Self {
        let initial = Sent {
            number: StateNumber::default(),
            state: local.initial_state(),
            time: now,
            bytes: 0,
        };
        Self {
            config,
            created: now,
            sent: VecDeque::from([initial]),
            window: Window::default(),
            compression_ratio: TYPICAL_COMPRESSION_RATIO,
            change: None,
            held_until: None,
            last_data: None,
            retries: 0,
            long_retry: None,
            retry_timer_start: now,
            ack: None,
            next_heartbeat: now,
            is_closing: false,
        }
    }

    pub(super) fn acked(&self) -> StateNumber {
        self.sent[0].number
    }

    pub(super) fn last_number(&self) -> StateNumber {
        self.last().number
    }

    pub(super) fn retries(&self) -> u32 {
        self.retries
    }

    /// When the oldest data that the peer has yet to acknowledge was first sent.
    pub(super) fn unacked_since(&self) -> Option<Time> {
        Some(self.unacked().next()?.time)
    }

    pub(super) fn on_change(&mut self, now: Time, urgency: Urgency) {
        let (_, most) = self.change.get_or_insert((now, urgency));
        *most = urgency.min(*most);
    }

    /// Keeps the local object's changes back until `until`, or an earlier hold's end. `None`
    /// releases.
    pub(super) fn hold(&mut self, until: Option<Time>) {
        self.held_until = until.and(self.held_until.or(until));
    }

    /// Makes the next state the final one.
    pub(super) fn close(&mut self, now: Time) {
        self.is_closing = true;
        self.retries = 0;
        self.held_until = None;
        self.on_change(now, Urgency::Immediate);
    }

    pub(super) fn schedule_ack(&mut self, due: Time, delivery: Delivery) {
        if self.ack.is_none_or(|(earlier, _)| due <= earlier) {
            self.ack = Some((due, delivery));
        }
    }

    /// Call this while a message is still leaving, since its acknowledgement cannot be late yet.
    pub(super) fn restart_retry_timer(&mut self, now: Time) {
        self.retry_timer_start = now;
    }

    pub(super) fn on_ack(
        &mut self,
        now: Time,
        local: &mut L,
        ack: StateNumber,
        conditions: &Conditions,
    ) {
        // Even if we have forgotten the state that the peer holds, that retry has no news for it.
        self.long_retry.take_if(|(number, _)| *number <= ack);
        let Some(index @ 1..) = self.sent.iter().position(|sent| sent.number == ack) else {
            return;
        };
        let in_flight = self.in_flight();
        self.sent.drain(..index);
        let Sent {
            time,
            bytes,
            ref state,
            ..
        } = self.sent[0];
        local.on_ack(state);
        self.long_retry = None;
        if self.retries > 0 {
            debug!("state {ack} acknowledged after retry {}", self.retries);
            self.retries = 0;
        }

        self.window
            .record_transfer(bytes, (now - time).saturating_sub(conditions.srtt));
        if conditions.congested {
            self.window.shrink("the path is congested");
        } else {
            self.window.grow(in_flight - self.in_flight(), in_flight);
        }
        self.schedule_rest(now, local);
    }

    pub(super) fn next_deadline(&self, conditions: &Conditions) -> Option<Time> {
        let due = [
            self.state_due(conditions),
            self.retry_due(conditions),
            self.ack_due(conditions),
        ];
        let due = due.into_iter().flatten().min()?;
        (due < self.last_heard(conditions) + self.config.max_silence).then_some(due)
    }

    /// The encoded instruction that is due, if one is. `ack` is the newest state received.
    pub(super) fn poll(
        &mut self,
        now: Time,
        local: &mut L,
        ack: StateNumber,
        conditions: &Conditions,
    ) -> Option<(Arc<[u8]>, Delivery)> {
        if self.next_deadline(conditions)? > now {
            return None;
        }
        let is_due = |due: Option<Time>| due.is_some_and(|due| due <= now);
        let is_retry = is_due(self.overdue_at(conditions));
        if is_retry && let Some(message) = self.begin_retry(now) {
            return Some((message, Delivery::Retry));
        }
        // A message that must leave anyway takes the latest state along, if the link has room.
        let may_advance = is_due(self.state_due(conditions))
            || self.held_until.is_none() && (is_retry || self.window.is_open(self.in_flight()));
        let urgency = if may_advance {
            self.advance(now, local)
        } else {
            None
        };

        let delivery = match (urgency, self.ack) {
            _ if is_retry => Delivery::Retry,
            (Some(Urgency::Paced), _) => Delivery::Normal,
            (Some(_), _) => Delivery::Urgent,
            (None, _) if !is_due(self.ack_due(conditions)) => return None,
            (None, ack) => ack.map_or(Delivery::Unanswered, |(_, delivery)| delivery),
        };
        let carries_data = is_retry || urgency.is_some();
        if !carries_data && !conditions.keeps_alive && !self.is_closing {
            // A heartbeat is a state of its own: only a new number counts as a sign of life.
            self.push(now, local, self.last().state.clone());
        }

        let (old, new, diff) = match (is_retry, urgency) {
            (true, _) => self.diff_from(local, 0),
            (false, None) if conditions.keeps_alive || self.is_closing => {
                (self.acked(), self.acked(), Vec::new())
            }
            (false, _) => self.cheapest_diff(local),
        };
        let diff_len = diff.len();
        let instruction = Instruction {
            old,
            new,
            ack,
            throwaway: self.acked(),
            diff,
        };
        trace!("sending {instruction}: {delivery:?}");
        let message = Arc::<[u8]>::from(instruction.encode());
        if is_retry && message.len() > LONG_RETRY {
            self.long_retry = Some((new, Arc::clone(&message)));
        }
        if carries_data {
            if diff_len > LARGE_MESSAGE {
                self.compression_ratio = (diff_len / message.len()).max(1);
            }
            self.last_data = Some(now);
            self.sent.back_mut()?.bytes = message.len();
        }
        self.ack = None;
        self.next_heartbeat = now + HEARTBEAT_INTERVAL;
        Some((message, delivery))
    }

    /// The encoded instruction that makes the local object as it is now the final state.
    pub(super) fn final_message(&mut self, now: Time, local: &mut L, ack: StateNumber) -> Vec<u8> {
        self.close(now);
        self.advance(now, local);
        let (old, new, diff) = self.diff_from(local, 0);
        Instruction {
            old,
            new,
            ack,
            throwaway: old,
            diff,
        }
        .encode()
    }

    /// Counts a retry. Returns the message to repeat, if there is no need to make one.
    fn begin_retry(&mut self, now: Time) -> Option<Arc<[u8]>> {
        self.retries = self.retries.saturating_add(1);
        self.retry_timer_start = now;
        debug!(
            "retry {}: {} bytes after state {} unacknowledged for {} ms",
            self.retries,
            self.in_flight(),
            self.acked(),
            (now - self.unacked_since().unwrap_or(now)).as_millis(),
        );
        self.window.shrink("a retry");
        let (number, message) = self.long_retry.as_ref()?;
        self.sent
            .iter()
            .any(|sent| sent.number == *number)
            .then(|| Arc::clone(message))
    }

    /// Takes a new state from the local object if it has one, and says how urgent that is.
    fn advance(&mut self, now: Time, local: &mut L) -> Option<Urgency> {
        let (_, urgency) = self.change.take()?;
        self.held_until = None;
        let context = SendContext {
            now,
            urgency,
            is_final: self.is_closing,
            time_per_byte: self.window.time_per_byte(),
            compression_ratio: self.compression_ratio,
        };
        let last = self.last();
        if last.number == StateNumber::FINAL {
            return None;
        }
        let unchanged = || self.is_closing.then(|| last.state.clone());
        let state = local.next_state(&last.state, &context).or_else(unchanged);
        let pushed = state.map(|state| self.push(now, local, state));
        self.schedule_rest(now, local);
        pushed.and(Some(urgency))
    }

    /// Schedules another state if the last one left something out.
    fn schedule_rest(&mut self, now: Time, local: &L) {
        if local.has_more(&self.last().state) {
            self.on_change(now, Urgency::Paced);
        }
    }

    fn push(&mut self, now: Time, local: &L, state: L::State) {
        let number = if self.is_closing {
            StateNumber::FINAL
        } else {
            self.last().number.next()
        };
        let most = local
            .max_held_states()
            .map_or(MAX_HELD_STATES, |most| most.min(MAX_HELD_STATES));
        while self.sent.len() >= most
            && let Some(forgotten) = self.sent.remove(most / 2)
        {
            self.sent[most / 2].bytes += forgotten.bytes;
        }
        self.sent.push_back(Sent {
            number,
            state,
            time: now,
            bytes: 0,
        });
    }

    /// The diff to the new last state from the one before, or from the acknowledged one.
    fn cheapest_diff(&self, local: &L) -> (StateNumber, StateNumber, Vec<u8>) {
        let previous = self.sent.len() - 2;
        let resend = self.diff_from(local, 0);
        if previous == 0 {
            return resend;
        }
        let step = self.diff_from(local, previous);
        let (resend_len, step_len) = (resend.2.len(), step.2.len());
        let cheap = resend_len < CHEAP_RESEND_BYTES.min(step_len + CHEAP_RESEND_EXTRA_BYTES);
        if cheap || resend_len <= step_len {
            resend
        } else {
            step
        }
    }

    fn diff_from(&self, local: &L, index: usize) -> (StateNumber, StateNumber, Vec<u8>) {
        let (base, last) = (&self.sent[index], self.last());
        (
            base.number,
            last.number,
            local.diff(&base.state, &last.state),
        )
    }

    /// When the pending change may leave, or `None` if there is none or the window is full.
    fn state_due(&self, conditions: &Conditions) -> Option<Time> {
        let (changed, urgency) = self.change?;
        let ignores_window =
            urgency == Urgency::Immediate && !conditions.congested || self.is_closing;
        if !ignores_window && !self.window.is_open(self.in_flight()) {
            return None;
        }
        let (delay, interval) = match urgency {
            Urgency::Immediate => (Duration::ZERO, self.config.min_spacing),
            Urgency::Soon => (self.config.coalescing_delay, MIN_INTERVAL),
            Urgency::Paced => (
                self.config.coalescing_delay,
                frame_interval(conditions.srtt),
            ),
        };
        let after_last = self.last_data.map(|last| last + interval);
        Some(changed + delay).max(after_last).max(self.held_until)
    }

    /// When the oldest unacknowledged data counts as lost.
    fn overdue_at(&self, conditions: &Conditions) -> Option<Time> {
        let oldest = self.unacked().next()?;
        let is_large = oldest.bytes > LARGE_MESSAGE;
        let ack_delay = if is_large && conditions.keeps_alive {
            Duration::ZERO
        } else {
            MAX_ACK_DELAY
        };
        let rto = conditions
            .rto
            .min(MAX_RTO.max(conditions.srtt + conditions.srtt / 4));
        // A small retry loads no link, so only the others back off.
        let costly = self.last().bytes > LARGE_MESSAGE || conditions.congested;
        let backoff = if costly { 1 << self.retries.min(3) } else { 1 };
        let timeout = (rto + ack_delay) * backoff + self.window.transfer_time(self.in_flight());
        Some(oldest.time.max(self.retry_timer_start) + timeout)
    }

    fn retry_due(&self, conditions: &Conditions) -> Option<Time> {
        self.overdue_at(conditions)
            .filter(|&due| due < self.last_heard(conditions) + MAX_RETRY_SILENCE)
    }

    fn ack_due(&self, conditions: &Conditions) -> Option<Time> {
        let heartbeat = (!conditions.keeps_alive).then_some(self.next_heartbeat);
        self.ack
            .map(|(due, _)| due)
            .into_iter()
            .chain(heartbeat)
            .min()
    }

    fn last_heard(&self, conditions: &Conditions) -> Time {
        conditions.last_heard.unwrap_or(self.created)
    }

    fn unacked(&self) -> impl Iterator<Item = &Sent<L::State>> {
        self.sent.iter().skip(1).filter(|sent| sent.bytes > 0)
    }

    fn in_flight(&self) -> usize {
        self.unacked().map(|sent| sent.bytes).sum()
    }

    fn last(&self) -> &Sent<L::State> {
        &self.sent[self.sent.len() - 1]
    }
}

/// The time between frames on a link with this round trip.
pub fn frame_interval(srtt: Duration) -> Duration {
    (srtt / 2).clamp(MIN_INTERVAL, MAX_INTERVAL)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A number that goes up with every state, and limits how many states are held.
    struct Counter(usize);

    impl LocalObject for Counter {
        type State = u8;

        fn initial_state(&self) -> u8 {
            0
        }

        fn max_held_states(&self) -> Option<usize> {
            Some(self.0)
        }

        fn next_state(&mut self, last: &u8, _: &SendContext) -> Option<u8> {
            Some(last + 1)
        }

        fn diff(&self, _: &u8, to: &u8) -> Vec<u8> {
            vec![*to]
        }
    }

    #[test]
    fn unacknowledged_states_are_bounded_and_the_ends_are_kept() {
        let mut sender = Sender::new(Time::ZERO, &Counter(0), Config::SERVER);
        for (allowed, held, newest) in [(1000, MAX_HELD_STATES, 100), (4, 4, 200)] {
            for _ in 0..100 {
                sender.on_change(Time::ZERO, Urgency::Immediate);
                sender.advance(Time::ZERO, &mut Counter(allowed));
            }
            let ends = (sender.sent[0].state, sender.last().state);
            assert_eq!((sender.sent.len(), ends), (held, (0, newest)));
        }
    }
}
