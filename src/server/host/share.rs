//! How a worker shares its time, so that a flood in one session delays no echo in another.
//!
//! Most sessions take next to no time, and are served at once. One that has lately taken more is
//! *busy*: it waits in line, and the worker serves one from the line in each turn.

use std::collections::VecDeque;
use std::time::Duration;

use mpmosh_sys::Time;

use crate::multipath::SessionId;

/// A session is busy once it has taken a [`BURST`] more than one part in this many of the time.
const PARTS: u32 = 100;
const BURST: Duration = Duration::from_millis(5);

/// However much a session took, it is busy no longer than this after it stops.
const MEMORY: Duration = Duration::from_secs(1);

/// For this long after a key, another is likely.
const TYPING_PAUSE: Duration = Duration::from_secs(1);

/// How much rest a worker may owe before it takes any, and the most that it can owe.
const STINT: Duration = Duration::from_micros(500);
const MAX_REST: Duration = Duration::from_millis(5);

/// The time that one session has lately taken.
#[derive(Default)]
pub struct Load {
    /// When it will have been paid off.
    clear_at: Time,
}

impl Load {
    pub fn add(&mut self, now: Time, spent: Duration) {
        let clear_at = self.clear_at.max(now) + spent * PARTS;
        self.clear_at = clear_at.min(now + BURST * PARTS + MEMORY);
    }

    pub fn is_busy(&self, now: Time) -> bool {
        self.clear_at - now > BURST * PARTS
    }
}

/// The busy sessions that wait to be served.
///
/// While someone else types, the worker rests for as long as they take. The system's scheduler
/// runs a thread promptly when it wakes, but makes one that never sleeps queue behind the floods'
/// own processes.
#[derive(Default)]
pub struct Line {
    waiting: VecDeque<SessionId>,
    /// The last session to get a key while not busy, and until when it counts as typing.
    typist: Option<(SessionId, Time)>,
    /// When the rest that the worker owes will have been taken.
    rested_at: Time,
}

impl Line {
    pub fn join(&mut self, id: SessionId) {
        self.waiting.push_back(id);
    }

    pub fn note_key(&mut self, now: Time, id: SessionId) {
        self.typist = Some((id, now + TYPING_PAUSE));
    }

    /// Notes that the busy session `id` has just taken `spent`, on work that waited in line. Other
    /// work must not count: no rest would slow it down.
    pub fn charge(&mut self, now: Time, id: SessionId, spent: Duration) {
        let is_other = |(typist, until)| typist != id && now < until;
        if self.typist.is_some_and(is_other) {
            let rested_at = (self.rested_at + spent).max(now) + spent;
            self.rested_at = rested_at.min(now + MAX_REST);
        }
    }

    /// The session to serve in this turn.
    pub fn next(&mut self, now: Time) -> Option<SessionId> {
        (self.rested_at - now <= STINT).then(|| self.waiting.pop_front())?
    }

    pub fn next_deadline(&self, now: Time) -> Option<Time> {
        let must_rest = self.rested_at - now > STINT;
        (!self.waiting.is_empty()).then_some(if must_rest { self.rested_at } else { now })
    }
}
