//! Readiness on Linux.

use std::collections::VecDeque;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use mpmosh_sys::Handle;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::io::Errno;

use crate::readiness::{Interest, MAX_READY, Ready};

pub const NAME: &str = "epoll";

/// A longer time-out could need `epoll_pwait2`, which older kernels lack.
const MAX_SLEEP: Duration = Duration::from_secs(24 * 60 * 60);

pub struct Poller {
    epoll: OwnedFd,
    /// Files that epoll refuses because they never block, such as `/dev/null`.
    always_readable: Vec<Handle>,
    ready: VecDeque<Ready>,
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            epoll: epoll::create(CreateFlags::CLOEXEC)?,
            always_readable: Vec::new(),
            ready: VecDeque::new(),
        })
    }

    pub fn change(
        &mut self,
        fd: BorrowedFd<'_>,
        handle: Handle,
        old: Interest,
        new: Interest,
    ) -> io::Result<()> {
        let data = EventData::new_u64(handle.0);
        let mut flags = EventFlags::empty();
        flags.set(EventFlags::IN, new.input);
        flags.set(EventFlags::OUT, new.room);
        // With no interest at all it must leave the set, or a hang-up would end every sleep.
        let result = match (old, new) {
            (_, Interest::NONE) => epoll::delete(&self.epoll, fd),
            (Interest::NONE, _) => epoll::add(&self.epoll, fd, data, flags),
            _ => epoll::modify(&self.epoll, fd, data, flags),
        };
        if result != Err(Errno::PERM) {
            return Ok(result?);
        }
        self.always_readable.retain(|&other| other != handle);
        self.always_readable.extend(new.input.then_some(handle));
        Ok(())
    }

    /// The time-out is rounded up to a millisecond. A signal ends the sleep, and so does a suspend.
    pub fn wait(&mut self, mut timeout: Option<Duration>) -> io::Result<()> {
        for &handle in &self.always_readable {
            self.ready.push_back(Ready {
                handle,
                input: true,
                room: false,
                hung_up: false,
            });
            timeout = Some(Duration::ZERO);
        }
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout.min(MAX_SLEEP)).ok());
        let mut events = [MaybeUninit::uninit(); MAX_READY];
        let events = match epoll::wait(&self.epoll, &mut events, timeout.as_ref()) {
            Err(Errno::INTR) => return Ok(()),
            result => result?.0,
        };
        self.ready
            .extend(events.iter().map(|&epoll::Event { flags, data, .. }| {
                let failed = flags.intersects(EventFlags::HUP | EventFlags::ERR);
                let room = flags.contains(EventFlags::OUT);
                Ready {
                    handle: Handle(data.u64()),
                    input: failed || flags.contains(EventFlags::IN),
                    room,
                    hung_up: failed && !room,
                }
            }));
        Ok(())
    }

    pub fn next_ready(&mut self) -> Option<Ready> {
        self.ready.pop_front()
    }
}
