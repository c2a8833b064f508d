//! What a socket's users and its driver share, and how each wakes the other.
//!
//! Every call that can wait is an *attempt*: under the lock it either takes its whole effect, or
//! none and returns `None`. So it is safe to repeat, to time out and to cancel.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use mpmosh_sys::now;

use super::side::Side;
use crate::multipath::{Delivery, PathEvent, SendError, Time};

/// Payloads that arrive while this many wait to be received are dropped.
const MAX_INBOX: usize = 1024;

/// A queue that cannot drain makes room as its payloads go stale, which no deadline announces.
const FULL_QUEUE_RETRY: Duration = Duration::from_millis(100);

pub(super) struct Shared {
    state: Mutex<State>,
    threads: Condvar,
    #[cfg(feature = "async")]
    tasks: tokio::sync::Notify,
}

impl Shared {
    /// A byte written to `bell` must wake the driver.
    pub(super) fn new(side: Box<dyn Side>, bell: UnixStream) -> Self {
        Self {
            state: Mutex::new(State {
                side,
                inbox: VecDeque::new(),
                overflowed: 0,
                bell,
                has_rung: false,
                retry_at: None,
                end: None,
            }),
            threads: Condvar::new(),
            #[cfg(feature = "async")]
            tasks: tokio::sync::Notify::new(),
        }
    }

    /// Ignores poison, so that a panic of the driver's reaches the users as an error.
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Blocks until `attempt` succeeds or fails, or `timeout` has passed.
    pub(super) fn block_on<T>(
        &self,
        timeout: Duration,
        mut attempt: impl FnMut(&mut State) -> io::Result<Option<T>>,
    ) -> io::Result<T> {
        // Longer waits overflow the clocks of some systems.
        const LONGEST_WAIT: Duration = Duration::from_secs(24 * 3600);

        let start = Instant::now();
        let mut state = self.lock();
        loop {
            if let Some(value) = attempt(&mut state)? {
                return Ok(value);
            }
            let left = timeout.saturating_sub(start.elapsed());
            if left.is_zero() {
                return Err(ErrorKind::TimedOut.into());
            }
            let woken = self.threads.wait_timeout(state, left.min(LONGEST_WAIT));
            (state, _) = woken.unwrap_or_else(PoisonError::into_inner);
        }
    }

    /// Waits until `attempt` succeeds or fails.
    #[cfg(feature = "async")]
    pub(super) async fn until<T>(
        &self,
        mut attempt: impl FnMut(&mut State) -> io::Result<Option<T>>,
    ) -> io::Result<T> {
        loop {
            // Made first, so that it sees a change that comes just after the attempt.
            let change = self.tasks.notified();
            if let Some(value) = attempt(&mut self.lock())? {
                return Ok(value);
            }
            change.await;
        }
    }

    /// Has all who wait make their attempts again.
    pub(super) fn notify(&self) {
        self.threads.notify_all();
        #[cfg(feature = "async")]
        self.tasks.notify_waiters();
    }

    /// Stops the driver, and fails all that would wait. The first reason given is the one kept.
    pub(super) fn end(&self, reason: io::Error) {
        let mut state = self.lock();
        if !state.has_ended() {
            state.ring();
            state.end = Some(reason);
        }
        drop(state);
        self.notify();
    }
}

pub(super) struct State {
    pub(super) side: Box<dyn Side>,
    inbox: VecDeque<Vec<u8>>,
    pub(super) overflowed: u64,
    bell: UnixStream,
    /// Whether the bell has rung since the driver's last turn.
    has_rung: bool,
    /// When to wake a sender that found the queue full, if nothing else does.
    retry_at: Option<Time>,
    end: Option<io::Error>,
}

/// The users' attempts.
impl State {
    pub(super) fn try_send(&mut self, payload: &[u8], how: Delivery) -> io::Result<Option<()>> {
        self.ensure_open()?;
        let now = now();
        let Err(error) = self.side.endpoint().send(now, payload, how) else {
            self.ring();
            return Ok(Some(()));
        };
        let kind = match error {
            SendError::QueueFull => {
                if self.retry_at.is_none() {
                    self.retry_at = Some(now + FULL_QUEUE_RETRY);
                    self.ring();
                }
                return Ok(None);
            }
            SendError::NoPath => ErrorKind::NotConnected,
            SendError::TooLarge { .. } => ErrorKind::InvalidInput,
            SendError::KeyExhausted => ErrorKind::QuotaExceeded,
        };
        Err(io::Error::new(kind, error))
    }

    pub(super) fn try_recv(&mut self) -> io::Result<Option<Vec<u8>>> {
        let payload = self.inbox.pop_front();
        self.unless_in_vain(payload)
    }

    pub(super) fn try_next_event(&mut self) -> io::Result<Option<PathEvent>> {
        let Some(events) = self.side.events() else {
            let message = "only the end that connects has path events; a listener has `paths`";
            return Err(io::Error::new(ErrorKind::Unsupported, message));
        };
        let event = events.pop();
        self.unless_in_vain(event)
    }

    pub(super) fn try_meet_peer(&mut self) -> io::Result<Option<()>> {
        let conditions = self.side.endpoint().conditions();
        let last_heard = conditions.and_then(|conditions| conditions.last_heard);
        self.unless_in_vain(last_heard.map(drop))
    }

    /// Passes on what was found. Finding nothing is an error if nothing more can come.
    fn unless_in_vain<T>(&self, found: Option<T>) -> io::Result<Option<T>> {
        if found.is_none() {
            self.ensure_open()?;
        }
        Ok(found)
    }

    fn ensure_open(&self) -> io::Result<()> {
        match &self.end {
            Some(reason) => Err(io::Error::new(reason.kind(), reason.to_string())),
            None => Ok(()),
        }
    }

    fn ring(&mut self) {
        // A bell that is too full to take the byte wakes the driver as well.
        self.has_rung = self.has_rung || self.bell.write(&[0]).is_ok();
    }
}

/// The driver's part.
impl State {
    pub(super) fn deliver(&mut self, payload: &[u8]) {
        if self.inbox.len() < MAX_INBOX {
            self.inbox.push_back(payload.to_vec());
        } else {
            self.overflowed += 1;
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.end.is_some()
    }

    /// Notes that the driver has caught up with the users, and tells when its next turn is due.
    pub(super) fn end_turn(&mut self, now: Time) -> Option<Time> {
        self.has_rung = false;
        self.retry_at.take_if(|due| *due <= now);
        let deadlines = [self.side.endpoint().next_deadline(), self.retry_at];
        deadlines.into_iter().flatten().min()
    }
}
