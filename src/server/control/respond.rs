//! The server's end of a control request.

use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use mpmosh_sys::unix;

use super::{Answer, Hello, Opened, REQUEST_TIMEOUT, Reply, Request, Summary, VERSION, frame};

/// The result of a request that was granted.
pub enum Response {
    /// The requester's client may now connect.
    Opened(Opened),
    /// These sessions were listed or killed. With none, it also says that none was found to attach.
    Sessions(Vec<Summary>),
}

/// Reads the one request on `stream`, with any descriptor, and sends what `serve` makes of it.
pub fn respond(
    stream: &UnixStream,
    serve: impl FnOnce(Request, Option<OwnedFd>) -> Result<Response>,
) -> Result<()> {
    let attempt = || {
        let (hello, fd) = read_hello(stream).context("cannot read the request")?;
        if hello.version != VERSION {
            return Ok(reply(stream, Reply::Unsupported(VERSION))?);
        }
        let request = hello
            .request
            .context("the daemon is too old for this request\nRestart it.")?;
        ensure!(!is_abandoned(stream), "the requester has stopped waiting");
        let sessions = match serve(request, fd)? {
            Response::Opened(opened) => return Ok(reply(stream, Reply::Opened(opened))?),
            Response::Sessions(sessions) => sessions,
        };
        let mut replies = sessions
            .into_iter()
            .map(Reply::Session)
            .chain([Reply::Done(())]);
        anyhow::Ok(replies.try_for_each(|each| reply(stream, each))?)
    };
    attempt().inspect_err(|error| refuse(stream, error))
}

/// Whether the requester has closed `stream`, as it does when it gives up. Its request must then
/// not run: the requester has gone on as if it had failed.
///
/// An empty write tells this from a requester that has only finished sending, on every system.
pub fn is_abandoned(mut stream: &UnixStream) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, NotConnected};

    let written = stream.write(&[]);
    written.is_err_and(|error| matches!(error.kind(), BrokenPipe | ConnectionReset | NotConnected))
}

/// Sends the reason for a refusal, if the requester still listens.
pub fn refuse(stream: &UnixStream, error: &anyhow::Error) {
    let _ = reply(stream, Reply::Refused(format!("{error:#}")));
}

fn reply(stream: &UnixStream, reply: Reply) -> io::Result<()> {
    frame::write(stream, &Answer { reply: Some(reply) })
}

fn read_hello(stream: &UnixStream) -> io::Result<(Hello, Option<OwnedFd>)> {
    // On the BSDs an accepted socket inherits `O_NONBLOCK` from the listener.
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(REQUEST_TIMEOUT))?;
    stream.set_write_timeout(Some(REQUEST_TIMEOUT))?;
    let mut first = [0];
    let (len, fd) = unix::receive_with_fd(stream, &mut first)?;
    Ok((frame::read(first[..len].chain(stream))?, fd))
}
