//! Runs the login command, which is ssh or a local server, and reads the server's reply from its
//! output.

use std::io::{self, BufRead, BufReader, PipeReader, Read, Write};
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::{Result, anyhow};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::login::{LoginReply, read_reply};
use crate::text::strip_controls;

/// How often to check whether a login that prints nothing has exited.
const EXIT_POLL_INTERVAL: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 50_000_000,
};

/// How `mpmosh-server new` starts the line that it prints after starting a session, but not after
/// attaching to one.
const NEW_SESSION_NOTICE: &str = "[mpmosh-server detached";

/// How much of the output after the reply is searched for that notice.
const MAX_TRAILER_BYTES: u64 = 64 << 10;

/// The result of running the login command.
#[derive(Debug)]
pub enum LoginResult {
    /// A server is waiting for its client.
    Started {
        reply: LoginReply,
        /// Whether an `mpmosh-server` said that it had started a new session.
        is_new: bool,
    },
    /// The command exited without a reply from a server.
    Exited(ExitStatus),
}

/// Runs `login` until it exits, and copies its banners and messages to `out`. ssh's prompts bypass
/// this, because ssh opens the terminal for them.
pub fn run(login: Command, mut out: impl Write) -> Result<LoginResult> {
    let mut login = LoginProcess::start(login)?;
    let mut is_new = false;
    let show = |line: &str| {
        // Without a terminal, ssh may deliver standard error ahead of the reply.
        is_new |= line.contains(NEW_SESSION_NOTICE);
        let _ = writeln!(out, "{}", strip_controls(line));
    };
    // Read one byte at a time: a larger buffer would keep a copy of the key that is never wiped.
    let reply = read_reply(BufReader::with_capacity(1, &mut login), show);
    let trailer = BufReader::new(login.by_ref().take(MAX_TRAILER_BYTES));
    for line in trailer.split(b'\n') {
        is_new |= String::from_utf8_lossy(&line?).contains(NEW_SESSION_NOTICE);
    }
    // Discard what follows the reply, such as a stock server's banner and "detached" notice.
    io::copy(&mut login, &mut io::sink())?;
    let status = login.child.wait()?;
    match reply {
        Ok(Some(reply)) => Ok(LoginResult::Started { reply, is_new }),
        Ok(None) => Ok(LoginResult::Exited(status)),
        Err(error) => Err(anyhow!(
            "{error}\nCheck that --server, if given, runs mpmosh-server or mosh-server."
        )),
    }
}

/// A running login command. Reading it gives its standard output and standard error together.
struct LoginProcess {
    child: Child,
    output: PipeReader,
}

impl LoginProcess {
    fn start(mut command: Command) -> Result<Self> {
        let (output, writer) = io::pipe()?;
        command.stdin(Stdio::null());
        command.stdout(writer.try_clone()?).stderr(writer);
        let child = command.spawn().map_err(|error| {
            anyhow!(
                "cannot run {}: {error}\nInstall it, or name another command with --ssh.",
                command.get_program().display()
            )
        })?;
        Ok(Self { child, output })
    }
}

impl Read for LoginProcess {
    /// Returns end of file once the command has exited, even if a background process still holds
    /// the pipe open, as the `ProxyJump` of a shared ssh connection does.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut has_exited = false;
        loop {
            let wait = if has_exited {
                Timespec::default()
            } else {
                EXIT_POLL_INTERVAL
            };
            if poll(&mut [PollFd::new(&self.output, PollFlags::IN)], Some(&wait))? > 0 {
                return self.output.read(buffer);
            } else if has_exited {
                return Ok(0);
            }
            has_exited = self.child.try_wait()?.is_some();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_ends_although_its_output_stays_open() {
        let (output, _held_open) = io::pipe().unwrap();
        let child = Command::new("true").spawn().unwrap();
        assert_eq!(LoginProcess { child, output }.read(&mut [0]).unwrap(), 0);
    }
}
