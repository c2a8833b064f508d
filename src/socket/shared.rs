//! The state that a socket's users share with its driver thread, and how each wakes the other.
//!
//! Every call that can wait repeats an *attempt*, one of the `try_*` methods. Under the lock, an
//! attempt either takes its whole effect, or has none and returns `None`. So a call is safe to time
//! out and to cancel.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use mpmosh_sys::now;

use super::end::SocketEnd;
use crate::multipath::{Delivery, PathEvent, SendError, Time};

/// Payloads that arrive while this many wait to be received are dropped.
const MAX_RECEIVE_QUEUE: usize = 1024;

/// How often a blocked sender tries again. A send queue that cannot drain gains room as its
/// payloads expire, and the endpoint sets no deadline for that.
const FULL_QUEUE_RETRY: Duration = Duration::from_millis(100);

pub(super) struct SharedSocket {
    state: Mutex<SocketState>,
    /// Wakes the threads that wait in [`block_on`](Self::block_on).
    threads: Condvar,
    /// Wakes the async tasks that wait.
    #[cfg(feature = "async")]
    tasks: tokio::sync::Notify,
}

impl SharedSocket {
    /// A byte written to `waker` must wake the driver.
    pub(super) fn new(end: Box<dyn SocketEnd>, waker: UnixStream) -> Self {
        Self {
            state: Mutex::new(SocketState {
                end,
                receive_queue: VecDeque::new(),
                overflowed: 0,
                waker,
                wake_pending: false,
                retry_at: None,
                close_reason: None,
            }),
            threads: Condvar::new(),
            #[cfg(feature = "async")]
            tasks: tokio::sync::Notify::new(),
        }
    }

    /// Ignores poison, so that a panic of the driver's reaches the users as an error.
    pub(super) fn lock(&self) -> MutexGuard<'_, SocketState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Blocks until `attempt` succeeds or fails, or `timeout` has passed.
    pub(super) fn block_on<T>(
        &self,
        timeout: Duration,
        mut attempt: impl FnMut(&mut SocketState) -> io::Result<Option<T>>,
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
    pub(super) async fn wait_async<T>(
        &self,
        mut attempt: impl FnMut(&mut SocketState) -> io::Result<Option<T>>,
    ) -> io::Result<T> {
        loop {
            // Register before the attempt, so that a change just after it is not missed.
            let change = self.tasks.notified();
            if let Some(value) = attempt(&mut self.lock())? {
                return Ok(value);
            }
            change.await;
        }
    }

    /// Wakes every waiting thread and task, to repeat its attempt.
    pub(super) fn notify(&self) {
        self.threads.notify_all();
        #[cfg(feature = "async")]
        self.tasks.notify_waiters();
    }

    /// Stops the driver. Calls that would wait now fail with the first `reason` that was given.
    pub(super) fn close(&self, reason: io::Error) {
        let mut state = self.lock();
        if !state.is_closed() {
            state.wake_driver();
            state.close_reason = Some(reason);
        }
        drop(state);
        self.notify();
    }
}

pub(super) struct SocketState {
    pub(super) end: Box<dyn SocketEnd>,
    receive_queue: VecDeque<Vec<u8>>,
    /// How many payloads were dropped because `receive_queue` was full.
    pub(super) overflowed: u64,
    waker: UnixStream,
    /// Whether `waker` has been written to since the driver's last iteration.
    wake_pending: bool,
    /// When to wake a sender that found the queue full, if nothing else does.
    retry_at: Option<Time>,
    /// Set once the socket is closed or its backend has failed.
    close_reason: Option<io::Error>,
}

/// The attempts, which the socket's users make.
impl SocketState {
    pub(super) fn try_send(
        &mut self,
        payload: &[u8],
        delivery: Delivery,
    ) -> io::Result<Option<()>> {
        self.ensure_open()?;
        let now = now();
        let Err(error) = self.end.endpoint().send(now, payload, delivery) else {
            self.wake_driver();
            return Ok(Some(()));
        };
        let kind = match error {
            SendError::QueueFull => {
                if self.retry_at.is_none() {
                    self.retry_at = Some(now + FULL_QUEUE_RETRY);
                    self.wake_driver();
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
        let payload = self.receive_queue.pop_front();
        self.found_or_closed(payload)
    }

    pub(super) fn try_next_event(&mut self) -> io::Result<Option<PathEvent>> {
        let Some(events) = self.end.events() else {
            let message = "only the end that connects has path events; a listener has `paths`";
            return Err(io::Error::new(ErrorKind::Unsupported, message));
        };
        let event = events.pop();
        self.found_or_closed(event)
    }

    pub(super) fn try_wait_for_peer(&mut self) -> io::Result<Option<()>> {
        let conditions = self.end.endpoint().conditions();
        let last_heard = conditions.and_then(|conditions| conditions.last_heard);
        self.found_or_closed(last_heard.map(drop))
    }

    /// Returns `found`, or the reason for closing if nothing was found and nothing more can come.
    fn found_or_closed<T>(&self, found: Option<T>) -> io::Result<Option<T>> {
        if found.is_none() {
            self.ensure_open()?;
        }
        Ok(found)
    }

    fn ensure_open(&self) -> io::Result<()> {
        match &self.close_reason {
            Some(reason) => Err(io::Error::new(reason.kind(), reason.to_string())),
            None => Ok(()),
        }
    }

    fn wake_driver(&mut self) {
        // If the write fails because the stream is full, the driver will wake anyway.
        self.wake_pending = self.wake_pending || self.waker.write(&[0]).is_ok();
    }
}

/// What the driver thread calls.
impl SocketState {
    pub(super) fn deliver(&mut self, payload: &[u8]) {
        if self.receive_queue.len() < MAX_RECEIVE_QUEUE {
            self.receive_queue.push_back(payload.to_vec());
        } else {
            self.overflowed += 1;
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.close_reason.is_some()
    }

    /// Call when the driver has handled all pending work. Returns when it must next wake.
    pub(super) fn finish_iteration(&mut self, now: Time) -> Option<Time> {
        self.wake_pending = false;
        self.retry_at.take_if(|due| *due <= now);
        let deadlines = [self.end.endpoint().next_deadline(), self.retry_at];
        deadlines.into_iter().flatten().min()
    }
}
