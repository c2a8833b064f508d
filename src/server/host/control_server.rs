//! Answers requests on the control socket. Any local user may send them, so all is checked.

use std::net::{IpAddr, Shutdown, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, PoisonError};
use std::thread;

use anyhow::{Context, Result, anyhow, bail, ensure};
use log::{debug, warn};
use mpmosh_sys::{pty, unix, watchdog};
use rustix::process::{Uid, geteuid};

use super::hosted::NewSession;
use super::mailbox::{Job, Mailbox};
use super::ports::{self, ListenAddress};
use super::quota::{Permit, SessionQuota};
use super::request_limit::RequestLimiter;
use crate::datagram::SessionId;
use crate::login::{self, PortRange, Wire};
use crate::server::control::respond::{Response, refuse, respond};
use crate::server::control::{Open, Opened, Request, frame};
use crate::state::snapshot::{self, Restored};

/// Descriptors that sessions may not take, so that `list` and `kill` work on a full daemon.
const SPARE_DESCRIPTORS: u64 = 16;

/// A snapshot of up to this many bytes is read without its user's lock, so that a keeper that is
/// slow to send it holds up no other.
const SMALL_SNAPSHOT: u32 = 64 << 10;

const OUT_OF_DESCRIPTORS: &str = "the server is out of file descriptors\n\
    End some sessions, or have its limit raised (ulimit -n, LimitNOFILE=).";

pub struct ControlServer {
    pub workers: Vec<Mailbox>,
    pub quota: SessionQuota,
    /// The port that multipath sessions share, if this is a daemon.
    pub shared: Option<ListenAddress>,
    pub descriptor_limit: u64,
    pub requests: Arc<RequestLimiter>,
}

impl ControlServer {
    /// Answers `stream` on a thread of its own, so that a slow requester holds up nobody.
    pub fn receive(self: &Arc<Self>, stream: UnixStream) {
        let Ok(user) = unix::peer_uid(&stream) else {
            return;
        };
        let Some(permit) = self.requests.begin(user) else {
            refuse(
                &stream,
                &anyhow!("you have too many requests under way\nTry again."),
            );
            return watchdog::close(stream);
        };
        let server = Arc::clone(self);
        let spawned = thread::Builder::new().spawn(move || {
            let _permit = permit;
            server.serve(&stream, user);
        });
        if let Err(error) = spawned {
            warn!("cannot start a thread for a request: {error}");
        }
    }

    /// Answers the one request on `stream`.
    pub fn serve(&self, stream: &UnixStream, user: Uid) {
        if let Err(error) = respond(stream, |request, fd| {
            self.perform(user, request, fd, stream)
        }) {
            debug!("refused user {user}: {error:#}");
        }
    }

    fn perform(
        &self,
        user: Uid,
        request: Request,
        fd: Option<OwnedFd>,
        stream: &UnixStream,
    ) -> Result<Response> {
        Ok(match request {
            Request::Open(open) => {
                let opened = self.open(user, open, fd, stream);
                if self.quota.is_closed() {
                    // The host is stopping. Every version of `new` takes a refusal as final, but
                    // tries the next host when the connection closes.
                    stream.shutdown(Shutdown::Both)?;
                }
                Response::Opened(opened?)
            }
            Request::Attach(login) => {
                let job = |done| Job::Attach(user, Box::new(login.clone()), done);
                for worker in &self.workers {
                    if let Some(opened) = worker.ask_for(stream, job)?.flatten() {
                        return Ok(Response::Opened(opened));
                    }
                }
                Response::Sessions(Vec::new())
            }
            Request::List(filter) => {
                let ask = |worker: &Mailbox| worker.ask(|done| Job::List(user, filter, done));
                Response::Sessions(self.workers.iter().filter_map(ask).flatten().collect())
            }
            Request::Kill(id) => {
                let id = SessionId(id);
                let killed = self
                    .worker(id)
                    .ask_for(stream, |done| Job::Kill(user, id, done))?;
                Response::Sessions(killed.flatten().into_iter().collect())
            }
        })
    }

    fn open(
        &self,
        user: Uid,
        open: Open,
        master: Option<OwnedFd>,
        requester: &UnixStream,
    ) -> Result<Opened> {
        let mut permit = self
            .quota
            .admit(user, open.resume.map(|resume| SessionId(resume.id)))?;
        // A client that resumes knows only the old ID, so its keeper must try again later.
        ensure!(
            open.client.is_none() || permit.id == open.identity().id,
            "another session has that ID"
        );
        let master =
            master.with_context(|| format!("no terminal came; perhaps {OUT_OF_DESCRIPTORS}"))?;
        ensure!(
            pty::is_master(&master),
            "the descriptor handed over is not a terminal's master side"
        );
        rustix::io::ioctl_fionbio(&master, true)?;
        let (Ok(master_copy), Ok(keeper)) = (master.try_clone(), requester.try_clone()) else {
            bail!(OUT_OF_DESCRIPTORS);
        };
        // The lowest free number is always given out, so at least this many are open.
        let in_use = u64::from(keeper.as_raw_fd().unsigned_abs());
        ensure!(
            in_use + SPARE_DESCRIPTORS < self.descriptor_limit,
            OUT_OF_DESCRIPTORS
        );
        let len = open.resume.unwrap_or_default().snapshot_len;
        let earlier = restore(&keeper, len, &mut permit)?;
        keeper.set_nonblocking(true)?;

        let (address, sockets) = self.find_port(user, &open)?;
        let worker = self.worker(permit.id);
        let new = NewSession {
            permit,
            request: open,
            address,
            sockets,
            master: [master, master_copy],
            keeper,
            earlier,
        };
        worker
            .ask_for(requester, |done| Job::Adopt(Box::new(new), done))?
            .context("the requester has stopped waiting")?
            .context("cannot take on the session")
    }

    /// The shared port if it suits the request, or else a new port and its sockets.
    fn find_port(&self, user: Uid, open: &Open) -> Result<(ListenAddress, Option<Vec<UdpSocket>>)> {
        let ip: Option<IpAddr> = open.ip.as_deref().map(str::parse).transpose()?;
        let ports: Option<PortRange> = open.ports.as_deref().map(str::parse).transpose()?;
        let ip = ip.or(self.shared.and_then(|shared| shared.ip));
        if let (Some(shared), Wire::Multipath(_)) =
            (self.shared, login::agree(open.parsed_offer().as_ref()))
            && ip.is_none_or(|ip| shared.covers(ip) && UdpSocket::bind((ip, 0)).is_ok())
            && ports.is_none_or(|ports| ports.allows(shared.port))
        {
            return Ok((ListenAddress { ip, ..shared }, None));
        }
        let ports = ports.unwrap_or_default();
        ensure!(
            !ports.is_privileged() || user.is_root() || user == geteuid(),
            "the daemon gives out no UDP port below 1024\nChoose a higher one with -p."
        );
        let (address, sockets) = ports::bind(ip, ports)?;
        Ok((address, Some(sockets)))
    }

    /// Must agree with how `udp::bind_reuseport_group` steers datagrams.
    fn worker(&self, id: SessionId) -> &Mailbox {
        &self.workers[id.0 as usize % self.workers.len()]
    }
}

/// Reads a terminal snapshot of `len` bytes from `keeper`, and charges the result to `permit`.
fn restore(keeper: &UnixStream, len: u32, permit: &mut Permit) -> Result<Option<Restored>> {
    if len == 0 {
        return Ok(None);
    }
    let lock = || (permit.snapshot_lock.lock()).unwrap_or_else(PoisonError::into_inner);
    let guard = (len > SMALL_SNAPSHOT).then(lock);
    let saved = frame::read_snapshot(keeper, len).context("cannot read the session's screen")?;
    // Even a few bytes can unpack to the largest screen.
    let _guard = guard.unwrap_or_else(lock);
    let mut restored = snapshot::unpack(&saved);
    if let Some((account, restored)) = permit.memory.as_mut().zip(restored.as_mut()) {
        let _named_in_log = crate::logger::in_session(permit.id);
        account.fit_restored(restored);
    }
    Ok(restored)
}
