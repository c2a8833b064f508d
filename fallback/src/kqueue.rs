//! Readiness on macOS and the BSDs.

use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;
use std::{io, ptr};

use mpmosh_sys::Handle;
use rustix::event::kqueue::{Event, EventFilter, EventFlags, kevent, kqueue};
use rustix::io::Errno;

use crate::readiness::{Interest, MAX_READY, Ready};

pub const NAME: &str = "kqueue";

/// Time-outs stand still during a suspend. This bounds how late a deadline fires afterwards.
const MAX_SLEEP: Duration = Duration::from_secs(1);

pub struct Poller {
    kqueue: OwnedFd,
    /// An event's own user data is too narrow for a handle on 32-bit machines.
    handles: HashMap<RawFd, Handle>,
    events: Vec<Event>,
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            kqueue: kqueue()?,
            handles: HashMap::new(),
            events: Vec::with_capacity(MAX_READY),
        })
    }

    pub fn change(
        &mut self,
        fd: BorrowedFd<'_>,
        handle: Handle,
        old: Interest,
        new: Interest,
    ) -> io::Result<()> {
        let fd = fd.as_raw_fd();
        if new == Interest::NONE {
            self.handles.remove(&fd);
        } else {
            self.handles.insert(fd, handle);
        }
        if new.input != old.input {
            self.set(EventFilter::Read(fd), new.input)?;
        }
        if new.room != old.room {
            self.set(EventFilter::Write(fd), new.room)?;
        }
        Ok(())
    }

    /// A signal ends the sleep.
    pub fn wait(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        let timeout = timeout.map(|timeout| timeout.min(MAX_SLEEP));
        let mut events = [const { MaybeUninit::uninit() }; MAX_READY];
        // SAFETY: closing a descriptor takes it out of the queue, so none there is stale.
        match unsafe { kevent(&self.kqueue, &[], &mut events, timeout) } {
            Err(Errno::INTR) => {}
            result => self.events.extend_from_slice(result?.0),
        }
        Ok(())
    }

    pub fn next_ready(&mut self) -> Option<Ready> {
        loop {
            let event = self.events.pop()?;
            let (fd, input) = match event.filter() {
                EventFilter::Read(fd) => (fd, true),
                EventFilter::Write(fd) => (fd, false),
                _ => continue,
            };
            if let Some(&handle) = self.handles.get(&fd) {
                let hung_up = !input && event.flags().contains(EventFlags::EOF);
                return Some(Ready {
                    handle,
                    input,
                    room: !input,
                    hung_up,
                });
            }
        }
    }

    fn set(&self, filter: EventFilter, wanted: bool) -> io::Result<()> {
        let action = if wanted {
            EventFlags::ADD
        } else {
            EventFlags::DELETE
        };
        let change = [Event::new(filter, action, ptr::null_mut())];
        let no_events: &mut [Event] = &mut [];
        // SAFETY: the caller has borrowed the filter's descriptor, so it is open.
        match unsafe { kevent(&self.kqueue, &change, no_events, Some(Duration::ZERO)) } {
            // A terminal that is revoked takes its filters with it.
            Err(Errno::NOENT) if !wanted => Ok(()),
            result => Ok(result.map(drop)?),
        }
    }
}
