//! The event loop: one thread, one backend, any number of sessions.
//!
//! A turn visits only the sessions that had an event or whose deadline came.

use std::net::{IpAddr, UdpSocket};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, Receiver};
use std::{io, process, thread};

use anyhow::{Context, Result};
use log::{debug, error};
use mpmosh_sys::{Backend, MAX_DATAGRAM, Time};

use super::event_source::EventSource;
use super::hosted::{HostedSession, NewSession};
use super::mailbox::{Job, Mailbox};
use super::sockets::Sockets;
use super::table::SessionTable;
use crate::backend::{self, Choice};
use crate::server::control::{List, Opened, respond};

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
    sessions: SessionTable<HostedSession>,
    is_stopping: bool,
    buffer: [u8; MAX_DATAGRAM],
}

impl Worker {
    fn new(shared: Vec<UdpSocket>) -> Result<(Self, Mailbox)> {
        let mut backend = backend::open(Choice::from_env()?)?;
        debug!("using the {} backend", backend.name());
        let (mailbox, jobs, waker) = Mailbox::new()?;
        backend.add_stream(waker.into(), EventSource::Mailbox.into())?;
        let worker = Self {
            shared: Sockets::add(&mut *backend, shared, EventSource::SharedPort)?,
            backend,
            jobs,
            addresses: Vec::new(),
            sessions: SessionTable::new(mpmosh_sys::now),
            is_stopping: false,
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
        let mut has_jobs = false;
        while let Some((token, event)) = self.backend.next_event() {
            let source = EventSource::from(token);
            has_jobs |= source == EventSource::Mailbox;
            let Some(id) = source.session(&event) else {
                continue;
            };
            if let EventSource::Pty(_) = source {
                self.sessions
                    .touch_with_output(id, |hosted| hosted.handle_event(now, source, event));
                continue;
            }
            let has_keys = self.sessions.touch(id, |hosted| {
                hosted.handle_event(now, source, event);
                hosted.session.last_key() == Some(now)
            });
            if has_keys == Some(true) {
                self.sessions.note_key(now, id);
            }
        }
        while has_jobs && let Ok(job) = self.jobs.try_recv() {
            self.perform(now, job);
        }

        let now = mpmosh_sys::now();
        let (backend, buffer) = (&mut *self.backend, &mut self.buffer);
        self.sessions
            .collect_due(now, |hosted| hosted.pause(backend));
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
            Job::Adopt(new, done) => drop(done.send(self.adopt(now, *new))),
            Job::Attach(user, login, done) => {
                let opened = login.wanted().and_then(|wanted| {
                    let is_wanted = |hosted: &mut HostedSession| hosted.is_wanted(user, &wanted);
                    let mut ids = sessions.ids().into_iter();
                    let id = ids.find(|&id| sessions.with(id, is_wanted) == Some(true))?;
                    sessions.touch(id, |hosted| hosted.session.attach(now, &login))
                });
                drop(done.send(opened));
            }
            Job::List(viewer, filter, done) => {
                let mut listed = Vec::new();
                for id in sessions.ids() {
                    sessions.with(id, |hosted| {
                        listed.extend(hosted.summary(now, viewer, filter))
                    });
                }
                drop(done.send(listed));
            }
            Job::Kill(killer, id, done) => {
                let killed = sessions.touch(id, |hosted| {
                    hosted
                        .summary(now, killer, List::default())
                        .inspect(|_| hosted.session.kill(now))
                });
                drop(done.send(killed.flatten()));
            }
            Job::IfAwaited(requester, _) if respond::is_abandoned(&requester) => {}
            Job::IfAwaited(_, job) => self.perform(now, *job),
            Job::Addresses(addresses) if addresses == self.addresses => {}
            Job::Addresses(addresses) => {
                sessions.touch_all(|hosted| hosted.set_host_ips(&addresses));
                self.addresses = addresses;
            }
            Job::Signal(report) => {
                sessions.touch_all(|hosted| hosted.session.handle_report(now, report))
            }
            Job::ReleaseAll => {
                self.is_stopping = true;
                sessions.touch_all(|hosted| hosted.session.release(now));
            }
        }
    }

    fn adopt(&mut self, now: Time, new: NewSession) -> io::Result<Opened> {
        let id = new.permit.id;
        let (hosted, opened) =
            HostedSession::new(now, &mut *self.backend, self.shared, &self.addresses, new)?;
        self.sessions.insert(id, hosted);
        self.sessions.touch(id, |hosted| {
            if self.is_stopping {
                hosted.session.release(now);
            }
        });
        Ok(opened)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn a_job_whose_requester_has_given_up_does_not_run() {
        let worker = spawn(Vec::new()).unwrap();
        let (stream, requester) = UnixStream::pair().unwrap();
        let list = |done| Job::List(rustix::process::geteuid(), List::default(), done);
        assert_eq!(worker.ask_for(&stream, list).unwrap(), Some(Vec::new()));
        requester.shutdown(std::net::Shutdown::Both).unwrap();
        assert_eq!(worker.ask_for(&stream, list).unwrap(), None);
    }
}
