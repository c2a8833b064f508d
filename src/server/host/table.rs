//! A worker's sessions: which of them need a flush and when. One that panics is dropped from the
//! table, which leaves its shell to its keeper and the other sessions as they were.

use std::collections::{BTreeSet, HashMap};
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};

use log::error;
use mpmosh_sys::Time;

use super::fairness::{BusyQueue, Load};
use crate::datagram::SessionId;
use crate::logger;

/// What a session needs after a flush.
pub enum Next {
    /// Another flush when this time has come, unless it is touched sooner.
    Wake(Option<Time>),
    Close,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Work {
    /// Emulating or sending output. In a busy session this waits in the [`BusyQueue`], which is
    /// charged for its time.
    Output,
    Other,
}

pub struct SessionTable<S> {
    slots: HashMap<SessionId, Slot<S>>,
    /// Each session's deadline, with its ID.
    timers: BTreeSet<(Time, SessionId)>,
    /// The sessions that have had an event since their last flush.
    touched: Vec<SessionId>,
    busy: BusyQueue,
    ended: Vec<S>,
    clock: fn() -> Time,
}

struct Slot<S> {
    /// Boxed, since a table has spare slots.
    session: Box<S>,
    deadline: Option<Time>,
    /// Whether it is in `touched` or in `busy`.
    is_queued: bool,
    load: Load,
}

impl<S> SessionTable<S> {
    pub fn new(clock: fn() -> Time) -> Self {
        Self {
            slots: HashMap::new(),
            timers: BTreeSet::new(),
            touched: Vec::new(),
            busy: BusyQueue::default(),
            ended: Vec::new(),
            clock,
        }
    }

    pub fn insert(&mut self, id: SessionId, session: S) {
        let slot = Slot {
            session: Box::new(session),
            deadline: None,
            is_queued: false,
            load: Load::default(),
        };
        self.slots.insert(id, slot);
    }

    pub fn ids(&self) -> Vec<SessionId> {
        self.slots.keys().copied().collect()
    }

    /// Runs `work` on a session, if there is such a one. A panic drops that session alone.
    pub fn with<T>(&mut self, id: SessionId, work: impl FnOnce(&mut S) -> T) -> Option<T> {
        self.run(id, Work::Other, work)
    }

    /// Like [`with`](Self::with), and has the next flush visit the session.
    pub fn touch<T>(&mut self, id: SessionId, work: impl FnOnce(&mut S) -> T) -> Option<T> {
        self.enqueue(id);
        self.run(id, Work::Other, work)
    }

    /// Like [`touch`](Self::touch), for output from the pty.
    pub fn touch_with_output(&mut self, id: SessionId, work: impl FnOnce(&mut S)) {
        self.enqueue(id);
        self.run(id, Work::Output, work);
    }

    pub fn touch_all(&mut self, mut work: impl FnMut(&mut S)) {
        for id in self.ids() {
            self.touch(id, &mut work);
        }
    }

    /// Notes that a session's user has typed.
    pub fn note_key(&mut self, now: Time, id: SessionId) {
        if !self.is_busy(now, id) {
            self.busy.note_key(now, id);
        }
    }

    /// Finds the sessions that the next flush must visit: those touched, and those whose deadline
    /// has come. The busy among them are queued, and `pause` is run on each.
    pub fn collect_due(&mut self, now: Time, mut pause: impl FnMut(&mut S)) {
        while let Some(&(deadline, id)) = self.timers.first()
            && deadline <= now
        {
            self.schedule(id, None);
            self.enqueue(id);
        }
        let mut touched = mem::take(&mut self.touched);
        touched.retain(|&id| {
            let is_busy = self.is_busy(now, id);
            if is_busy {
                self.busy.push(id);
                self.with(id, &mut pause);
            }
            !is_busy
        });
        self.touched = touched;
    }

    /// Runs `flush` once on each session that was collected, and then on one busy session.
    pub fn flush(&mut self, now: Time, mut flush: impl FnMut(&mut S) -> Next) {
        let mut touched = mem::take(&mut self.touched);
        for id in touched.drain(..).chain(self.busy.pop(now)) {
            if let Some(slot) = self.slots.get_mut(&id) {
                slot.is_queued = false;
            }
            match self.run(id, Work::Output, &mut flush) {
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
        let timer = self.timers.first().map(|&(deadline, _)| deadline);
        let busy = self.busy.next_deadline((self.clock)());
        timer.into_iter().chain(busy).min()
    }

    fn enqueue(&mut self, id: SessionId) {
        if let Some(slot) = self.slots.get_mut(&id)
            && !mem::replace(&mut slot.is_queued, true)
        {
            self.touched.push(id);
        }
    }

    /// Runs `work`, accounts for its time, and catches its panic.
    fn run<T>(&mut self, id: SessionId, kind: Work, work: impl FnOnce(&mut S) -> T) -> Option<T> {
        let Slot { session, load, .. } = self.slots.get_mut(&id)?;
        let _named_in_log = logger::in_session(id);
        let start = (self.clock)();
        let result = catch_unwind(AssertUnwindSafe(|| work(session))).ok();
        let now = (self.clock)();
        if kind == Work::Output && load.is_busy(start) {
            self.busy.charge(now, id, now - start);
        }
        load.add(now, now - start);
        if result.is_none() {
            error!("panicked, and is left to its keeper; please report this bug");
            self.end(id);
        }
        result
    }

    fn is_busy(&self, now: Time, id: SessionId) -> bool {
        let slot = self.slots.get(&id);
        slot.is_some_and(|slot| slot.load.is_busy(now))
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
            self.timers.remove(&(old, id));
        }
        self.timers.extend(deadline.map(|new| (new, id)));
    }

    fn end(&mut self, id: SessionId) {
        self.schedule(id, None);
        self.ended
            .extend(self.slots.remove(&id).map(|slot| *slot.session));
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::time::Duration;

    use super::*;

    thread_local!(static NOW: Cell<Time> = const { Cell::new(Time::ZERO) });

    fn spend(micros: u64) {
        NOW.set(NOW.get() + Duration::from_micros(micros));
    }

    fn at(seconds: u32) -> Time {
        Time::ZERO + Duration::from_secs(seconds.into())
    }

    /// Session `n` is the number `n`, and wants a flush at second `n`.
    fn table() -> SessionTable<u32> {
        let mut table = SessionTable::new(|| NOW.get());
        (1..=100).for_each(|n| table.insert(SessionId(n), n));
        table.touch_all(|_| ());
        table.flush(at(0), |&mut n| Next::Wake(Some(at(n))));
        table
    }

    fn flushed(table: &mut SessionTable<u32>, now: Time) -> Vec<u32> {
        let mut visited = Vec::new();
        table.collect_due(now, |_| ());
        table.flush(now, |&mut n| {
            visited.push(n);
            Next::Wake(None)
        });
        visited
    }

    #[test]
    fn a_flush_visits_only_the_touched_and_the_due_and_each_once() {
        let mut table = table();
        for id in [70, 3, 70, 2, 999] {
            table.touch(SessionId(id), |_| ());
        }
        assert_eq!(flushed(&mut table, at(2)), [70, 3, 2, 1]);
        assert_eq!(table.next_deadline(), Some(at(4)));
        assert!(flushed(&mut table, at(3)).is_empty());
    }

    #[test]
    fn the_busy_are_served_one_a_turn_and_after_the_rest() {
        let mut table = table();
        for id in [10, 11, 12] {
            table.touch(SessionId(id), |_| spend(10_000));
        }
        for turn in [[1, 10], [1, 11], [1, 12], [1, 10]] {
            for id in [10, 1] {
                table.touch(SessionId(id), |_| spend(100));
            }
            assert_eq!(flushed(&mut table, NOW.get()), turn);
        }
        spend(2_000_000);
        for id in [10, 11] {
            table.touch(SessionId(id), |_| spend(100));
        }
        assert_eq!(flushed(&mut table, NOW.get()), [10, 11, 2]);
    }

    #[test]
    fn a_flood_gets_all_of_the_time_unless_another_session_types() {
        let share = |typist| {
            let (mut table, start) = (table(), NOW.get());
            table.note_key(start, SessionId(typist));
            for _ in 0..2000 {
                table.touch_with_output(SessionId(50), |_| spend(100));
                while !flushed(&mut table, NOW.get()).contains(&50) {
                    NOW.set(table.next_deadline().unwrap());
                }
            }
            (200.0 / (NOW.get() - start).as_millis() as f32 * 10.0).round()
        };
        assert_eq!([share(50), share(60)], [10.0, 5.0]);
    }

    #[test]
    fn junk_for_one_session_does_not_starve_the_busy() {
        let mut table = table();
        table.touch(SessionId(50), |_| spend(10_000));
        table.note_key(NOW.get(), SessionId(60));
        let served = (0..100).filter(|_| {
            table.touch(SessionId(70), |_| spend(1000));
            table.touch_with_output(SessionId(50), |_| ());
            flushed(&mut table, NOW.get()).contains(&50)
        });
        assert!(served.count() >= 50);
    }

    #[test]
    fn a_panic_ends_one_session_and_spares_the_rest() {
        let mut table = table();
        table.touch_all(|&mut n| assert_ne!(n, 1));
        table.flush(at(0), |&mut n| {
            assert_ne!(n, 2);
            Next::Wake(Some(at(n)))
        });
        assert_eq!(table.next_deadline(), Some(at(3)));
        assert!(table.take_ended().eq([1, 2]));
        assert_eq!(flushed(&mut table, at(100)), Vec::from_iter(3..=100));
    }
}
