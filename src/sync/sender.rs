//! Decides when to send a state or an acknowledgement, and which state to diff from.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::instruction::Instruction;
use super::slice::{MAX_SLICE, Slicer};
use super::window::{LARGE, Window};
use super::{MAX_ACK_DELAY, Source, StateNumber, Urgency};
use crate::multipath::{Conditions, Delivery, Time};

/// Frames are half a round trip apart, within these bounds.
const MIN_INTERVAL: Duration = Duration::from_millis(20);
const MAX_INTERVAL: Duration = Duration::from_millis(250);

const MAX_RTO: Duration = Duration::from_secs(1);
const HEARTBEAT: Duration = Duration::from_secs(3);

/// Retries stop when the peer has been silent for this long, and resume when it is heard.
const MAX_RETRY_SILENCE: Duration = Duration::from_secs(10);

/// Past this many unacknowledged states, one in the middle is forgotten.
const MAX_SENT: usize = 32;

/// A diff from the acknowledged state survives any earlier loss, so it is worth a few more bytes.
const CHEAP_RESEND: usize = 1000;
const CHEAP_RESEND_EXTRA: usize = 100;

/// A retry over this size may never arrive whole in one go, so it is repeated byte for byte.
const LONG_RETRY: usize = 4 << 10;

/// How an end times its states.
#[derive(Clone, Copy, Debug)]
pub struct Pacing {
    /// How long a change waits for others to join it.
    gather: Duration,
    /// The least time between states, even for an immediate change.
    spacing: Duration,
    /// The peer's silence after which nothing at all is sent.
    max_silence: Duration,
}

impl Pacing {
    /// Keys leave at once, unless they come faster than fingers move.
    pub const CLIENT: Self = Self {
        gather: Duration::from_millis(1),
        spacing: Duration::from_millis(4),
        max_silence: Duration::MAX,
    };

    /// A client that is gone may have left its address to someone else.
    pub const SERVER: Self = Self {
        gather: Duration::from_millis(8),
        spacing: Duration::ZERO,
        max_silence: Duration::from_secs(40),
    };
}

struct Sent<T> {
    number: StateNumber,
    state: T,
    time: Time,
    /// The size of the message that carried it, or 0 for a heartbeat.
    bytes: usize,
}

pub(super) struct Sender<S: Source> {
    pub(super) pacing: Pacing,
    created: Time,
    /// Never empty. The peer has acknowledged the first.
    sent: VecDeque<Sent<S::Snapshot>>,
    window: Window,
    slicer: Slicer,
    /// When the source first changed since the last state, and the most pressing change.
    change: Option<(Time, Urgency)>,
    held_until: Option<Time>,
    last_data: Option<Time>,
    /// Retries since an acknowledgement last covered anything new.
    retries: u32,
    /// The state that a long retry leads to, and its message.
    long_retry: Option<(StateNumber, Arc<[u8]>)>,
    /// When the latest retry, or the latest message of several bursts, finished leaving.
    timer_restart: Time,
    ack: Option<(Time, Delivery)>,
    next_heartbeat: Time,
    closing: bool,
}

impl<S: Source> Sender<S> {
    pub(super) fn new(now: Time, source: &S, pacing: Pacing) -> Self {
        let initial = Sent {
            number: StateNumber::default(),
            state: source.initial(),
            time: now,
            bytes: 0,
        };
        Self {
            pacing,
            created: now,
            sent: VecDeque::from([initial]),
            window: Window::default(),
            slicer: Slicer::default(),
            change: None,
            held_until: None,
            last_data: None,
            retries: 0,
            long_retry: None,
            timer_restart: now,
            ack: None,
            next_heartbeat: now,
            closing: false,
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

    /// Keeps the source's changes back until `until`, or an earlier hold's end. `None` releases.
    pub(super) fn hold(&mut self, until: Option<Time>) {
        self.held_until = until.and(self.held_until.or(until));
    }

    /// Makes the next state the final one.
    pub(super) fn close(&mut self, now: Time) {
        self.closing = true;
        self.retries = 0;
        self.held_until = None;
        self.on_change(now, Urgency::Immediate);
    }

    pub(super) fn schedule_ack(&mut self, due: Time, delivery: Delivery) {
        if self.ack.is_none_or(|(earlier, _)| due <= earlier) {
            self.ack = Some((due, delivery));
        }
    }

    /// A message is still leaving, so its acknowledgement cannot be late yet.
    pub(super) fn restart_timer(&mut self, now: Time) {
        self.timer_restart = now;
    }

    pub(super) fn on_ack(
        &mut self,
        now: Time,
        source: &mut S,
        ack: StateNumber,
        link: &Conditions,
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
        source.on_ack(state);
        self.long_retry = None;
        self.retries = 0;

        self.window
            .record_transfer(bytes, (now - time).saturating_sub(link.srtt));
        if link.congested {
            self.window.shrink();
        } else {
            self.window.grow(in_flight - self.in_flight(), in_flight);
        }
        self.look_for_more(now, source);
    }

    pub(super) fn next_deadline(&self, link: &Conditions) -> Option<Time> {
        let due = [
            self.state_due(link),
            self.retry_due(link),
            self.ack_due(link),
        ];
        let due = due.into_iter().flatten().min()?;
        (due < self.heard(link) + self.pacing.max_silence).then_some(due)
    }

    /// The encoded instruction that is due, if one is. `ack` is the newest state received.
    pub(super) fn poll(
        &mut self,
        now: Time,
        source: &mut S,
        ack: StateNumber,
        link: &Conditions,
    ) -> Option<(Arc<[u8]>, Delivery)> {
        if self.next_deadline(link)? > now {
            return None;
        }
        let is_due = |due: Option<Time>| due.is_some_and(|due| due <= now);
        let retry = is_due(self.overdue_at(link));
        if retry && let Some(message) = self.begin_retry(now) {
            return Some((message, Delivery::Retry));
        }
        // A message that must leave anyway takes the latest state along, if the link has room.
        let may_advance = is_due(self.state_due(link))
            || self.held_until.is_none() && (retry || self.window.is_open(self.in_flight()));
        let urgency = if may_advance {
            self.advance(now, source)
        } else {
            None
        };

        let delivery = match (urgency, self.ack) {
            _ if retry => Delivery::Retry,
            (Some(Urgency::Paced), _) => Delivery::Normal,
            (Some(_), _) => Delivery::Urgent,
            (None, _) if !is_due(self.ack_due(link)) => return None,
            (None, ack) => ack.map_or(Delivery::Unanswered, |(_, delivery)| delivery),
        };
        let carries_data = retry || urgency.is_some();
        if !carries_data && !link.keeps_alive && !self.closing {
            // Stock Mosh takes only a new number as a sign of life.
            self.push(now, source, self.last().state.clone());
        }

        let (old, new, diff) = match (retry, urgency) {
            (true, _) => self.diff_from(source, 0),
            (false, None) if link.keeps_alive || self.closing => {
                (self.acked(), self.acked(), Vec::new())
            }
            (false, _) => self.cheapest_diff(source),
        };
        let plain = diff.len();
        let message = Instruction {
            old,
            new,
            ack,
            throwaway: self.acked(),
            diff,
        }
        .encode();
        let message = Arc::<[u8]>::from(message);
        if retry && message.len() > LONG_RETRY {
            self.long_retry = Some((new, Arc::clone(&message)));
        }
        if carries_data {
            self.slicer.record(plain, message.len());
            self.last_data = Some(now);
            self.sent.back_mut()?.bytes = message.len();
        }
        self.ack = None;
        self.next_heartbeat = now + HEARTBEAT;
        Some((message, delivery))
    }

    /// The encoded instruction that makes the source as it is now the final state.
    pub(super) fn last_word(&mut self, now: Time, source: &mut S, ack: StateNumber) -> Vec<u8> {
        self.close(now);
        self.advance(now, source);
        let (old, new, diff) = self.diff_from(source, 0);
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
        self.retries += 1;
        self.timer_restart = now;
        self.window.shrink();
        let (number, message) = self.long_retry.as_ref()?;
        self.sent
            .iter()
            .any(|sent| sent.number == *number)
            .then(|| Arc::clone(message))
    }

    /// Takes a new state from the source if it has one, and says how urgent that is.
    fn advance(&mut self, now: Time, source: &mut S) -> Option<Urgency> {
        let (_, urgency) = self.change.take()?;
        self.held_until = None;
        let allowance = self.slicer.allowance(now, urgency, &self.window);
        source.allow(if self.closing { MAX_SLICE } else { allowance });
        let last = self.last();
        if last.number == StateNumber::FINAL {
            return None;
        }
        let unchanged = || self.closing.then(|| last.state.clone());
        let state = source.snapshot(&last.state).or_else(unchanged);
        let pushed = state.map(|state| self.push(now, source, state));
        self.look_for_more(now, source);
        pushed.and(Some(urgency))
    }

    fn look_for_more(&mut self, now: Time, source: &S) {
        if source.has_more(&self.last().state) {
            self.on_change(now, Urgency::Paced);
        }
    }

    fn push(&mut self, now: Time, source: &S, state: S::Snapshot) {
        let number = if self.closing {
            StateNumber::FINAL
        } else {
            self.last().number.next()
        };
        let most = MAX_SENT.min(source.max_snapshots());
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
    fn cheapest_diff(&self, source: &S) -> (StateNumber, StateNumber, Vec<u8>) {
        let previous = self.sent.len() - 2;
        let resend = self.diff_from(source, 0);
        if previous == 0 {
            return resend;
        }
        let step = self.diff_from(source, previous);
        let (resend_len, step_len) = (resend.2.len(), step.2.len());
        let cheap = resend_len < CHEAP_RESEND.min(step_len + CHEAP_RESEND_EXTRA);
        if cheap || resend_len <= step_len {
            resend
        } else {
            step
        }
    }

    fn diff_from(&self, source: &S, index: usize) -> (StateNumber, StateNumber, Vec<u8>) {
        let (base, last) = (&self.sent[index], self.last());
        (
            base.number,
            last.number,
            source.diff(&base.state, &last.state),
        )
    }

    fn state_due(&self, link: &Conditions) -> Option<Time> {
        let (changed, urgency) = self.change?;
        let may_overtake = urgency == Urgency::Immediate && !link.congested || self.closing;
        if !may_overtake && !self.window.is_open(self.in_flight()) {
            return None;
        }
        let (gather, interval) = match urgency {
            Urgency::Immediate => (Duration::ZERO, self.pacing.spacing),
            Urgency::Soon => (self.pacing.gather, MIN_INTERVAL),
            Urgency::Paced => (self.pacing.gather, frame_interval(link.srtt)),
        };
        let after_last = self.last_data.map(|last| last + interval);
        Some(changed + gather).max(after_last).max(self.held_until)
    }

    /// When the oldest unacknowledged data counts as lost.
    fn overdue_at(&self, link: &Conditions) -> Option<Time> {
        let oldest = self.unacked().next()?;
        let is_large = oldest.bytes > LARGE;
        let ack_delay = if is_large && link.keeps_alive {
            Duration::ZERO
        } else {
            MAX_ACK_DELAY
        };
        let rto = link.rto.min(MAX_RTO.max(link.srtt + link.srtt / 4));
        let costly = self.last().bytes > LARGE || link.congested;
        let backoff = if costly { 1 << self.retries.min(3) } else { 1 };
        let timeout = (rto + ack_delay) * backoff + self.window.transfer_time(self.in_flight());
        Some(oldest.time.max(self.timer_restart) + timeout)
    }

    fn retry_due(&self, link: &Conditions) -> Option<Time> {
        self.overdue_at(link)
            .filter(|&due| due < self.heard(link) + MAX_RETRY_SILENCE)
    }

    fn ack_due(&self, link: &Conditions) -> Option<Time> {
        let heartbeat = (!link.keeps_alive).then_some(self.next_heartbeat);
        self.ack
            .map(|(due, _)| due)
            .into_iter()
            .chain(heartbeat)
            .min()
    }

    fn heard(&self, link: &Conditions) -> Time {
        link.last_heard.unwrap_or(self.created)
    }

    fn unacked(&self) -> impl Iterator<Item = &Sent<S::Snapshot>> {
        self.sent.iter().skip(1).filter(|sent| sent.bytes > 0)
    }

    fn in_flight(&self) -> usize {
        self.unacked().map(|sent| sent.bytes).sum()
    }

    fn last(&self) -> &Sent<S::Snapshot> {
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

    /// A number that goes up with every look, and allows so many snapshots.
    struct Counter(usize);

    impl Source for Counter {
        type Snapshot = u8;

        fn initial(&self) -> u8 {
            0
        }

        fn max_snapshots(&self) -> usize {
            self.0
        }

        fn snapshot(&mut self, last: &u8) -> Option<u8> {
            Some(last + 1)
        }

        fn diff(&self, _: &u8, to: &u8) -> Vec<u8> {
            vec![*to]
        }
    }

    #[test]
    fn unacknowledged_states_are_bounded_and_the_ends_are_kept() {
        let mut sender = Sender::new(Time::ZERO, &Counter(0), Pacing::SERVER);
        for (allowed, held, newest) in [(1000, MAX_SENT, 100), (4, 4, 200)] {
            for _ in 0..100 {
                sender.on_change(Time::ZERO, Urgency::Immediate);
                sender.advance(Time::ZERO, &mut Counter(allowed));
            }
            let ends = (sender.sent[0].state, sender.last().state);
            assert_eq!((sender.sent.len(), ends), (held, (0, newest)));
        }
    }
}
