//! How a worker shares its time, so that a flood in one session delays no echo in another.
//!
//! Most sessions take next to no time, and are served at once. One that has lately taken more is
//! *busy*: it waits in a queue, and the worker serves one from that queue in each turn.

use std::collections::VecDeque;
use std::time::Duration;

use mpmosh_sys::Time;

use crate::datagram::SessionId;

/// A session is busy once it has taken [`BURST`] more than its share of the worker's time, which is
/// one part in this many.
const SHARE_DIVISOR: u32 = 100;
const BURST: Duration = Duration::from_millis(5);

/// However much a session took, it is busy no longer than this after it stops.
const MAX_PENALTY: Duration = Duration::from_secs(1);

/// For this long after a key, another is likely.
const TYPING_PAUSE: Duration = Duration::from_secs(1);

/// The shortest and the longest time for which a worker leaves the busy sessions waiting.
const MIN_IDLE: Duration = Duration::from_micros(500);
const MAX_IDLE: Duration = Duration::from_millis(5);

/// A token bucket of the time that one session may take without being busy.
#[derive(Default)]
pub struct Load {
    /// When the bucket will be full again.
    refilled_at: Time,
}

impl Load {
    pub fn add(&mut self, now: Time, spent: Duration) {
        let refilled_at = self.refilled_at.max(now) + spent * SHARE_DIVISOR;
        self.refilled_at = refilled_at.min(now + BURST * SHARE_DIVISOR + MAX_PENALTY);
    }

    pub fn is_busy(&self, now: Time) -> bool {
        self.refilled_at - now > BURST * SHARE_DIVISOR
    }
}

/// The busy sessions that wait to be served.
///
/// While someone else types, the worker idles for as long as it has just spent on them. The
/// system's scheduler runs a thread promptly when it wakes, but makes one that never sleeps wait
/// behind the flooding programs themselves.
#[derive(Default)]
pub struct BusyQueue {
    waiting: VecDeque<SessionId>,
    /// The last session to get a key while not busy, and until when it counts as typing.
    typist: Option<(SessionId, Time)>,
    /// When the worker will have idled for long enough.
    idle_until: Time,
}

impl BusyQueue {
    pub fn push(&mut self, id: SessionId) {
        self.waiting.push_back(id);
    }

    pub fn note_key(&mut self, now: Time, id: SessionId) {
        self.typist = Some((id, now + TYPING_PAUSE));
    }

    /// Notes that the busy session `id` has just taken `spent`, on its output. Other work, such
    /// as junk datagrams, must not count: idling would not slow it down.
    pub fn charge(&mut self, now: Time, id: SessionId, spent: Duration) {
        let is_other = |(typist, until)| typist != id && now < until;
        if self.typist.is_some_and(is_other) {
            let idle_until = (self.idle_until + spent).max(now) + spent;
            self.idle_until = idle_until.min(now + MAX_IDLE);
        }
    }

    /// The session to serve in this turn.
    pub fn pop(&mut self, now: Time) -> Option<SessionId> {
        (self.idle_until - now <= MIN_IDLE).then(|| self.waiting.pop_front())?
    }

    pub fn next_deadline(&self, now: Time) -> Option<Time> {
        let must_idle = self.idle_until - now > MIN_IDLE;
        (!self.waiting.is_empty()).then_some(if must_idle { self.idle_until } else { now })
    }
}
