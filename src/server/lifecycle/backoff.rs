//! When an orphaned keeper next looks for a host.

use std::time::Duration;

use crate::datagram::{SessionId, Time};

/// The delay doubles from the first to the second, which lets a client be back within 2 s.
const FIRST_DELAY: Duration = Duration::from_millis(50);
const MAX_DELAY: Duration = Duration::from_millis(800);

/// With no client waiting, or when hosts keep crashing, there is less hurry.
const MAX_SLOW_DELAY: Duration = Duration::from_secs(10);

/// Hosts that crash this soon, this many times in a row, are probably crashing on this session.
const QUICK_CRASH: Duration = Duration::from_secs(1);
const MAX_QUICK_CRASHES: u32 = 5;

/// After this many refusals in a row, as when the port has been taken, they will probably go on.
const MAX_REFUSALS: u32 = 20;

/// Why a keeper found no host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReopenFailure {
    /// The daemon is not running, which costs little to find out.
    NoHost,
    /// A host was there, or was started, and did not take the session.
    Refused,
}

pub(super) struct Backoff {
    delay: Duration,
    next_try: Time,
    /// The share of each delay that this keeper waits, from a half to all. It differs between
    /// sessions, so that a daemon's keepers do not all come at once.
    spread: f32,
    hosted_since: Time,
    quick_crashes: u32,
    refusals: u32,
}

impl Backoff {
    pub(super) fn new(now: Time) -> Self {
        Self {
            delay: FIRST_DELAY,
            next_try: now,
            spread: 1.0,
            hosted_since: now,
            quick_crashes: 0,
            refusals: 0,
        }
    }

    /// Call this when the host of session `id` has gone.
    pub(super) fn start(&mut self, now: Time, has_crashed: bool, id: SessionId) {
        self.quick_crashes = match has_crashed && now - self.hosted_since < QUICK_CRASH {
            true => self.quick_crashes.saturating_add(1),
            false => 0,
        };
        self.spread = 0.5 + f32::from(id.0 as u8) / 512.0;
        self.wait(
            now,
            if self.quick_crashes > MAX_QUICK_CRASHES {
                MAX_SLOW_DELAY
            } else {
                FIRST_DELAY
            },
        );
    }

    /// Call this when a try has failed.
    pub(super) fn fail(&mut self, now: Time, failure: ReopenFailure, has_waiting_client: bool) {
        self.refusals = match failure {
            ReopenFailure::NoHost => 0,
            ReopenFailure::Refused => self.refusals.saturating_add(1),
        };
        let max = if has_waiting_client && self.refusals <= MAX_REFUSALS {
            MAX_DELAY
        } else {
            MAX_SLOW_DELAY
        };
        self.wait(now, (self.delay * 2).min(max));
    }

    /// Call this when a host has taken the session.
    pub(super) fn succeed(&mut self, now: Time) {
        (self.hosted_since, self.refusals) = (now, 0);
    }

    /// Makes the next try due at once.
    pub(super) fn hurry(&mut self, now: Time) {
        self.next_try = now;
    }

    pub(super) fn next_try(&self) -> Time {
        self.next_try
    }

    fn wait(&mut self, now: Time, delay: Duration) {
        (self.delay, self.next_try) = (delay, now + delay.mul_f32(self.spread));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keepers_are_spread_out_and_never_wait_long_while_a_client_does() {
        let waits = [0x00, 0x80, 0xff].map(|id| {
            let mut backoff = Backoff::new(Time::ZERO);
            backoff.start(Time::ZERO, false, SessionId(id));
            (0..100).for_each(|_| backoff.fail(Time::ZERO, ReopenFailure::NoHost, true));
            ((backoff.next_try() - Time::ZERO).as_secs_f32() * 100.0).round()
        });
        assert_eq!(waits, [40.0, 60.0, 80.0]);
    }

    #[test]
    fn a_session_that_every_host_refuses_is_slowed_down() {
        let mut backoff = Backoff::new(Time::ZERO);
        (0..30).for_each(|_| backoff.fail(Time::ZERO, ReopenFailure::Refused, true));
        assert_eq!(backoff.next_try() - Time::ZERO, MAX_SLOW_DELAY);
    }

    #[test]
    fn a_session_that_crashes_every_host_is_slowed_down() {
        let (mut backoff, mut now) = (Backoff::new(Time::ZERO), Time::ZERO);
        for _ in 0..20 {
            backoff.start(now, true, SessionId(0));
            now = backoff.next_try();
            backoff.succeed(now);
        }
        assert!(now - Time::ZERO > Duration::from_secs(70));
    }
}
