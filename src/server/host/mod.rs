//! The process that serves sessions: the daemon, or a standalone one, which is a daemon for one.
//!
//! [`worker`] threads carry all of the sessions' traffic and never block. What may be slow happens
//! elsewhere: the main thread waits for connections, signals and address changes, and the [`desk`]
//! answers each connection on a short-lived thread.

mod calls;
mod census;
mod desk;
mod handover;
mod hosted;
mod mailbox;
mod ports;
mod roster;
mod share;
mod source;
mod terminal;
mod ticket;
mod worker;

use std::io;
use std::net::UdpSocket;
use std::num::NonZeroUsize;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use anyhow::{Context, Result};
use log::{info, warn};
use mpmosh_sys::interfaces::{self, Changes};
use mpmosh_sys::process::{forbid_core_dumps, raise_descriptor_limit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};

use self::census::Census;
use self::desk::Desk;
use self::hosted::Ending;
use self::mailbox::Job;
use self::ports::Endpoint;
use super::args::Daemon;
use super::control::{Listener, answering};
use super::discovery::{self, Folder};
use crate::multipath::addresses::rank;
use crate::signals::{self, Signals};

/// Serves until told to stop.
pub fn run_daemon(args: &Daemon) -> Result<()> {
    let socket = match args.socket.clone().or_else(discovery::named_daemon) {
        Some(socket) => socket,
        None => Folder::create()?.daemon(),
    };
    let listener = Listener::bind(&socket)?;
    let (shared, sockets) = ports::bind_shared(args.ip, args.port, args.workers)?;
    let host = Host::start(Some(shared), sockets, args.max_sessions_per_user)?;
    info!(
        "listening on UDP port {} and at {}",
        shared.port,
        socket.display()
    );
    host.run(Some(listener))
}

/// Serves the session that is opened over standard input, until it ends.
pub fn run_standalone() -> Result<()> {
    let opener = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    // The keeper learns that the session is over when the last copy of this socket closes.
    rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
    let host = Host::start(None, vec![Vec::new()], NonZeroUsize::MIN)
        .inspect_err(|error| answering::refuse(&opener, error))?;
    let listener = Folder::create().and_then(|folder| Listener::bind(&folder.standalone()));
    let listener = listener.inspect_err(|error| warn!("{error:#}")).ok();
    host.desk.serve(&opener, rustix::process::geteuid());
    drop(opener);
    host.desk.census.close();
    host.run(listener)
}

struct Host {
    desk: Arc<Desk>,
    signals: Signals,
    address_changes: Changes,
    /// Ends once the census is closed and its last session has gone.
    vacancy: io::PipeReader,
}

impl Host {
    /// Starts a worker for each set of `sockets`, which are bound to `shared`.
    fn start(
        shared: Option<Endpoint>,
        sockets: Vec<Vec<UdpSocket>>,
        per_user: NonZeroUsize,
    ) -> Result<Self> {
        forbid_core_dumps()?;
        let descriptor_limit = raise_descriptor_limit();
        let signals = signals::catch(&[SIGHUP, SIGINT, SIGTERM, SIGUSR1])?;
        let address_changes = Changes::open().context("cannot watch this host's addresses")?;
        let (census, vacancy) = Census::new(per_user)?;
        let desk = Desk {
            workers: sockets
                .into_iter()
                .map(worker::spawn)
                .collect::<Result<_>>()?,
            census,
            shared,
            descriptor_limit,
            calls: Arc::default(),
        };
        let host = Self {
            desk: Arc::new(desk),
            signals,
            address_changes,
            vacancy,
        };
        host.share_addresses();
        Ok(host)
    }

    fn run(mut self, listener: Option<Listener>) -> Result<()> {
        loop {
            let vacancy = self.vacancy.as_fd();
            let [vacant, _, addresses_changed, called] = signals::wait(
                [
                    vacancy,
                    self.signals.get_read().as_fd(),
                    self.address_changes.as_fd(),
                    listener.as_ref().map_or(vacancy, AsFd::as_fd),
                ],
                None,
            )?;
            if vacant {
                self.desk.calls.finish();
                return Ok(());
            }
            for signal in self.signals.pending() {
                match signal {
                    SIGINT | SIGTERM => {
                        self.desk.census.close();
                        // A daemon is stopped for upgrades, which are no reason to end shells.
                        let is_daemon = self.desk.shared.is_some();
                        let ending = if is_daemon {
                            Ending::Release
                        } else {
                            Ending::HangUp
                        };
                        self.tell_workers(|| Job::EndAll(ending));
                    }
                    SIGUSR1 => self.tell_workers(|| Job::StopIdle),
                    _ => {}
                }
            }
            if addresses_changed {
                self.address_changes.drain();
                self.share_addresses();
            }
            if called && let Some(stream) = listener.as_ref().and_then(Listener::accept) {
                self.desk.receive(stream);
            }
        }
    }

    fn share_addresses(&self) {
        match interfaces::addresses() {
            Ok(mut addresses) => {
                addresses.sort_by_key(rank);
                let ips: Vec<_> = addresses.iter().map(|address| address.ip).collect();
                self.tell_workers(|| Job::Addresses(ips.clone()));
            }
            Err(error) => warn!("cannot list this host's addresses: {error}"),
        }
    }

    fn tell_workers(&self, job: impl Fn() -> Job) {
        for worker in &self.desk.workers {
            worker.send(job());
        }
    }
}
