//! How other threads reach a worker.

use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};

use rustix::process::Uid;

use super::hosted::NewSession;
use crate::datagram::SessionId;
use crate::server::control::{List, Open, Opened, Report, Summary};

/// A piece of work for a worker. A `Uid` is that of the user who asks.
pub enum Job {
    Adopt(Box<NewSession>, SyncSender<io::Result<Opened>>),
    Attach(Uid, Box<Open>, SyncSender<Option<Opened>>),
    List(Uid, List, SyncSender<Vec<Summary>>),
    Kill(Uid, SessionId, SyncSender<Option<Summary>>),
    /// Runs the job unless the requester on this connection has given up meanwhile.
    IfAwaited(UnixStream, Box<Job>),
    /// All of the host's addresses.
    Addresses(Vec<IpAddr>),
    /// Passes a signal on to every session, as if its keeper had reported it.
    Signal(Report),
    /// Leaves every session to its keeper, and any that comes later too.
    ReleaseAll,
}

pub struct Mailbox {
    jobs: Sender<Job>,
    waker: UnixStream,
}

impl Mailbox {
    /// A mailbox, its jobs, and a stream that has something to read when there are new ones.
    pub fn new() -> io::Result<(Self, Receiver<Job>, UnixStream)> {
        let (jobs, receiver) = mpsc::channel();
        let (waker, readable) = UnixStream::pair()?;
        waker.set_nonblocking(true)?;
        readable.set_nonblocking(true)?;
        Ok((Self { jobs, waker }, receiver, readable))
    }

    pub fn send(&self, job: Job) {
        // A worker lives as long as the process, and a waker with a full buffer is readable
        // already, so neither error matters.
        let _ = self.jobs.send(job);
        let _ = (&self.waker).write(&[0]);
    }

    /// Like [`ask`](Self::ask), but the job does not run, and gives no result, if `requester` has
    /// given up by the time that the worker gets to it.
    pub fn ask_for<T>(
        &self,
        requester: &UnixStream,
        job: impl FnOnce(SyncSender<T>) -> Job,
    ) -> io::Result<Option<T>> {
        let requester = requester.try_clone()?;
        Ok(self.ask(|done| Job::IfAwaited(requester, job(done).into())))
    }

    /// Sends a job and waits for its result, which is lost only if the process is about to exit.
    pub fn ask<T>(&self, job: impl FnOnce(SyncSender<T>) -> Job) -> Option<T> {
        let (sender, result) = mpsc::sync_channel(1);
        self.send(job(sender));
        result.recv().ok()
    }
}
