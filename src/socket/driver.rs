//! The thread that does a socket's I/O, so that probing goes on whatever the program is doing.

use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};
use std::{io, thread};

use mpmosh_sys::{Backend, Event, Time, now};

use super::end::{ADDRESS_CHANGES, SocketEnd, WAKER};
use super::shared::{SharedSocket, SocketState};
use crate::backend::{self, Choice};

/// A driver thread that has started, and the state that it shares with the socket's users.
pub(super) struct DriverHandle {
    pub(super) shared: Arc<SharedSocket>,
    pub(super) thread: thread::JoinHandle<()>,
}

/// Starts a driver thread for the end that `open` makes, and returns `open`'s second value too.
///
/// `open` runs on the new thread, because a backend cannot move between threads.
pub(super) fn spawn<S: SocketEnd, T: Send + 'static>(
    choice: Choice,
    open: impl FnOnce(&mut dyn Backend) -> io::Result<(S, T)> + Send + 'static,
) -> io::Result<(DriverHandle, T)> {
    let (sender, started) = mpsc::channel();
    let work = move || match Driver::new(choice, open) {
        Ok((driver, extra)) => {
            let _ = sender.send(Ok((Arc::clone(&driver.shared), extra)));
            driver.run();
        }
        Err(error) => drop(sender.send(Err(error))),
    };
    let thread = thread::Builder::new().name("mpmosh".into()).spawn(work)?;
    let (shared, extra) = started.recv().map_err(|_| panicked())??;
    Ok((DriverHandle { shared, thread }, extra))
}

struct Driver {
    backend: Box<dyn Backend>,
    shared: Arc<SharedSocket>,
}

impl Driver {
    fn new<S: SocketEnd, T>(
        choice: Choice,
        open: impl FnOnce(&mut dyn Backend) -> io::Result<(S, T)>,
    ) -> io::Result<(Self, T)> {
        let mut backend = backend::open(choice)?;
        let (waker, wakeups) = UnixStream::pair()?;
        waker.set_nonblocking(true)?;
        wakeups.set_nonblocking(true)?;
        backend.add_stream(wakeups.into(), WAKER)?;

        let (end, extra) = open(&mut *backend)?;
        let shared = Arc::new(SharedSocket::new(Box::new(end), waker));
        Ok((Self { backend, shared }, extra))
    }

    fn run(mut self) {
        let shared = Arc::clone(&self.shared);
        loop {
            let mut state = shared.lock();
            let now = now();
            if state.is_closed() {
                // What this queues is sent when the backend is dropped.
                return state.end.transmit(now, &mut *self.backend);
            }
            self.handle_events(now, &mut state);
            state.end.transmit(now, &mut *self.backend);
            let deadline = state.finish_iteration(now);
            drop(state);
            shared.notify();
            if let Err(error) = self.backend.wait(deadline) {
                return shared.close(error);
            }
        }
    }

    fn handle_events(&mut self, now: Time, state: &mut SocketState) {
        let mut addresses_changed = false;
        while let Some((token, event)) = self.backend.next_event() {
            match event {
                Event::Datagram { path, ecn, payload } => {
                    let endpoint = state.end.endpoint();
                    if let Ok(Some(payload)) = endpoint.handle_datagram(now, path, ecn, payload) {
                        state.deliver(payload);
                    }
                }
                Event::SendFailed { path, error } => state.end.handle_send_error(now, path, error),
                _ => addresses_changed |= token == ADDRESS_CHANGES,
            }
        }
        // If the new addresses cannot be read, probes still find out which of the old ones work.
        if addresses_changed
            && let Err(error) = state.end.refresh_addresses(now, &mut *self.backend)
        {
            log::debug!("cannot list this machine's addresses: {error}");
        }
    }
}

impl Drop for Driver {
    /// Closes the socket after a panic, so that no user waits for a thread that is gone.
    fn drop(&mut self) {
        if thread::panicking() {
            self.shared.close(panicked());
        }
    }
}

fn panicked() -> io::Error {
    io::Error::other("the socket's thread panicked")
}
