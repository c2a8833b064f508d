//! The shell's parent. It does what must be done as the user, and holds no key.
//!
//! There is one for each session, so it sleeps through all traffic and touches little memory.

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{self, Child, Command, ExitStatus};

use anyhow::{Context, Result};
use mpmosh_sys::pty::Pty;
use mpmosh_sys::utmp;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1};

use super::control::{FromKeeper, Order, Report, ToKeeper, frame};
use super::signals;
use super::stage::Stage;

/// Returns when the shell has exited or the host has let go. Once neither process holds the pty,
/// the system hangs up on whatever still runs there.
pub fn run(command: Vec<OsString>) -> Result<()> {
    let mut signals = signals::catch(&[SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1])?;
    let host = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let pty = Pty {
        master: io::stdout().as_fd().try_clone_to_owned()?,
        slave: io::stderr().as_fd().try_clone_to_owned()?,
    };
    let report = |report| {
        frame::write(
            &host,
            &FromKeeper {
                report: Some(report),
            },
        )
    };
    // Made now, while this program's file is sure to be the one that is running.
    let mut unstarted = Some(Stage::Shell.command());
    let mut shell = None;
    let mut utmp = utmp::Entry::new(&pty, utmp_host(None));
    loop {
        let [ordered, _] = signals::wait([host.as_fd(), signals.get_read().as_fd()])?;
        for signal in signals.pending() {
            match signal {
                SIGINT | SIGTERM => report(Report::Stop(()))?,
                SIGUSR1 => report(Report::StopIfIdle(()))?,
                _ => {}
            }
        }
        if let Some(status) = shell.as_mut().map_or(Ok(None), Child::try_wait)? {
            return Ok(report(Report::Exited(exit_code(status)))?);
        }
        if ordered {
            let Ok(ToKeeper { order }) = frame::read(&host) else {
                return Ok(());
            };
            match order {
                Some(Order::Start(())) => {
                    if let Some(stage) = unstarted.take() {
                        shell = Some(start(stage, &command, &pty).context("cannot start a shell")?);
                    }
                }
                Some(Order::Contact(ip)) => utmp.set_host(utmp_host(Some(&ip))),
                Some(Order::Silence(())) => utmp.set_host(utmp_host(None)),
                None => {}
            }
        }
    }
}

fn start(mut stage: Command, command: &[OsString], pty: &Pty) -> io::Result<Child> {
    let (input, output) = (pty.slave.try_clone()?, pty.slave.try_clone()?);
    stage.args(command).stdin(input).stdout(output).spawn()
}

/// Exactly Mosh's form, since admins' scripts tell live sessions from abandoned ones by it.
fn utmp_host(client: Option<&str>) -> String {
    match client {
        Some(ip) => format!("{ip} via mosh [{}]", process::id()),
        None => format!("mosh [{}]", process::id()),
    }
}

/// The status as a shell's `$?` would give it.
fn exit_code(status: ExitStatus) -> i32 {
    status
        .code()
        .unwrap_or_else(|| 128 + status.signal().unwrap_or(0))
}
