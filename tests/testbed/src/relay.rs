//! The thread that moves packets between two TUN devices through a [`LinkModel`].

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::link_model::{Direction, LinkModel};
use crate::packet::Packet;

/// A running relay. Dropping it removes both devices.
pub(crate) struct Relay {
    model: Arc<Mutex<LinkModel>>,
    running: Option<(PipeWriter, JoinHandle<()>)>,
}

impl Relay {
    pub fn start(client: File, server: File, model: LinkModel) -> Self {
        let model = Arc::new(Mutex::new(model));
        let (stopped, stop) = io::pipe().expect("cannot make a pipe");
        let shared = Arc::clone(&model);
        let thread = thread::spawn(move || run(&client, &server, &stopped, &shared));
        Self {
            model,
            running: Some((stop, thread)),
        }
    }

    pub fn model(&self) -> MutexGuard<'_, LinkModel> {
        self.model.lock().expect("the relay panicked")
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

fn run(client: &File, server: &File, stopped: &PipeReader, model: &Mutex<LinkModel>) {
    // A high priority keeps delays accurate on a busy machine. On Linux it applies to this thread
    // only.
    let _ = rustix::process::setpriority_process(None, -15);
    let mut buffer = vec![0; 1 << 16];
    loop {
        let next = model.lock().unwrap().next_arrival();
        let wait = next.map(|time| time.saturating_duration_since(Instant::now()));
        let timeout = wait.and_then(|wait| Timespec::try_from(wait).ok());
        let mut ready = [
            PollFd::new(client, PollFlags::IN),
            PollFd::new(server, PollFlags::IN),
            PollFd::new(stopped, PollFlags::IN),
        ];
        let _ = poll(&mut ready, timeout.as_ref());
        if !ready[2].revents().is_empty() {
            return;
        }

        let mut model = model.lock().unwrap();
        for (mut from, direction) in [(client, Direction::ToServer), (server, Direction::ToClient)]
        {
            match from.read(&mut buffer) {
                Ok(len) => {
                    model.handle_packet(Instant::now(), direction, Packet(buffer[..len].into()))
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                // The test deleted the device.
                Err(_) => return,
            }
        }
        while let Some((direction, packet)) = model.poll_arrival(Instant::now()) {
            let mut to = if direction == Direction::ToServer {
                server
            } else {
                client
            };
            // A device that is down refuses the packet, which is then lost.
            let _ = to.write(&packet.0);
        }
    }
}
