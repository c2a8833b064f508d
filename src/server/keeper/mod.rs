//! The keeper process: the shell's parent. It does what must be done as the user, and outlives any
//! host. This module is its I/O; the decisions are [`Keeper`]'s.
//!
//! There is one for each session, so it sleeps through all traffic and touches little memory.

mod rehost;

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{self, Child, Command, ExitStatus};
use std::{env, io};

use anyhow::{Context, Result};
use mpmosh_sys::process::{CoreLimit, disable_core_dumps, restore_core_limit_in};
use mpmosh_sys::pty::Pty;
use mpmosh_sys::user_socket::UserSocket;
use mpmosh_sys::{now, utmp};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1};

use super::control::{ControlListener, FromKeeper, Order, Report, ToKeeper, frame};
use super::lifecycle::{Keeper, KeeperAction, KeeperState, ReopenFailure};
use super::placement::HostKind;
use super::registry;
use super::role::ProcessRole;
use crate::signals::{self, Signals};

/// Tells a keeper the control socket of its session's daemon. It is unset for a standalone session.
pub const DAEMON_VARIABLE: &str = "MPMOSH_KEEPER_DAEMON";

/// Returns when the shell has exited or is to be hung up on.
pub fn run(command: Vec<OsString>) -> Result<()> {
    let registry_entry = registry::register_session();
    let signals = signals::catch(&[SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1])?;
    let host = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    // The host learns that it has been given up when the last copy of this socket closes.
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    let pty = Pty {
        master: io::stdout().as_fd().try_clone_to_owned()?,
        slave: io::stderr().as_fd().try_clone_to_owned()?,
    };
    // Made now, while this program's file is sure to be the one that is running.
    let mut shell_command = ProcessRole::Shell.command();
    shell_command.args(command).env_remove(DAEMON_VARIABLE);
    // This process will hold the resumption secret, but the shell keeps the login's limit.
    let core_limit = disable_core_dumps()?;
    restore_core_limit_in(&mut shell_command, core_limit);
    let mut process = KeeperProcess {
        keeper: Keeper::new(now()),
        socket: KeeperSocket::Host(host),
        host_kind: match env::var_os(DAEMON_VARIABLE) {
            Some(socket) => HostKind::Daemon(socket.into()),
            None => HostKind::Standalone(None),
        },
        old_hosts: Vec::new(),
        core_limit,
        signals,
        pty: &pty,
        shell_command,
        shell: None,
        login: Some(LoginRecords {
            utmp: utmp::Entry::new(&pty, utmp_host(None)),
            _registry_entry: registry_entry,
        }),
    };
    loop {
        while let Some(action) = process.keeper.poll_action(now()) {
            process.perform(action)?;
        }
        if process.keeper.state() == KeeperState::Ended {
            return Ok(());
        }
        process.wait()?;
    }
}

struct KeeperProcess<'a> {
    keeper: Keeper,
    socket: KeeperSocket,
    host_kind: HostKind,
    /// Standalone hosts that this process started, and has yet to reap.
    old_hosts: Vec<Child>,
    core_limit: CoreLimit,
    signals: Signals,
    pty: &'a Pty,
    shell_command: Command,
    shell: Option<Child>,
    /// Dropped when the shell exits, though the keeper may stay to report that.
    login: Option<LoginRecords<'a>>,
}

/// What shows that the session exists, and reserves its name.
struct LoginRecords<'a> {
    utmp: utmp::Entry<'a>,
    _registry_entry: Option<UserSocket>,
}

/// A keeper takes either orders or requests.
enum KeeperSocket {
    Host(UnixStream),
    /// While it is orphaned. A keeper that cannot listen still holds its shell and finds it a host.
    Listener(Option<ControlListener>),
}

impl KeeperProcess<'_> {
    /// Sleeps until there is an event or the keeper's deadline has come, and passes events on.
    fn wait(&mut self) -> Result<()> {
        let signals = self.signals.get_read().as_fd();
        let timeout = self.keeper.next_deadline().map(|deadline| deadline - now());
        let is_readable = match &self.socket {
            KeeperSocket::Host(host) => signals::wait([host.as_fd(), signals], timeout)?[0],
            KeeperSocket::Listener(Some(listener)) => {
                signals::wait([listener.as_fd(), signals], timeout)?[0]
            }
            KeeperSocket::Listener(None) => signals::wait([signals], timeout).map(|_| false)?,
        };
        for report in self.reports()? {
            self.keeper.handle_report(now(), report);
        }
        self.old_hosts
            .retain_mut(|host| matches!(host.try_wait(), Ok(None)));
        match &self.socket {
            _ if !is_readable || self.keeper.state() == KeeperState::Ended => {}
            KeeperSocket::Host(host) => {
                if read_order(host, &mut self.keeper).is_err() {
                    self.keeper.handle_host_lost(now());
                    self.socket = KeeperSocket::Listener(ControlListener::for_this_process().ok());
                }
            }
            KeeperSocket::Listener(listener) => {
                if let Some(requester) = listener.as_ref().and_then(ControlListener::accept) {
                    self.serve(&requester);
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
        if let Some(status) = self
            .shell
            .as_mut()
            .map(Child::try_wait)
            .transpose()?
            .flatten()
        {
            (self.shell, self.login) = (None, None);
            reports.push(Report::Exited(exit_code(status)));
        }
        Ok(reports)
    }

    fn perform(&mut self, action: KeeperAction) -> Result<()> {
        match action {
            KeeperAction::StartShell => {
                self.shell = Some(self.start_shell().context("cannot start a shell")?)
            }
            KeeperAction::SetClientAddress(ip) => {
                if let Some(login) = &mut self.login {
                    login.utmp.set_host(utmp_host(ip.as_deref()));
                }
            }
            KeeperAction::Report(report) => {
                if let KeeperSocket::Host(host) = &self.socket {
                    let report = Some(report);
                    // If the host is gone, the next read will tell.
                    let _ = frame::write(host, &FromKeeper { report });
                }
            }
            // At worst the screen stays blank until a program draws.
            KeeperAction::ProvokeRedraw => drop(self.provoke_redraw()),
            KeeperAction::Reopen(open) => match self.reopen(&open) {
                Ok(Some(opened)) => self.keeper.handle_reopened(now(), opened.id),
                Ok(None) => self
                    .keeper
                    .handle_reopen_failed(now(), ReopenFailure::NoHost),
                Err(_) => self
                    .keeper
                    .handle_reopen_failed(now(), ReopenFailure::Refused),
            },
        }
        Ok(())
    }

    fn start_shell(&mut self) -> io::Result<Child> {
        let (input, output) = (self.pty.slave.try_clone()?, self.pty.slave.try_clone()?);
        self.shell_command.stdin(input).stdout(output).spawn()
    }
}

/// Passes the host's next order to `keeper`. An error means that the host is gone.
fn read_order(host: &UnixStream, keeper: &mut Keeper) -> io::Result<()> {
    let ToKeeper { order } = frame::read(host)?;
    if let Some(Order::Keep(len)) = order {
        keeper.handle_snapshot(frame::read_snapshot(host, len)?);
    }
    order
        .into_iter()
        .for_each(|order| keeper.handle_order(now(), order));
    Ok(())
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
