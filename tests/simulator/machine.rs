//! The server's machine: the shipped session and keeper, with a simulated pty and control socket.
//!
//! This stands in for their drivers, so it makes no decisions of its own.

use std::net::SocketAddr;
use std::sync::Arc;

use mpmosh::internals::control::{List, Open, Opened, Report, Request, Summary};
use mpmosh::internals::server::*;
use mpmosh::internals::snapshot;
use mpmosh::internals::terminal::Size;
use mpmosh::multipath::{SessionId, Time};

/// How much input a pty holds.
pub const PTY_BYTES: usize = 4096;

/// The life of the toy command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shell {
    NotStarted,
    Running,
    Exited,
    HungUp,
}

pub struct Machine {
    /// `None` once the host has finished with the session, or has crashed.
    pub host: Option<Session>,
    /// Why the host finished with the session.
    pub end: Option<EndReason>,
    pub keeper: Keeper,
    pub shell: Shell,
    /// The client's address, as utmp would show it.
    pub utmp: Option<String>,
    /// Input that the command has yet to read. The pty holds the first [`PTY_BYTES`], and the host
    /// the rest.
    pub pty_input: Vec<u8>,
    /// The size that the host last gave the pty.
    pub pty_size: Size,
    /// Whether a keeper that looks for a new host finds one.
    pub is_daemon_running: bool,
    /// Whether a new host takes the session, but its answer does not reach the keeper.
    pub loses_answers: bool,
    /// How many times a keeper has looked for one.
    pub reopen_tries: usize,
    /// Whether the host has a read of the pty under way that it cannot cancel yet.
    pub is_read_stuck: bool,
    /// Output that the command has written to the pty and no host has read.
    pty_output: Vec<u8>,
    /// Whether the host has the pty and the connection to the keeper open.
    is_connected: bool,
    location: Location,
}

impl Machine {
    pub fn new(now: Time, mut session: Session, addresses: Arc<[SocketAddr]>) -> Self {
        session.set_addresses(Arc::clone(&addresses));
        Self {
            host: Some(session),
            end: None,
            keeper: Keeper::new(now),
            shell: Shell::NotStarted,
            utmp: None,
            pty_input: Vec::new(),
            pty_size: Size::new(80, 24),
            is_daemon_running: true,
            loses_answers: false,
            reopen_tries: 0,
            is_read_stuck: false,
            pty_output: Vec::new(),
            is_connected: true,
            location: Location {
                addresses,
                ..Location::default()
            },
        }
    }

    /// The session, which must have a host.
    #[track_caller]
    pub fn session(&mut self) -> &mut Session {
        self.host.as_mut().expect("the session has a host")
    }

    pub fn set_addresses(&mut self, addresses: Arc<[SocketAddr]>) {
        if let Some(session) = &mut self.host {
            session.set_addresses(Arc::clone(&addresses));
        }
        self.location.addresses = addresses;
    }

    /// The command writes to the pty.
    pub fn write(&mut self, now: Time, output: &[u8]) {
        self.pty_output.extend(output);
        self.read_pty(now);
    }

    /// The command exits.
    pub fn exit(&mut self, now: Time, code: i32) {
        self.shell = Shell::Exited;
        self.signal_keeper(now, Report::Exited(code));
    }

    /// The keeper gets the signal that stands for `report`.
    pub fn signal_keeper(&mut self, now: Time, report: Report) {
        self.keeper.handle_report(now, report);
        self.run_keeper(now);
    }

    /// The host is killed.
    pub fn crash_host(&mut self, now: Time) {
        self.host = None;
        self.pty_input.truncate(PTY_BYTES);
        self.disconnect(now);
    }

    /// What `mpmosh-server list` shows.
    pub fn list(&mut self, now: Time) -> Option<Summary> {
        if let Some(summary) = self
            .host
            .as_ref()
            .and_then(|it| it.list(now, List::default()))
        {
            return Some(summary);
        }
        match self.ask_keeper(now, Request::List(List::default()))? {
            KeeperResponse::Sessions(summary) => summary,
            other => panic!("{other:?}"),
        }
    }

    /// `mpmosh-server kill`.
    pub fn kill(&mut self, now: Time, id: SessionId) {
        let is_listed = |session: &&mut Session| {
            session
                .list(now, List::default())
                .is_some_and(|it| it.id == id.0)
        };
        match self.host.as_mut().filter(is_listed) {
            Some(session) => session.kill(now),
            None => drop(self.ask_keeper(now, Request::Kill(id.0))),
        }
        self.run_keeper(now);
    }

    /// A login asks to attach. An orphaned keeper gives the session to a new host.
    pub fn attach(&mut self, now: Time, login: Open) -> Option<Opened> {
        let selector = login.wanted()?;
        if let Some(session) = self.host.as_mut().filter(|it| it.is_selected_by(&selector)) {
            return Some(session.attach(now, &login));
        }
        let KeeperResponse::Attach(open) = self.ask_keeper(now, Request::Attach(login))? else {
            return None;
        };
        let opened = self.start_host(now, &open);
        self.keeper.handle_attached(now, opened.id);
        Some(opened)
    }

    /// Runs the timers of both processes, and performs their actions.
    pub fn run_actions(&mut self, now: Time) {
        self.run_keeper(now);
        self.read_pty(now);
        let queued = self.pty_input.len().saturating_sub(PTY_BYTES);
        self.host
            .iter_mut()
            .for_each(|session| session.set_pty_queue(queued));
        while let Some(action) = self.host.as_mut().and_then(|it| it.poll_action(now)) {
            self.perform(now, action);
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        let host = self.host.as_ref().and_then(Session::next_deadline);
        host.into_iter().chain(self.keeper.next_deadline()).min()
    }

    fn perform(&mut self, now: Time, action: Action) {
        match action {
            Action::Input(keys) if self.is_connected => self.pty_input.extend(keys),
            Action::Input(_) => {}
            Action::Resize(size) => self.pty_size = size,
            Action::Order(order) => {
                assert!(self.is_connected, "{order:?} after the keeper was let go");
                if self.keeper.state() != KeeperState::Ended {
                    self.keeper.handle_order(now, *order);
                    self.run_keeper(now);
                }
            }
            Action::StopPty if self.is_read_stuck => {}
            Action::StopPty => {
                let unwritten = self
                    .pty_input
                    .split_off(PTY_BYTES.min(self.pty_input.len()));
                self.session().handle_pty_stopped(now, unwritten);
            }
            Action::SaveSnapshot(snapshot) => self.keeper.handle_snapshot(snapshot),
            Action::CheckPty => {
                let is_empty = self.pty_output.is_empty();
                self.session().handle_pty_checked(is_empty);
            }
            Action::CheckKeeper => self.session().handle_keeper_flushed(now),
            Action::CloseShell => self.disconnect(now),
            Action::Finished(reason) => self.end = Some(reason),
        }
    }

    fn run_keeper(&mut self, now: Time) {
        while let Some(action) = self.keeper.poll_action(now) {
            match action {
                KeeperAction::StartShell => self.shell = Shell::Running,
                KeeperAction::SetClientAddress(ip) => self.utmp = ip,
                KeeperAction::Report(report) => self.session().handle_report(now, report),
                // The toy command draws only when a test says so.
                KeeperAction::ProvokeRedraw => {}
                KeeperAction::Reopen(open) => {
                    self.reopen_tries += 1;
                    // The last host has the port until it has finished.
                    if self.is_daemon_running && self.host.is_none() {
                        let opened = self.start_host(now, &open);
                        match self.loses_answers {
                            true => self
                                .keeper
                                .handle_reopen_failed(now, ReopenFailure::Refused),
                            false => self.keeper.handle_reopened(now, opened.id),
                        }
                    } else {
                        self.keeper.handle_reopen_failed(now, ReopenFailure::NoHost);
                    }
                }
            }
        }
        if self.keeper.state() == KeeperState::Ended && self.shell == Shell::Running {
            self.shell = Shell::HungUp;
        }
    }

    fn start_host(&mut self, now: Time, open: &Open) -> Opened {
        let earlier = match self.keeper.recovery() {
            Recovery::Snapshot(bytes) => snapshot::unpack(bytes),
            Recovery::Modes(modes) => snapshot::unpack(&snapshot::blank(self.pty_size, modes)),
        };
        let (session, opened) = Session::open(
            now,
            open.identity().id,
            open,
            earlier,
            self.location.clone(),
        );
        (self.host, self.end, self.is_connected) = (Some(session), None, true);
        opened
    }

    fn read_pty(&mut self, now: Time) {
        let Some(session) = self.host.as_mut().filter(|it| it.wants_output()) else {
            return;
        };
        if !self.pty_output.is_empty() {
            session.handle_output(now, &std::mem::take(&mut self.pty_output));
            while !session.emulate_pending(now) {}
        }
    }

    fn disconnect(&mut self, now: Time) {
        if std::mem::take(&mut self.is_connected) {
            self.keeper.handle_host_lost(now);
            self.run_keeper(now);
        }
    }

    /// Only an orphaned keeper listens for requests.
    fn ask_keeper(&mut self, now: Time, request: Request) -> Option<KeeperResponse> {
        (self.keeper.state() == KeeperState::Orphaned)
            .then(|| self.keeper.handle_request(now, request))
    }
}
