//! The submission and completion queues, and the `io_uring_enter` call that drives them.

use std::io;
use std::time::Duration;

use io_uring::types::{SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, Submitter, cqueue, squeue};
use mpmosh_sys::is_interruption;

/// Enough for a busy turn. A turn with more requests submits early, and the kernel keeps
/// completions that overflow their queue.
const SUBMISSION_ENTRIES: u32 = 128;

/// A request's result: a byte count or poll mask, or an `errno`.
pub type CqeResult = Result<usize, i32>;

/// A ring that does its work only inside [`enter`](Self::enter), on the thread that made it.
pub struct Ring {
    ring: IoUring,
    flags: EnterFlags,
    /// The `errno` of a fatal error. A failed ring is never entered again, so requests that were
    /// left in the submission queue never start.
    failure: Option<i32>,
}

/// What [`Ring::enter`] waits for.
#[derive(Clone, Copy)]
pub struct WaitFor {
    /// How many completions must be available for it to return before the time-out.
    pub completions: u32,
    pub timeout: Option<Duration>,
}

impl WaitFor {
    pub const NOTHING: Self = Self {
        completions: 0,
        timeout: None,
    };
}

impl Ring {
    pub fn new() -> io::Result<Self> {
        let ring = IoUring::builder()
            .dontfork()
            .setup_submit_all()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .build(SUBMISSION_ENTRIES)
            .map_err(|error| match error.raw_os_error() {
                Some(libc::EINVAL) => {
                    io::Error::new(io::ErrorKind::Unsupported, "Linux is older than 6.1")
                }
                _ => error,
            })?;
        // This makes time-outs count suspend. Before Linux 6.12 it fails, but there too a suspend
        // ends the sleep, as a signal does.
        let _ = ring.submitter().register_clock(libc::CLOCK_BOOTTIME);
        let mut flags = EnterFlags::GETEVENTS | EnterFlags::EXT_ARG;
        // Without this flag, an idle session's sleep is accounted as iowait.
        flags.set(EnterFlags::NO_IOWAIT, ring.params().is_feature_no_iowait());
        Ok(Self {
            ring,
            flags,
            failure: None,
        })
    }

    pub fn submitter(&self) -> Submitter<'_> {
        self.ring.submitter()
    }

    /// Whether requests may be left that can neither finish nor be cancelled.
    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Queues a request. The next [`enter`](Self::enter) reports any failure.
    ///
    /// # Safety
    ///
    /// What the request points to must stay in place until the kernel has finished with it.
    pub unsafe fn push(&mut self, request: &squeue::Entry) {
        // SAFETY: passed on to the caller.
        while unsafe { self.ring.submission().push(request) }.is_err() {
            if self.enter(WaitFor::NOTHING).is_err() {
                return;
            }
        }
    }

    /// Submits every queued request, then sleeps. A signal cuts the sleep short.
    pub fn enter(&mut self, wait_for: WaitFor) -> io::Result<()> {
        let timeout = wait_for.timeout.map(Timespec::from);
        let args = match &timeout {
            Some(timeout) => SubmitArgs::new().timespec(timeout),
            None => SubmitArgs::new(),
        };
        loop {
            if let Some(code) = self.failure {
                return Err(io::Error::from_raw_os_error(code));
            }
            let queued = self.ring.submission().len() as u32;
            // SAFETY: `args` is the argument that EXT_ARG requires, and the callers of `push`
            // guarantee that the requests are valid.
            let result = unsafe {
                let flags = self.flags.bits();
                self.ring
                    .submitter()
                    .enter(queued, wait_for.completions, flags, Some(&args))
            };
            match result.err().and_then(|error| error.raw_os_error()) {
                None | Some(libc::ETIME | libc::EBUSY | libc::EAGAIN) => {}
                Some(errno) if is_interruption(errno) => {}
                fatal => self.failure = fatal,
            }
            // When short of memory, the kernel accepts only some requests and does not sleep. Retry
            // the rest.
            if !self.has_failed() && self.ring.submission().is_empty() {
                return Ok(());
            }
        }
    }

    /// The next completion, including those that overflowed the completion queue.
    pub fn next_completion(&mut self) -> io::Result<Option<cqueue::Entry>> {
        loop {
            let completion = self.ring.completion().next();
            if completion.is_some() || !self.ring.submission().cq_overflow() {
                return Ok(completion);
            }
            self.enter(WaitFor::NOTHING)?;
        }
    }
}
