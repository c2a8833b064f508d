//! The process that serves sessions: the daemon, or a standalone host with a single session.
//!
//! [`worker`] threads carry all of the sessions' traffic and never block. What may be slow happens
//! elsewhere: the main thread waits for connections, signals and address changes, and the
//! [`control_server`] answers each connection on a short-lived thread.

mod control_server;
mod event_source;
mod fairness;
mod hosted;
mod mailbox;
mod ports;
mod quota;
mod request_limit;
mod shell_io;
mod sockets;
mod table;
mod worker;

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use anyhow::{Context, Result};
use log::{info, warn};
use mpmosh_sys::interfaces::{self, Changes};
use mpmosh_sys::process::{disable_core_dumps, raise_descriptor_limit};
use mpmosh_sys::watchdog;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};

use self::control_server::ControlServer;
use self::mailbox::Job;
use self::ports::ListenAddress;
use self::quota::{SessionQuota, UserLimits};
use super::args::Daemon;
use super::control::{ControlListener, Report, respond};
use super::discovery::{self, SocketFolder};
use crate::datagram::addresses::announcement_order;
use crate::signals::{self, Signals};

/// Serves until told to stop.
pub fn run_daemon(args: &Daemon) -> Result<()> {
    let named = args.socket.clone().or_else(discovery::named_daemon);
    let socket = match &named {
        Some(socket) => socket.clone(),
        None => SocketFolder::create()?.daemon_socket(),
    };
    ControlListener::clear(&socket)?;
    // The port may have to be waited for. Until then there is no socket, so logins go elsewhere.
    let (shared, sockets) = ports::bind_shared(args.ip, args.port, args.workers)?;
    let listener = match named {
        Some(_) => ControlListener::bind(&socket)?,
        None => ControlListener::bind_registered(&socket)?,
    };
    let limits = UserLimits {
        sessions: args.max_sessions_per_user,
        memory: Some(args.max_memory_per_user),
    };
    let host = HostProcess::start(Some(shared), sockets, limits)?;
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
    let host = HostProcess::start(None, vec![Vec::new()], UserLimits::STANDALONE)
        .inspect_err(|error| respond::refuse(&opener, error))?;
    let listener = ControlListener::for_this_process()
        .inspect_err(|error| warn!("{error:#}"))
        .ok();
    host.control_server
        .serve(&opener, rustix::process::geteuid());
    drop(opener);
    host.control_server.quota.close();
    host.run(listener)
}

struct HostProcess {
    control_server: Arc<ControlServer>,
    signals: Signals,
    address_changes: Changes,
    /// Ends once the quota is closed and its last session has gone.
    all_ended: io::PipeReader,
}

impl HostProcess {
    /// Starts a worker for each set of `sockets`, which are bound to `shared`.
    fn start(
        shared: Option<ListenAddress>,
        sockets: Vec<Vec<UdpSocket>>,
        limits: UserLimits,
    ) -> Result<Self> {
        disable_core_dumps()?;
        let descriptor_limit = raise_descriptor_limit();
        let signals = signals::catch(&[SIGHUP, SIGINT, SIGTERM, SIGUSR1])?;
        let address_changes = Changes::open().context("cannot watch this host's addresses")?;
        let (quota, all_ended) = SessionQuota::new(limits)?;
        let control_server = ControlServer {
            workers: sockets
                .into_iter()
                .map(worker::spawn)
                .collect::<Result<_>>()?,
            quota,
            shared,
            descriptor_limit,
            requests: Arc::default(),
        };
        let host = Self {
            control_server: Arc::new(control_server),
            signals,
            address_changes,
            all_ended,
        };
        host.update_addresses();
        Ok(host)
    }

    fn run(mut self, mut listener: Option<ControlListener>) -> Result<()> {
        loop {
            let all_ended = self.all_ended.as_fd();
            let [is_done, _, addresses_changed, has_request] = signals::wait(
                [
                    all_ended,
                    self.signals.get_read().as_fd(),
                    self.address_changes.as_fd(),
                    listener.as_ref().map_or(all_ended, AsFd::as_fd),
                ],
                None,
            )?;
            if is_done {
                self.control_server.requests.finish();
                return Ok(());
            }
            for signal in self.signals.pending() {
                match signal {
                    SIGINT | SIGTERM => {
                        // Frees the socket for the next daemon. Meanwhile logins go elsewhere.
                        watchdog::close(listener.take());
                        self.control_server.quota.close();
                        // A host is stopped for upgrades, which are no reason to end shells.
                        self.tell_workers(|| Job::ReleaseAll);
                    }
                    SIGUSR1 => self.tell_workers(|| Job::Signal(Report::StopIfIdle(()))),
                    _ => {}
                }
            }
            if addresses_changed {
                self.address_changes.drain();
                self.update_addresses();
            }
            if has_request && let Some(stream) = listener.as_ref().and_then(ControlListener::accept)
            {
                self.control_server.receive(stream);
            }
        }
    }

    fn update_addresses(&self) {
        match interfaces::addresses() {
            Ok(mut addresses) => {
                addresses.sort_by_key(announcement_order);
                let ips: Vec<_> = addresses.iter().map(|address| address.ip).collect();
                self.tell_workers(|| Job::Addresses(ips.clone()));
            }
            Err(error) => warn!("cannot list this host's addresses: {error}"),
        }
    }

    fn tell_workers(&self, job: impl Fn() -> Job) {
        for worker in &self.control_server.workers {
            worker.send(job());
        }
    }
}
