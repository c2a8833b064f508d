//! Answers requests on the control socket. All that comes in here is some user's, and is checked.

use std::io::{self, Read};
use std::net::{IpAddr, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use log::{debug, warn};
use mpmosh_sys::unix;
use rustix::process::{Uid, geteuid};

use super::calls::Calls;
use super::census::Census;
use super::hosted::Newcomer;
use super::mailbox::{Job, Mailbox};
use super::ports::{self, Endpoint, PortRange};
use crate::login::{self, Wire};
use crate::multipath::{Key, SessionId};
use crate::server::control::{
    Answer, Hello, MAX_COMMAND, Open, Opened, PATIENCE, Reply, Request, Summary, VERSION, frame,
};
use crate::server::session::{Session, Timeouts};

/// Descriptors that sessions may not take, so that `list` and `kill` work on a full daemon.
const SPARE_DESCRIPTORS: u64 = 16;

const OUT_OF_DESCRIPTORS: &str = "the server is out of file descriptors\n\
    End some sessions, or have its limit raised (ulimit -n, LimitNOFILE=).";

pub struct Desk {
    pub workers: Vec<Mailbox>,
    pub census: Census,
    /// The port that multipath sessions share, if this is a daemon.
    pub shared: Option<Endpoint>,
    pub descriptor_limit: u64,
    pub calls: Arc<Calls>,
}

impl Desk {
    /// Answers `stream` on a thread of its own, so that a slow caller holds up nobody.
    pub fn receive(self: &Arc<Self>, stream: UnixStream) {
        let Ok(user) = unix::peer_user(&stream) else {
            return;
        };
        let Some(call) = self.calls.begin(user) else {
            return refuse(
                &stream,
                &anyhow!("you have too many requests under way\nTry again."),
            );
        };
        let desk = Arc::clone(self);
        let spawned = thread::Builder::new().spawn(move || {
            let _call = call;
            desk.serve(&stream, user);
        });
        if let Err(error) = spawned {
            warn!("cannot start a thread for a request: {error}");
        }
    }

    /// Answers the one request on `stream`.
    pub fn serve(&self, stream: &UnixStream, user: Uid) {
        if let Err(error) = self.answer(stream, user) {
            debug!("refused user {user}: {error:#}");
            refuse(stream, &error);
        }
    }

    fn answer(&self, stream: &UnixStream, user: Uid) -> Result<()> {
        let (hello, fd) = read_hello(stream).context("cannot read the request")?;
        if hello.version != VERSION {
            return Ok(reply(stream, Reply::Unsupported(VERSION))?);
        }
        let sessions: Vec<Summary> = match hello.request {
            Some(Request::Open(open)) => {
                let opened = self.open(user, &open, fd, stream)?;
                return Ok(reply(stream, Reply::Opened(opened))?);
            }
            Some(Request::List(filter)) => {
                let ask = |worker: &Mailbox| worker.ask(|done| Job::List(user, filter, done));
                self.workers.iter().filter_map(ask).flatten().collect()
            }
            Some(Request::Kill(id)) => {
                let id = SessionId(id);
                let killed = self.worker(id).ask(|done| Job::Kill(user, id, done));
                killed.flatten().into_iter().collect()
            }
            None => bail!("the daemon is too old for this request\nRestart it."),
        };
        for summary in sessions {
            reply(stream, Reply::Session(summary))?;
        }
        Ok(reply(stream, Reply::Done(()))?)
    }

    fn open(
        &self,
        user: Uid,
        open: &Open,
        master: Option<OwnedFd>,
        keeper: &UnixStream,
    ) -> Result<Opened> {
        let seat = self.census.admit(user)?;
        let master =
            master.with_context(|| format!("no terminal came; perhaps {OUT_OF_DESCRIPTORS}"))?;
        ensure!(
            rustix::termios::isatty(&master),
            "the descriptor handed over is not a terminal"
        );
        rustix::io::ioctl_fionbio(&master, true)?;
        let (Ok(master_copy), Ok(keeper)) = (master.try_clone(), keeper.try_clone()) else {
            bail!(OUT_OF_DESCRIPTORS);
        };
        // The lowest free number is always given out, so at least this many are open.
        let in_use = u64::from(keeper.as_raw_fd().unsigned_abs());
        ensure!(
            in_use + SPARE_DESCRIPTORS < self.descriptor_limit,
            OUT_OF_DESCRIPTORS
        );
        keeper.set_nonblocking(true)?;

        let mut wire = login::agree(open.offer.parse().ok().as_ref());
        let (endpoint, sockets) = self.find_port(user, open, &wire)?;
        let terms = match &mut wire {
            Wire::Stock => None,
            Wire::Multipath(terms) => {
                terms.session_id = sockets.is_none().then_some(seat.id);
                Some(terms.to_string())
            }
        };
        let (id, key) = (seat.id, Key::generate());
        let opened = Opened {
            id: id.0,
            port: endpoint.port.into(),
            key: key.reveal().as_str().into(),
            terms,
        };
        let network = Some(Duration::from_secs(open.network_timeout_secs));
        let network = network.filter(|timeout| !timeout.is_zero());
        let newcomer = Box::new(Newcomer {
            seat,
            session: Session::new(mpmosh_sys::now(), key, &wire, Timeouts { network }),
            endpoint,
            sockets,
            master,
            master_copy,
            keeper,
            command: open.command.chars().take(MAX_COMMAND).collect(),
            signal_timeout: Duration::from_secs(open.signal_timeout_secs),
        });
        let adopted = self.worker(id).ask(|done| Job::Adopt(newcomer, done));
        adopted
            .context("the worker is gone")?
            .context("cannot take on the session")?;
        Ok(opened)
    }

    /// The shared port if it suits the request, or else a new port and its sockets.
    fn find_port(
        &self,
        user: Uid,
        open: &Open,
        wire: &Wire,
    ) -> Result<(Endpoint, Option<Vec<UdpSocket>>)> {
        let ip: Option<IpAddr> = open.ip.as_deref().map(str::parse).transpose()?;
        let ports: Option<PortRange> = open.ports.as_deref().map(str::parse).transpose()?;
        let ip = ip.or(self.shared.and_then(|shared| shared.ip));
        if let (Some(shared), Wire::Multipath(_)) = (self.shared, wire)
            && ip.is_none_or(|ip| shared.covers(ip) && UdpSocket::bind((ip, 0)).is_ok())
            && ports.is_none_or(|ports| ports.allows(shared.port))
        {
            return Ok((Endpoint { ip, ..shared }, None));
        }
        let ports = ports.unwrap_or_default();
        ensure!(
            !ports.is_privileged() || user.is_root() || user == geteuid(),
            "the daemon gives out no UDP port below 1024\nChoose a higher one with -p."
        );
        let (endpoint, sockets) = ports::bind(ip, ports)?;
        Ok((endpoint, Some(sockets)))
    }

    /// Must agree with how `udp::bind_group` steers datagrams.
    fn worker(&self, id: SessionId) -> &Mailbox {
        &self.workers[id.0 as usize % self.workers.len()]
    }
}

/// Tells the caller why not, if it still listens.
pub fn refuse(stream: &UnixStream, error: &anyhow::Error) {
    let _ = reply(stream, Reply::Refused(format!("{error:#}")));
}

fn reply(stream: &UnixStream, reply: Reply) -> io::Result<()> {
    frame::write(stream, &Answer { reply: Some(reply) })
}

fn read_hello(stream: &UnixStream) -> io::Result<(Hello, Option<OwnedFd>)> {
    // On the BSDs it has inherited the listener's mode.
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let mut first = [0];
    let (len, fd) = unix::receive_with_fd(stream, &mut first)?;
    Ok((frame::read(first[..len].chain(stream))?, fd))
}
