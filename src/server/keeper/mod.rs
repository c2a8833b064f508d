//! The shell's parent. It does what must be done as the user, and outlives any host.
//!
//! There is one for each session, so it sleeps through all traffic and touches little memory.

mod orphan;

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{self, Child, Command, ExitStatus};
use std::time::Duration;

use anyhow::{Context, Result};
use mpmosh_sys::pty::Pty;
use mpmosh_sys::{Time, utmp};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1};

use super::control::{FromKeeper, Modes, Open, Order, Report, ToKeeper, frame};
use super::role::ProcessRole;
use crate::signals::{self, Signals};

/// Returns when the shell has exited or is to be hung up on. Once no process holds the pty, the
/// system hangs up on whatever still runs there.
pub fn run(command: Vec<OsString>) -> Result<()> {
    let signals = signals::catch(&[SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1])?;
    let mut host = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let pty = Pty {
        master: io::stdout().as_fd().try_clone_to_owned()?,
        slave: io::stderr().as_fd().try_clone_to_owned()?,
    };
    // Made now, while this program's file is sure to be the one that is running.
    let mut role = ProcessRole::Shell.command();
    role.args(command);
    let utmp = utmp::Entry::new(&pty, utmp_host(None));
    let mut keeper = Keeper {
        signals,
        pty: &pty,
        role,
        shell: None,
        utmp,
        legacy: Legacy::default(),
    };

    while keeper.serve(&host)? == Departure::HostLost {
        keeper.utmp.set_host(utmp_host(None));
        match orphan::await_owner(&mut keeper)? {
            Some(next) => host = next,
            None => break,
        }
    }
    Ok(())
}

struct Keeper<'a> {
    signals: Signals,
    pty: &'a Pty,
    role: Command,
    shell: Option<Shell>,
    utmp: utmp::Entry<'a>,
    legacy: Legacy,
}

/// What the host has said that matters once it is gone.
#[derive(Default)]
struct Legacy {
    /// If the client is away: when the host said so, and for how long it had been by then.
    silence: Option<(Time, Duration)>,
    modes: Modes,
    /// Empty unless the host stopped in good order.
    snapshot: Vec<u8>,
}

struct Shell {
    process: Child,
    started: Time,
    /// What another host needs to be told in order to take the session up.
    record: Open,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Departure {
    SessionOver,
    /// The host went away without hanging up.
    HostLost,
}

impl Keeper<'_> {
    fn serve(&mut self, host: &UnixStream) -> Result<Departure> {
        loop {
            let fds = [host.as_fd(), self.signals.get_read().as_fd()];
            let [ordered, _] = signals::wait(fds, None)?;
            for report in self.reports()? {
                // If the host is gone, reading from it will tell.
                let _ = frame::write(
                    host,
                    &FromKeeper {
                        report: Some(report),
                    },
                );
                if let Report::Exited(_) = report {
                    return Ok(Departure::SessionOver);
                }
            }
            if !ordered {
                continue;
            }
            let Ok(ToKeeper { order }) = frame::read(host) else {
                return Ok(Departure::HostLost);
            };
            match order {
                Some(Order::Start(record)) => self.start(record).context("cannot start a shell")?,
                Some(Order::Contact(ip)) => {
                    self.legacy.silence = None;
                    self.utmp.set_host(utmp_host(Some(&ip)));
                }
                Some(Order::Silence(silence)) => {
                    let so_far = Duration::from_millis(silence.ms);
                    self.legacy.silence = Some((mpmosh_sys::now(), so_far));
                    self.utmp.set_host(utmp_host(None));
                }
                Some(Order::Modes(modes)) => self.legacy.modes = modes,
                Some(Order::Keep(len)) => match frame::read_snapshot(host, len) {
                    Ok(snapshot) => self.legacy.snapshot = snapshot,
                    Err(_) => return Ok(Departure::HostLost),
                },
                Some(Order::HangUp(())) => return Ok(Departure::SessionOver),
                None => {}
            }
        }
    }

    /// What signals have asked for, and whether the shell has exited.
    fn reports(&mut self) -> io::Result<Vec<Report>> {
        let report = |signal| match signal {
            SIGINT | SIGTERM => Some(Report::Stop(())),
            SIGUSR1 => Some(Report::StopIfIdle(())),
            _ => None,
        };
        let mut reports: Vec<_> = self.signals.pending().filter_map(report).collect();
        if let Some(shell) = &mut self.shell {
            reports.extend(shell.process.try_wait()?.map(exit_code).map(Report::Exited));
        }
        Ok(reports)
    }

    fn start(&mut self, record: Open) -> io::Result<()> {
        if self.shell.is_none() {
            let (input, output) = (self.pty.slave.try_clone()?, self.pty.slave.try_clone()?);
            let process = self.role.stdin(input).stdout(output).spawn()?;
            self.shell = Some(Shell {
                process,
                started: mpmosh_sys::now(),
                record,
            });
        }
        Ok(())
    }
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
