//! The server's machine: the shipped session and keeper, with a simulated pty and control socket.
//!
//! This stands in for their drivers, so it makes no decisions of its own.

use std::net::SocketAddr;
use std::sync::Arc;

use mpmosh::internals::control::{Open, Opened, Report, Request, Summary};
use mpmosh::internals::server::*;
use mpmosh::internals::snapshot;
use mpmosh::internals::terminal::Size;
use mpmosh::multipath::{SessionId, Time};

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
    /// Input that the host has written to the pty and the command has yet to read.
    pub pty_input: Vec<u8>,
    /// The size that the host last gave the pty.
    pub pty_size: Size,
    /// Whether a background job keeps the pty from ending when the shell exits.
    pub has_background_job: bool,
    /// Output that the command has written to the pty and no host has read.
    pty_output: Vec<u8>,
    /// Whether the host has the pty and the connection to the keeper open.
    is_connected: bool,
    location: Location,
}

impl Machine {
    pub fn new(mut session: Session, addresses: Arc<[SocketAddr]>) -> Self {
        session.set_addresses(Arc::clone(&addresses));
        Self {
            host: Some(session),
            end: None,
            keeper: Keeper::default(),
            shell: Shell::NotStarted,
            utmp: None,
            pty_input: Vec::new(),
            pty_size: Size::new(80, 24),
            has_background_job: false,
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
        let action = self.keeper.handle_report(now, report);
        self.perform_for_keeper(now, action);
    }

    /// The host is killed.
    pub fn crash_host(&mut self, now: Time) {
        self.host = None;
        self.disconnect(now);
    }

    /// What `mpmosh-server list` shows.
    pub fn list(&mut self, now: Time) -> Option<Summary> {
        if let Some(session) = self.open_session() {
            return Some(session.summary(now));
        }
        match self.ask_keeper(now, Request::List(Default::default()))? {
            KeeperResponse::Sessions(summary) => summary,
            other => panic!("{other:?}"),
        }
    }

    /// `mpmosh-server kill`.
    pub fn kill(&mut self, now: Time, id: SessionId) {
        match self.open_session() {
            Some(session) if session.identity().id == id => session.kill(now),
            Some(_) => {}
            None => drop(self.ask_keeper(now, Request::Kill(id.0))),
        }
        self.perform_for_keeper(now, None);
    }

    /// A login asks to attach. An orphaned keeper gives the session to a new host.
    pub fn attach(&mut self, now: Time, login: Open) -> Option<Opened> {
        if let Some(session) = self.open_session() {
            return login
                .wants(&session.identity())
                .then(|| session.attach(now, &login));
        }
        let (size, location) = (self.pty_size, self.location.clone());
        let KeeperResponse::Rehost(open, recovery) =
            self.ask_keeper(now, Request::Attach(login))?
        else {
            return None;
        };
        let earlier = match recovery {
            Recovery::Snapshot(bytes) => snapshot::unpack(bytes),
            Recovery::Modes(modes) => snapshot::unpack(&snapshot::blank(size, modes)),
        };
        let (session, opened) = Session::open(now, open.identity().id, &open, earlier, location);
        self.keeper.handle_rehosted(opened.id);
        (self.host, self.end, self.is_connected) = (Some(session), None, true);
        Some(opened)
    }

    /// Runs the timers of both processes, and performs the session's actions.
    pub fn run_actions(&mut self, now: Time) {
        self.keeper.handle_timeout(now);
        self.perform_for_keeper(now, None);
        self.read_pty(now);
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
                    let action = self.keeper.handle_order(now, order);
                    self.perform_for_keeper(now, action);
                }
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

    fn perform_for_keeper(&mut self, now: Time, action: Option<KeeperAction>) {
        match action {
            Some(KeeperAction::StartShell) => self.shell = Shell::Running,
            Some(KeeperAction::SetClientAddress(ip)) => self.utmp = ip,
            Some(KeeperAction::Report(report)) => self.session().handle_report(now, report),
            None => {}
        }
        if self.keeper.state() == KeeperState::Ended && self.shell == Shell::Running {
            self.shell = Shell::HungUp;
        }
    }

    fn read_pty(&mut self, now: Time) {
        let Some(session) = self.host.as_mut().filter(|it| it.wants_output()) else {
            return;
        };
        if !self.pty_output.is_empty() {
            session.handle_output(now, &std::mem::take(&mut self.pty_output));
            while !session.emulate_pending(now) {}
        }
        if self.shell == Shell::Exited && !self.has_background_job {
            session.handle_output_end();
        }
    }

    fn disconnect(&mut self, now: Time) {
        if std::mem::take(&mut self.is_connected) {
            let action = self.keeper.handle_host_lost(now);
            self.perform_for_keeper(now, action);
        }
    }

    fn open_session(&mut self) -> Option<&mut Session> {
        self.host.as_mut().filter(|it| it.state().is_open())
    }

    /// Only an orphaned keeper listens for requests.
    fn ask_keeper(&mut self, now: Time, request: Request) -> Option<KeeperResponse<'_>> {
        (self.keeper.state() == KeeperState::Orphaned)
            .then(|| self.keeper.handle_request(now, request))
    }
}
