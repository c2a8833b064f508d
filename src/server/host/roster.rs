//! A worker's sessions: which need attention and when, and the wall that keeps a panic inside one.

use std::collections::{BTreeSet, HashMap};
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};

use log::error;
use mpmosh_sys::Time;

use crate::multipath::SessionId;

/// What a session needs after a flush.
pub enum Next {
    /// Another when this time has come, unless it is touched sooner.
    Wake(Option<Time>),
    Close,
}

pub struct Roster<S> {
    slots: HashMap<SessionId, Slot<S>>,
    /// Each session's deadline, with its ID.
    timers: BTreeSet<(Time, u32)>,
    touched: Vec<SessionId>,
    ended: Vec<S>,
}

struct Slot<S> {
    /// Boxed, since a table has spare slots.
    session: Box<S>,
    deadline: Option<Time>,
    is_touched: bool,
}

impl<S> Roster<S> {
    pub fn new() -> Self {
        Self {
            slots: HashMap::new(),
            timers: BTreeSet::new(),
            touched: Vec::new(),
            ended: Vec::new(),
        }
    }

    pub fn insert(&mut self, id: SessionId, session: S) {
        let slot = Slot {
            session: Box::new(session),
            deadline: None,
            is_touched: false,
        };
        self.slots.insert(id, slot);
    }

    pub fn ids(&self) -> Vec<SessionId> {
        self.slots.keys().copied().collect()
    }

    /// Runs `work` on a session, if there is such a one. A panic ends that session alone.
    pub fn guard<T>(&mut self, id: SessionId, work: impl FnOnce(&mut S) -> T) -> Option<T> {
        let session = &mut self.slots.get_mut(&id)?.session;
        let outcome = catch_unwind(AssertUnwindSafe(|| work(session))).ok();
        if outcome.is_none() {
            error!(
                "session {:08x} hit a bug and was ended; please report it",
                id.0
            );
            self.end(id);
        }
        outcome
    }

    /// Like [`guard`](Self::guard), and has the next flush visit the session.
    pub fn touch<T>(&mut self, id: SessionId, work: impl FnOnce(&mut S) -> T) -> Option<T> {
        if !mem::replace(&mut self.slots.get_mut(&id)?.is_touched, true) {
            self.touched.push(id);
        }
        self.guard(id, work)
    }

    pub fn touch_all(&mut self, mut work: impl FnMut(&mut S)) {
        for id in self.ids() {
            self.touch(id, &mut work);
        }
    }

    /// Runs `flush` once on each session that was touched or whose deadline has come.
    pub fn flush(&mut self, now: Time, mut flush: impl FnMut(&mut S) -> Next) {
        while let Some(&(deadline, id)) = self.timers.first()
            && deadline <= now
        {
            self.schedule(SessionId(id), None);
            self.touch(SessionId(id), |_| ());
        }
        let mut touched = mem::take(&mut self.touched);
        for id in touched.drain(..) {
            if let Some(slot) = self.slots.get_mut(&id) {
                slot.is_touched = false;
            }
            match self.guard(id, &mut flush) {
                Some(Next::Wake(deadline)) => self.schedule(id, deadline),
                Some(Next::Close) => self.end(id),
                None => {}
            }
        }
        self.touched = touched;
    }

    /// The sessions that have closed or panicked, for the caller to free their descriptors.
    pub fn take_ended(&mut self) -> impl Iterator<Item = S> {
        self.ended.drain(..)
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.first().map(|&(deadline, _)| deadline)
    }

    fn schedule(&mut self, id: SessionId, deadline: Option<Time>) {
        let Some(slot) = self
            .slots
            .get_mut(&id)
            .filter(|slot| slot.deadline != deadline)
        else {
            return;
        };
        if let Some(old) = mem::replace(&mut slot.deadline, deadline) {
            self.timers.remove(&(old, id.0));
        }
        self.timers.extend(deadline.map(|new| (new, id.0)));
    }

    fn end(&mut self, id: SessionId) {
        self.schedule(id, None);
        self.ended
            .extend(self.slots.remove(&id).map(|slot| *slot.session));
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn at(seconds: u32) -> Time {
        Time::ZERO + Duration::from_secs(seconds.into())
    }

    /// Session `n` is the number `n`, and wants a flush at second `n`.
    fn roster() -> Roster<u32> {
        let mut roster = Roster::new();
        (1..=100).for_each(|n| roster.insert(SessionId(n), n));
        roster.touch_all(|_| ());
        roster.flush(at(0), |&mut n| Next::Wake(Some(at(n))));
        roster
    }

    fn flushed(roster: &mut Roster<u32>, now: Time) -> Vec<u32> {
        let mut visited = Vec::new();
        roster.flush(now, |&mut n| {
            visited.push(n);
            Next::Wake(None)
        });
        visited
    }

    #[test]
    fn a_flush_visits_only_the_touched_and_the_due_and_each_once() {
        let mut roster = roster();
        for id in [70, 3, 70, 2, 999] {
            roster.touch(SessionId(id), |_| ());
        }
        assert_eq!(flushed(&mut roster, at(2)), [70, 3, 2, 1]);
        assert_eq!(roster.next_deadline(), Some(at(4)));
        assert!(flushed(&mut roster, at(3)).is_empty());
    }

    #[test]
    fn a_panic_ends_one_session_and_spares_the_rest() {
        let mut roster = roster();
        roster.touch_all(|&mut n| assert_ne!(n, 1));
        roster.flush(at(0), |&mut n| {
            assert_ne!(n, 2);
            Next::Wake(Some(at(n)))
        });
        assert_eq!(roster.next_deadline(), Some(at(3)));
        assert!(roster.take_ended().eq([1, 2]));
        assert_eq!(flushed(&mut roster, at(100)), Vec::from_iter(3..=100));
    }
}
