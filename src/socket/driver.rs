//! The thread that does a socket's I/O, so that probing goes on whatever the program is doing.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};
use std::{io, thread};

use mpmosh_sys::{Backend, Event, Time, Token, now};

use super::host::HostAddresses;
use super::shared::{Shared, State};
use super::side::Side;
use crate::backend::{self, Choice};

const ADDRESSES: Token = Token(1);
const BELL: Token = Token(2);

/// A driver that has started.
pub(super) struct Running {
    pub(super) shared: Arc<Shared>,
    pub(super) thread: thread::JoinHandle<()>,
}

/// Starts a driver for the side that `open` makes, and passes on whatever else it makes.
///
/// `open` runs on the new thread, because a backend cannot move between threads.
pub(super) fn spawn<S: Side, T: Send + 'static>(
    choice: Choice,
    open: impl FnOnce(&mut dyn Backend, &HostAddresses) -> io::Result<(S, T)> + Send + 'static,
) -> io::Result<(Running, T)> {
    let (report, outcome) = mpsc::channel();
    let work = move || match Driver::new(choice, open) {
        Ok((driver, extra)) => {
            let _ = report.send(Ok((Arc::clone(&driver.shared), extra)));
            driver.run();
        }
        Err(error) => drop(report.send(Err(error))),
    };
    let thread = thread::Builder::new().name("mpmosh".into()).spawn(work)?;
    let (shared, extra) = outcome.recv().map_err(|_| panicked())??;
    Ok((Running { shared, thread }, extra))
}

struct Driver {
    backend: Box<dyn Backend>,
    host: HostAddresses,
    shared: Arc<Shared>,
}

impl Driver {
    fn new<S: Side, T>(
        choice: Choice,
        open: impl FnOnce(&mut dyn Backend, &HostAddresses) -> io::Result<(S, T)>,
    ) -> io::Result<(Self, T)> {
        let mut backend = backend::open(choice)?;
        let (bell, ear) = UnixStream::pair()?;
        bell.set_nonblocking(true)?;
        ear.set_nonblocking(true)?;
        backend.add_stream(ear.into(), BELL)?;

        let mut host = HostAddresses::watch(&mut *backend, ADDRESSES)?;
        host.refresh()?;
        let (mut side, extra) = open(&mut *backend, &host)?;
        side.set_host(now(), &mut *backend, &host);

        let shared = Arc::new(Shared::new(Box::new(side), bell));
        let driver = Self {
            backend,
            host,
            shared,
        };
        Ok((driver, extra))
    }

    fn run(mut self) {
        let shared = Arc::clone(&self.shared);
        loop {
            let mut state = shared.lock();
            let now = now();
            if state.has_ended() {
                // Dropping the backend sends what this queues.
                return state.side.transmit(now, &mut *self.backend);
            }
            self.handle_events(now, &mut state);
            state.side.transmit(now, &mut *self.backend);
            let deadline = state.end_turn(now);
            drop(state);
            shared.notify();
            if let Err(error) = self.backend.wait(deadline) {
                return shared.end(error);
            }
        }
    }

    fn handle_events(&mut self, now: Time, state: &mut State) {
        let mut addresses_changed = false;
        while let Some((token, event)) = self.backend.next_event() {
            let endpoint = state.side.endpoint();
            match event {
                Event::Datagram { path, ecn, payload } => {
                    if let Ok(Some(payload)) = endpoint.handle_datagram(now, path, ecn, payload) {
                        state.deliver(payload);
                    }
                }
                Event::SendFailed { path, error } => endpoint.handle_send_error(now, path, &error),
                _ => addresses_changed |= token == ADDRESSES,
            }
        }
        // If the new addresses cannot be read, probes still find out which of the old ones work.
        if addresses_changed && self.host.refresh().is_ok() {
            state.side.set_host(now, &mut *self.backend, &self.host);
        }
    }
}

impl Drop for Driver {
    /// Nobody may be left waiting for a thread that is gone.
    fn drop(&mut self) {
        if thread::panicking() {
            self.shared.end(panicked());
        }
    }
}

fn panicked() -> io::Error {
    io::Error::other("the socket's thread panicked")
}
