//! The event loop: one thread, one backend, any number of sessions.
//!
//! A turn touches only the sessions that had an event or whose deadline came.

use std::net::{IpAddr, UdpSocket};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver};
use std::{io, process, thread};

use anyhow::{Context, Result};
use log::{debug, error};
use mpmosh_sys::{Backend, MAX_DATAGRAM, Time};

use super::hosted::{Ending, Hosted, Newcomer};
use super::mailbox::{Job, Mailbox};
use super::roster::Roster;
use super::source::{Sockets, Source};
use crate::backend::{self, Choice};
use crate::server::control::{List, Opened};

/// Starts a worker that reads `shared`, its sockets on the shared port. It runs until the process
/// exits.
pub fn spawn(shared: Vec<UdpSocket>) -> Result<Mailbox> {
    let (started, outcome) = mpsc::sync_channel(1);
    thread::Builder::new()
        .name("worker".into())
        .spawn(move || {
            // A ring belongs to the thread that made it.
            let mut worker = match Worker::new(shared) {
                Ok((worker, mailbox)) => {
                    drop(started.send(Ok(mailbox)));
                    worker
                }
                Err(error) => return drop(started.send(Err(error))),
            };
            let failure = catch_unwind(AssertUnwindSafe(|| worker.run()));
            if let Ok(failure) = failure {
                error!("the event loop failed: {failure}");
            }
            // A host that lived on would take sessions and never serve them.
            process::exit(1)
        })?;
    outcome.recv().context("a worker failed to start")?
}

struct Worker {
    backend: Box<dyn Backend>,
    jobs: Receiver<Job>,
    shared: Sockets,
    addresses: Vec<IpAddr>,
    sessions: Roster<Hosted>,
    stopping: Option<Ending>,
    buffer: [u8; MAX_DATAGRAM],
}

impl Worker {
    fn new(shared: Vec<UdpSocket>) -> Result<(Self, Mailbox)> {
        let mut backend = backend::open(Choice::from_env()?)?;
        debug!("using the {} backend", backend.name());
        let (mailbox, jobs, bell) = Mailbox::new()?;
        backend.add_stream(bell.into(), Source::Mail.into())?;
        let worker = Self {
            shared: Sockets::add(&mut *backend, shared, Source::SharedPort)?,
            backend,
            jobs,
            addresses: Vec::new(),
            sessions: Roster::new(mpmosh_sys::now),
            stopping: None,
            buffer: [0; MAX_DATAGRAM],
        };
        Ok((worker, mailbox))
    }

    fn run(&mut self) -> io::Error {
        loop {
            if let Err(error) = self.turn() {
                return error;
            }
        }
    }

    fn turn(&mut self) -> io::Result<()> {
        self.backend.wait(self.sessions.next_deadline())?;

        let now = mpmosh_sys::now();
        let mut has_mail = false;
        while let Some((token, event)) = self.backend.next_event() {
            let source = Source::from(token);
            has_mail |= source == Source::Mail;
            let Some(id) = source.session(&event) else {
                continue;
            };
            if let Source::Pty(_) = source {
                self.sessions
                    .feed(id, |hosted| hosted.handle_event(now, source, event));
                continue;
            }
            let has_keys = self.sessions.touch(id, |hosted| {
                hosted.handle_event(now, source, event);
                hosted.last_key() == Some(now)
            });
            if has_keys == Some(true) {
                self.sessions.note_key(now, id);
            }
        }
        while has_mail && let Ok(job) = self.jobs.try_recv() {
            self.perform(now, job);
        }

        let now = mpmosh_sys::now();
        let (backend, buffer) = (&mut *self.backend, &mut self.buffer);
        self.sessions.gather(now, |hosted| hosted.pause(backend));
        self.sessions
            .flush(now, |hosted| hosted.flush(now, backend, buffer));
        self.sessions
            .take_ended()
            .for_each(|hosted| hosted.close(backend));
        Ok(())
    }

    fn perform(&mut self, now: Time, job: Job) {
        let sessions = &mut self.sessions;
        match job {
            Job::Adopt(newcomer, done) => drop(done.send(self.adopt(now, *newcomer))),
            Job::Attach(user, login, done) => {
                let opened = login.wanted().and_then(|wanted| {
                    let is_it = |hosted: &mut Hosted| hosted.is_wanted(user, &wanted);
                    let mut ids = sessions.ids().into_iter();
                    let id = ids.find(|&id| sessions.guard(id, is_it) == Some(true))?;
                    sessions.touch(id, |hosted| hosted.attach(now, &login, &self.addresses))
                });
                drop(done.send(opened));
            }
            Job::List(viewer, filter, done) => {
                let mut listed = Vec::new();
                for id in sessions.ids() {
                    sessions.guard(id, |hosted| {
                        listed.extend(hosted.summary(now, viewer, filter))
                    });
                }
                drop(done.send(listed));
            }
            Job::Kill(killer, id, done) => {
                let killed = sessions.touch(id, |hosted| {
                    hosted
                        .summary(now, killer, List::default())
                        .inspect(|_| hosted.end(Ending::HangUp))
                });
                drop(done.send(killed.flatten()));
            }
            Job::Addresses(addresses) if addresses == self.addresses => {}
            Job::Addresses(addresses) => {
                sessions.touch_all(|hosted| hosted.set_host_addresses(&addresses));
                self.addresses = addresses;
            }
            Job::StopIdle => sessions.touch_all(|hosted| hosted.stop_if_idle(now)),
            Job::EndAll(ending) => {
                self.stopping = Some(ending);
                sessions.touch_all(|hosted| hosted.end(ending));
            }
        }
    }

    fn adopt(&mut self, now: Time, newcomer: Newcomer) -> io::Result<Opened> {
        let id = newcomer.seat.id;
        let (hosted, opened) = Hosted::new(
            now,
            &mut *self.backend,
            self.shared,
            &self.addresses,
            newcomer,
        )?;
        self.sessions.insert(id, hosted);
        self.sessions.touch(id, |hosted| {
            hosted.set_host_addresses(&self.addresses);
            if let Some(ending) = self.stopping {
                hosted.end(ending);
            }
        });
        Ok(opened)
    }
}
