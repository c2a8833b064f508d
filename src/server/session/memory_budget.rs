//! One user's memory budget, which their sessions share across all workers.
//!
//! Each [`Threshold`] is a share of the budget, so that what loses nothing is given up first.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A level of use beyond which something is no longer granted.
#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    /// Three quarters of the budget: no new session, and no larger window.
    Admission,
    /// All of it: no history grows.
    History,
    /// Five quarters: a session that holds far more than its window needs takes nothing more in.
    Stall,
}

/// The bytes that one user may hold, and those that they are estimated to.
#[derive(Debug)]
pub struct MemoryBudget {
    limit: usize,
    used: AtomicUsize,
    /// Unacknowledged states. They share rows, so this can be far too high. It has a limit of its
    /// own, so that clients that are away never keep their user from logging in.
    in_flight: AtomicUsize,
}

impl MemoryBudget {
    /// An unused budget of `limit` bytes.
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            used: AtomicUsize::new(0),
            in_flight: AtomicUsize::new(0),
        })
    }

    fn bytes_at(&self, threshold: Threshold) -> usize {
        (self.limit / 4).saturating_mul(match threshold {
            Threshold::Admission => 3,
            Threshold::History => 4,
            Threshold::Stall => 5,
        })
    }
}

/// What one session is charged, until this is dropped. An unchanged charge writes nothing shared.
#[derive(Debug)]
pub struct MemoryCharge {
    budget: Arc<MemoryBudget>,
    used: usize,
    in_flight: usize,
}

impl MemoryCharge {
    /// A charge of nothing.
    pub(super) fn new(budget: &Arc<MemoryBudget>) -> Self {
        Self {
            budget: Arc::clone(budget),
            used: 0,
            in_flight: 0,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.used
    }

    pub(super) fn set(&mut self, bytes: usize) {
        replace(&self.budget.used, &mut self.used, bytes, usize::MAX);
    }

    /// Like [`set`](Self::set), unless that is a rise which passes `threshold`.
    pub(super) fn try_set(&mut self, bytes: usize, threshold: Threshold) -> bool {
        let most = self.budget.bytes_at(threshold);
        replace(&self.budget.used, &mut self.used, bytes, most)
    }

    /// Sets the bytes in flight, unless that is a rise which passes a quarter of the budget.
    pub(super) fn try_set_in_flight(&mut self, bytes: usize) -> bool {
        let most = self.budget.limit / 4;
        replace(&self.budget.in_flight, &mut self.in_flight, bytes, most)
    }

    /// How many more bytes the user can take before `threshold`.
    pub(super) fn room(&self, threshold: Threshold) -> usize {
        let used = self.budget.used.load(Relaxed);
        self.budget.bytes_at(threshold).saturating_sub(used)
    }
}

impl Drop for MemoryCharge {
    fn drop(&mut self) {
        self.set(0);
        self.try_set_in_flight(0);
    }
}

/// Changes one `part` of `total` to `new`, unless that raises `total` to more than `most`.
fn replace(total: &AtomicUsize, part: &mut usize, new: usize, most: usize) -> bool {
    let old = *part;
    let change = |total: usize| Some(total - old + new).filter(|&total| new < old || total <= most);
    let is_granted = new == old || total.fetch_update(Relaxed, Relaxed, change).is_ok();
    if is_granted {
        *part = new;
    }
    is_granted
}
