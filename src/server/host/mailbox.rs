//! How other threads reach a worker.

use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};

use rustix::process::Uid;

use super::hosted::{Ending, Newcomer};
use crate::multipath::SessionId;
use crate::server::control::{List, Open, Opened, Summary};

pub enum Job {
    Adopt(Box<Newcomer>, SyncSender<io::Result<Opened>>),
    Attach(Uid, Box<Open>, SyncSender<Option<Opened>>),
    List(Uid, List, SyncSender<Vec<Summary>>),
    Kill(Uid, SessionId, SyncSender<Option<Summary>>),
    /// All of the host's addresses.
    Addresses(Vec<IpAddr>),
    StopIdle,
    EndAll(Ending),
}

pub struct Mailbox {
    jobs: Sender<Job>,
    bell: UnixStream,
}

impl Mailbox {
    /// A mailbox, its jobs, and a stream that has something to read when there are new ones.
    pub fn new() -> io::Result<(Self, Receiver<Job>, UnixStream)> {
        let (jobs, receiver) = mpsc::channel();
        let (bell, ear) = UnixStream::pair()?;
        bell.set_nonblocking(true)?;
        ear.set_nonblocking(true)?;
        Ok((Self { jobs, bell }, receiver, ear))
    }

    pub fn send(&self, job: Job) {
        // A worker lives as long as the process, and a bell too full to ring is ringing already.
        let _ = self.jobs.send(job);
        let _ = (&self.bell).write(&[0]);
    }

    /// Sends a job and waits for its result, which is lost only if the process is about to exit.
    pub fn ask<T>(&self, job: impl FnOnce(SyncSender<T>) -> Job) -> Option<T> {
        let (sender, result) = mpsc::sync_channel(1);
        self.send(job(sender));
        result.recv().ok()
    }
}
