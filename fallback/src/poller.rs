//! Readiness polling through `mio`, which uses epoll on Linux and kqueue elsewhere.
//!
//! `mio` is edge-triggered: it reports a descriptor once, and then not until something new happens
//! to it. Registering the descriptor again (re-arming it) makes the kernel report it once more if
//! it is still ready.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use bitflags::bitflags;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use rustix::io::Errno;

const IS_EPOLL: bool = cfg!(target_os = "linux");

pub const NAME: &str = if IS_EPOLL { "epoll" } else { "kqueue" };

/// The most descriptors that the kernel reports in one turn. It reports the rest in later turns.
const MAX_EVENTS: usize = 64;

/// kqueue's time-outs stand still while the machine is suspended, so this bounds how late a
/// deadline fires after a resume. epoll needs no bound, because a suspend interrupts its sleep.
const MAX_KQUEUE_SLEEP: Duration = Duration::from_secs(1);

bitflags! {
    /// What a descriptor is ready for.
    #[derive(Clone, Copy, Debug)]
    pub struct Readiness: u8 {
        /// A read would not block, though it may fail.
        const READABLE = 1 << 0;
        /// A write would not block.
        const WRITABLE = 1 << 1;
        /// The other end has gone, so blocked output will never be written.
        const WRITE_CLOSED = 1 << 2;
    }
}

/// Waits for descriptors, which it identifies by their slots in the backend's table.
pub struct Poller {
    poll: Poll,
    events: Events,
    /// Files that epoll rejects because they never block, such as regular files and `/dev/null`.
    always_readable: Vec<usize>,
    ready: VecDeque<(usize, Readiness)>,
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            poll: Poll::new()?,
            events: Events::with_capacity(MAX_EVENTS),
            always_readable: Vec::new(),
            ready: VecDeque::new(),
        })
    }

    /// Changes the registration of `fd` from `old` to `new`, where `None` means not registered.
    /// This re-arms it, even if the two are equal.
    pub fn set_interest(
        &mut self,
        fd: BorrowedFd<'_>,
        slot: usize,
        old: Option<Interest>,
        new: Option<Interest>,
    ) -> io::Result<()> {
        let (registry, fd) = (self.poll.registry(), &mut SourceFd(&fd.as_raw_fd()));
        let result = match (old, new) {
            (None, None) => Ok(()),
            (None, Some(new)) => registry.register(fd, Token(slot), new),
            (Some(_), Some(new)) => registry.reregister(fd, Token(slot), new),
            (Some(_), None) => registry.deregister(fd),
        };
        match result {
            Err(error) if IS_EPOLL && Errno::from_io_error(&error) == Some(Errno::PERM) => {
                self.always_readable.retain(|&other| other != slot);
                if new.is_some_and(Interest::is_readable) {
                    self.always_readable.push(slot);
                }
                Ok(())
            }
            result => result,
        }
    }

    /// Sleeps until a descriptor is ready, a signal arrives or `timeout` passes. With epoll, the
    /// time-out is rounded up to a whole millisecond.
    pub fn wait(&mut self, mut timeout: Option<Duration>) -> io::Result<()> {
        for &slot in &self.always_readable {
            self.ready.push_back((slot, Readiness::READABLE));
            timeout = Some(Duration::ZERO);
        }
        if !IS_EPOLL {
            timeout = timeout.map(|timeout| timeout.min(MAX_KQUEUE_SLEEP));
        }
        match self.poll.poll(&mut self.events, timeout) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(()),
            result => result?,
        }
        for event in &self.events {
            self.ready.push_back((event.token().0, readiness(event)));
        }
        Ok(())
    }

    /// The next slot that [`wait`](Self::wait) found ready.
    pub fn next_ready(&mut self) -> Option<(usize, Readiness)> {
        self.ready.pop_front()
    }
}

fn readiness(event: &mio::event::Event) -> Readiness {
    let mut readiness = Readiness::empty();
    readiness.set(
        Readiness::READABLE,
        event.is_readable() || event.is_read_closed() || event.is_error(),
    );
    readiness.set(Readiness::WRITABLE, event.is_writable());
    // If epoll reports buffer space along with a hang-up, the write is left to find out whether it
    // fails. kqueue reports every hang-up as writable, whether or not there is space.
    let has_space = IS_EPOLL && event.is_writable();
    readiness.set(
        Readiness::WRITE_CLOSED,
        (event.is_write_closed() || event.is_error()) && !has_space,
    );
    readiness
}
