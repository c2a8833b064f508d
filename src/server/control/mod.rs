//! The control protocol, spoken to a host over a Unix socket, and its client.

pub mod frame;
mod listener;
mod message;
pub mod respond;

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use mpmosh_sys::unix;

pub use self::listener::ControlListener;
pub use self::message::*;

/// How long either end waits for the other during a request.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection to a host, good for one request.
#[derive(Debug)]
pub struct ControlClient(pub UnixStream);

impl ControlClient {
    /// Hands over a pty, and for a shell that is running its terminal snapshot. Returns the
    /// session, and the connection for its keeper.
    pub fn open(
        self,
        mut open: Open,
        snapshot: &[u8],
        master: BorrowedFd<'_>,
    ) -> Result<(Opened, OwnedFd), Error> {
        if let Some(resume) = &mut open.resume {
            resume.snapshot_len = snapshot.len() as u32;
        }
        let sent = unix::send_with_fd(&self.0, &hello(Request::Open(open))?, master)
            .and_then(|()| io::Write::write_all(&mut &self.0, snapshot));
        let Reply::Opened(opened) = self.first_reply(sent)? else {
            return Err(Error::UnexpectedReply);
        };
        self.0.set_read_timeout(None)?;
        Ok((opened, self.0.into()))
    }

    /// Asks for a fresh key to the session that `login` wants, if this host has it.
    pub fn attach(self, login: Open) -> Result<Option<Opened>, Error> {
        let sent = io::Write::write_all(&mut &self.0, &hello(Request::Attach(login))?);
        match self.first_reply(sent)? {
            Reply::Opened(opened) => Ok(Some(opened)),
            Reply::Done(()) => Ok(None),
            _ => Err(Error::UnexpectedReply),
        }
    }

    /// Lists or kills sessions, and returns those concerned.
    pub fn ask(self, request: Request) -> Result<Vec<Summary>, Error> {
        let sent = io::Write::write_all(&mut &self.0, &hello(request)?);
        let mut reply = self.first_reply(sent)?;
        let mut sessions = Vec::new();
        loop {
            match reply {
                Reply::Session(summary) => sessions.push(summary),
                Reply::Done(()) => return Ok(sessions),
                _ => return Err(Error::UnexpectedReply),
            }
            reply = self.reply()?;
        }
    }

    /// A host may refuse and close before it reads. Its reason then says more than a broken pipe.
    fn first_reply(&self, sent: io::Result<()>) -> Result<Reply, Error> {
        match sent {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            _ => self.reply(),
        }
    }

    fn reply(&self) -> Result<Reply, Error> {
        match frame::read::<Answer>(&self.0)?.reply {
            Some(Reply::Unsupported(version)) => Err(Error::Version(version)),
            Some(Reply::Refused(reason)) => Err(Error::Refused(reason)),
            Some(reply) => Ok(reply),
            None => Err(Error::UnexpectedReply),
        }
    }
}

/// Why a request failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Refused(String),
    #[error("it speaks version {0} of the control protocol, not {VERSION}; restart it")]
    Version(u32),
    #[error("its reply does not fit the request")]
    UnexpectedReply,
    #[error("it did not answer in time")]
    TimedOut,
    #[error("it closed the connection")]
    Closed,
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => Self::TimedOut,
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => Self::Closed,
            _ => Self::Io(error),
        }
    }
}

fn hello(request: Request) -> io::Result<zeroize::Zeroizing<Vec<u8>>> {
    frame::encode(&Hello {
        version: VERSION,
        request: Some(request),
    })
}
