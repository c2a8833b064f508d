//! Running the login, and what becomes of its output.

use std::io::{self, BufReader, PipeReader, Read, Write};
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::{Result, anyhow};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::login::{Reply, read_reply};
use crate::text::strip_controls;

/// How often to check that a silent login still runs.
const CHECK_EVERY: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 50_000_000,
};

/// How a login went.
#[derive(Debug)]
pub enum Outcome {
    /// A server is waiting for its client.
    Started(Reply),
    /// No server replied.
    Ended(ExitStatus),
}

/// Runs `login` to its end, showing on `out` what it prints for people. ssh's prompts bypass this:
/// they use the terminal itself.
pub fn run(login: Command, mut out: impl Write) -> Result<Outcome> {
    let mut login = Login::start(login)?;
    let show = |line: &str| drop(writeln!(out, "{}", strip_controls(line)));
    // A larger buffer would keep a copy of the key.
    let reply = read_reply(BufReader::with_capacity(1, &mut login), show);
    // What follows the reply is the server's farewell.
    io::copy(&mut login, &mut io::sink())?;
    let status = login.child.wait()?;
    match reply {
        Ok(Some(reply)) => Ok(Outcome::Started(reply)),
        Ok(None) => Ok(Outcome::Ended(status)),
        Err(error) => Err(anyhow!(
            "{error}\nCheck that --server, if given, runs mpmosh-server or mosh-server."
        )),
    }
}

/// A running login. Reading gives its standard output and error together.
struct Login {
    child: Child,
    output: PipeReader,
}

impl Login {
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

impl Read for Login {
    /// Ends when the login has, even if something that it left behind holds the pipe open, as the
    /// jump of a shared ssh connection does.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut has_exited = false;
        loop {
            let wait = if has_exited {
                Timespec::default()
            } else {
                CHECK_EVERY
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
        assert_eq!(Login { child, output }.read(&mut [0]).unwrap(), 0);
    }
}
