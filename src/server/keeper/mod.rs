//! The keeper process: the shell's parent. It does what must be done as the user, and outlives any
//! host. This module is its I/O; the decisions are [`Keeper`]'s.
//!
//! There is one for each session, so it sleeps through all traffic and touches little memory.

mod requests;

use std::ffi::OsString;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{self, Child, Command, ExitStatus};

use anyhow::{Context, Result};
use mpmosh_sys::pty::Pty;
use mpmosh_sys::{now, utmp};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1};

use super::control::{FromKeeper, Listener, Order, Report, ToKeeper, frame};
use super::lifecycle::{Keeper, KeeperAction, KeeperState};
use super::role::ProcessRole;
use crate::signals::{self, Signals};

/// Returns when the shell has exited or is to be hung up on.
pub fn run(command: Vec<OsString>) -> Result<()> {
    let signals = signals::catch(&[SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1])?;
    let host = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let pty = Pty {
        master: io::stdout().as_fd().try_clone_to_owned()?,
        slave: io::stderr().as_fd().try_clone_to_owned()?,
    };
    // Made now, while this program's file is sure to be the one that is running.
    let mut shell_command = ProcessRole::Shell.command();
    shell_command.args(command);
    let mut process = KeeperProcess {
        keeper: Keeper::default(),
        socket: Socket::Host(host),
        signals,
        pty: &pty,
        shell_command,
        shell: None,
        utmp: utmp::Entry::new(&pty, utmp_host(None)),
    };
    while process.keeper.state() != KeeperState::Ended {
        process.turn()?;
    }
    Ok(())
}

struct KeeperProcess<'a> {
    keeper: Keeper,
    socket: Socket,
    signals: Signals,
    pty: &'a Pty,
    shell_command: Command,
    shell: Option<Child>,
    utmp: utmp::Entry<'a>,
}

/// A keeper takes either orders or requests.
enum Socket {
    Host(UnixStream),
    /// While it is orphaned.
    Listener(Listener),
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Host(host) => host.as_fd(),
            Self::Listener(listener) => listener.as_fd(),
        }
    }
}

impl KeeperProcess<'_> {
    fn turn(&mut self) -> Result<()> {
        let fds = [self.socket.as_fd(), self.signals.get_read().as_fd()];
        let timeout = self.keeper.next_deadline().map(|deadline| deadline - now());
        let [is_readable, _] = signals::wait(fds, timeout)?;
        for report in self.reports()? {
            let action = self.keeper.handle_report(now(), report);
            self.perform(action)?;
        }
        self.keeper.handle_timeout(now());
        if !is_readable || self.keeper.state() == KeeperState::Ended {
            return Ok(());
        }

        match &self.socket {
            Socket::Host(host) => {
                let action = read_order(host, &mut self.keeper)
                    .unwrap_or_else(|_| self.keeper.handle_host_lost(now()));
                self.perform(action)?;
                if self.keeper.state() == KeeperState::Orphaned {
                    self.socket = Socket::Listener(Listener::for_this_process()?);
                }
            }
            Socket::Listener(listener) => {
                if let Some(requester) = listener.accept()
                    && let Some(host) = requests::serve(&requester, &mut self.keeper, self.pty)
                {
                    self.socket = Socket::Host(host);
                }
            }
        }
        Ok(())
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
            reports.extend(shell.try_wait()?.map(exit_code).map(Report::Exited));
        }
        Ok(reports)
    }

    fn perform(&mut self, action: Option<KeeperAction>) -> Result<()> {
        match (action, &self.socket) {
            (Some(KeeperAction::StartShell), _) => {
                self.shell = Some(self.start_shell().context("cannot start a shell")?);
            }
            (Some(KeeperAction::SetClientAddress(ip)), _) => {
                self.utmp.set_host(utmp_host(ip.as_deref()));
            }
            (Some(KeeperAction::Report(report)), Socket::Host(host)) => {
                let report = Some(report);
                // If the host is gone, the next read will tell.
                let _ = frame::write(host, &FromKeeper { report });
            }
            (Some(KeeperAction::Report(_)) | None, _) => {}
        }
        Ok(())
    }

    fn start_shell(&mut self) -> io::Result<Child> {
        let (input, output) = (self.pty.slave.try_clone()?, self.pty.slave.try_clone()?);
        self.shell_command.stdin(input).stdout(output).spawn()
    }
}

/// Passes the host's next order to `keeper`. An error means that the host is gone.
fn read_order(host: &UnixStream, keeper: &mut Keeper) -> io::Result<Option<KeeperAction>> {
    let ToKeeper { order } = frame::read(host)?;
    if let Some(Order::Keep(len)) = order {
        keeper.handle_snapshot(frame::read_snapshot(host, len)?);
    }
    Ok(order.and_then(|order| keeper.handle_order(now(), order)))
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
