//! A stopping host's last words to a keeper, which may be more than their connection takes at once.

use std::time::Duration;

use mpmosh_sys::{Backend, Handle, Time};

use crate::server::control::REQUEST_TIMEOUT;

/// A write that succeeds at once makes no event, so the host looks this often.
const CHECK: Duration = Duration::from_millis(10);

pub struct Handover {
    keeper: Handle,
    next_check: Time,
    give_up: Time,
}

impl Handover {
    /// Waits for all that is queued for `keeper`.
    pub fn new(now: Time, keeper: Handle) -> Self {
        Self {
            keeper,
            next_check: now + CHECK,
            give_up: now + REQUEST_TIMEOUT,
        }
    }

    /// Whether the keeper has been sent it all, or has had its time.
    pub fn poll(&mut self, now: Time, backend: &dyn Backend) -> bool {
        self.next_check = now + CHECK;
        backend.unwritten(self.keeper) == 0 || self.give_up <= now
    }

    pub fn next_deadline(&self) -> Time {
        self.next_check
    }

    pub fn close(self, backend: &mut dyn Backend) {
        backend.remove(self.keeper);
    }
}
