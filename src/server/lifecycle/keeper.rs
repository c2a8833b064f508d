//! The keeper's part: it obeys its host, and when that is gone it finds the session another.

use std::collections::VecDeque;
use std::time::Duration;

use super::ClientSilence;
use super::backoff::{Backoff, ReopenFailure};
use super::host::{EXIT_LINGER, FIRST_CONTACT_TIMEOUT};
use crate::datagram::Time;
use crate::server::control::{Modes, Open, Order, Report, Request, Resume, Summary};

/// Where a session is in its life, as its keeper sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeeperState {
    /// A host has the session.
    Hosted,
    /// The host has gone. Nobody reads the pty, so a program that writes much waits, and no output
    /// is lost.
    Orphaned,
    /// The keeper is to exit. Once no process holds the pty, the system hangs up on the shell.
    Ended,
}

/// What a keeper needs its driver to do.
#[derive(Debug, PartialEq)]
pub enum KeeperAction {
    /// Start the shell on the pty.
    StartShell,
    /// Show in utmp that the client is at this address, or away.
    SetClientAddress(Option<String>),
    /// Send this to the host.
    Report(Report),
    /// The screen went with the host: change the pty's size, so that programs draw theirs again.
    ProvokeRedraw,
    /// Put this request and the [recovery](Keeper::recovery) to a host like the last one. Then call
    /// [`Keeper::handle_reopened`] or [`Keeper::handle_reopen_failed`].
    Reopen(Box<Open>),
}

/// What an orphaned keeper makes of a control request.
#[derive(Debug, PartialEq)]
pub enum KeeperResponse {
    /// Answer with this session, or with none.
    Sessions(Option<Summary>),
    /// Put this request and the [recovery](Keeper::recovery) to any host, then call
    /// [`Keeper::handle_attached`].
    Attach(Box<Open>),
    /// Only a host can grant the request.
    Refused,
}

/// What is left of the terminal for the next host.
#[derive(Debug, PartialEq, Eq)]
pub enum Recovery<'a> {
    /// The host stopped in good order, and left this terminal snapshot.
    Snapshot(&'a [u8]),
    /// The host crashed. Only these DEC private modes are known.
    Modes(&'a [u32]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Shell {
    NotStarted,
    Running,
    /// The keeper stays until a host has the exit code and the last output.
    Exited {
        code: i32,
        at: Time,
    },
}

/// One session, as its keeper knows it. After any input, and when
/// [`next_deadline`](Self::next_deadline) has come, drain [`poll_action`](Self::poll_action).
pub struct Keeper {
    state: KeeperState,
    shell: Shell,
    created: Time,
    /// The session's ID, name, command and time-outs.
    record: Open,
    /// The request that gives the session to a new host with no login. A host from before
    /// resumption sends none.
    reopen: Option<Box<Open>>,
    /// Whether `reopen` came from an earlier host than the present one.
    is_reopen_inherited: bool,
    backoff: Backoff,
    /// A signal has asked to end the session, and no host has acted on it yet.
    is_stop_pending: bool,
    /// Set while the client is away or there is no host.
    silence: Option<ClientSilence>,
    modes: Modes,
    /// Empty unless the host has stopped in good order.
    snapshot: Vec<u8>,
    actions: VecDeque<KeeperAction>,
}

impl Keeper {
    /// The keeper of a session that a host has just opened.
    pub fn new(now: Time) -> Self {
        Self {
            state: KeeperState::Hosted,
            shell: Shell::NotStarted,
            created: now,
            record: Open::default(),
            reopen: None,
            is_reopen_inherited: false,
            backoff: Backoff::new(now),
            is_stop_pending: false,
            silence: None,
            modes: Modes::default(),
            snapshot: Vec::new(),
            actions: VecDeque::from([KeeperAction::Report(Report::Ready(()))]),
        }
    }

    /// The present state.
    pub fn state(&self) -> KeeperState {
        self.state
    }

    /// Takes an order from the host. The snapshot that [`Order::Keep`] announces goes to
    /// [`handle_snapshot`](Self::handle_snapshot).
    pub fn handle_order(&mut self, now: Time, order: Order) {
        match order {
            Order::Start(record) if self.shell == Shell::NotStarted => {
                (self.shell, self.record) = (Shell::Running, record);
                self.actions.push_back(KeeperAction::StartShell);
            }
            Order::Reopen(request) => {
                self.record = request.to_record(request.identity().id);
                (self.reopen, self.is_reopen_inherited) = (Some(request.into()), false);
            }
            Order::Contact(ip) => {
                // A host from before resumption has a client of its own, so ours is out of date.
                self.reopen.take_if(|_| self.is_reopen_inherited);
                self.silence = None;
                self.actions
                    .push_back(KeeperAction::SetClientAddress(Some(ip)));
            }
            Order::Silence(silence) => {
                self.silence = Some(ClientSilence::new(now, Duration::from_millis(silence.ms)));
                self.actions.push_back(KeeperAction::SetClientAddress(None));
            }
            Order::Modes(modes) => self.modes = modes,
            Order::HangUp(()) => self.state = KeeperState::Ended,
            Order::Start(_) | Order::Keep(_) => {}
        }
    }

    /// Takes the terminal snapshot of a host that is stopping.
    pub fn handle_snapshot(&mut self, snapshot: Vec<u8>) {
        self.snapshot = snapshot;
    }

    /// Takes a signal or the shell's exit. A host decides what follows, if there is one.
    pub fn handle_report(&mut self, now: Time, report: Report) {
        match report {
            Report::Exited(code) => self.shell = Shell::Exited { code, at: now },
            Report::Stop(()) => self.is_stop_pending = true,
            Report::StopIfIdle(()) if self.state == KeeperState::Orphaned => {
                self.is_stop_pending |= self.silence_at(now) >= self.record.signal_timeout();
            }
            Report::StopIfIdle(()) | Report::Ready(()) => {}
        }
        match self.state {
            KeeperState::Hosted => self.actions.push_back(KeeperAction::Report(report)),
            KeeperState::Orphaned => self.reconsider(now),
            KeeperState::Ended => {}
        }
    }

    /// Call this when the connection to the host has closed without a hang-up.
    pub fn handle_host_lost(&mut self, now: Time) {
        if self.state != KeeperState::Hosted {
            return;
        }
        self.state = KeeperState::Orphaned;
        self.silence.get_or_insert(ClientSilence::since(now));
        let has_crashed = self.snapshot.is_empty();
        self.backoff
            .start(now, has_crashed, self.record.identity().id);
        self.actions = VecDeque::from([KeeperAction::SetClientAddress(None)]);
        self.actions
            .extend(has_crashed.then_some(KeeperAction::ProvokeRedraw));
        self.reconsider(now);
    }

    /// Takes a request from the session's owner, while orphaned. The summary's `uid` is left 0.
    pub fn handle_request(&mut self, now: Time, request: Request) -> KeeperResponse {
        let summary = Summary {
            age_ms: (now - self.created).as_millis() as u64,
            silence_ms: Some(self.silence_at(now).as_millis() as u64),
            resumable: Some(self.reopen.is_some()),
            ..self.record.summary()
        };
        match request {
            Request::List(_) => KeeperResponse::Sessions(Some(summary)),
            Request::Kill(id) if id == summary.id => {
                self.is_stop_pending = true;
                self.reconsider(now);
                KeeperResponse::Sessions(Some(summary))
            }
            Request::Attach(login) if login.wants(&self.record.identity()) => {
                let (offer, ip, ports) = (login.offer, login.ip, login.ports);
                let request = Open {
                    offer,
                    ip,
                    ports,
                    ..self.record.clone()
                };
                KeeperResponse::Attach(self.complete(now, request.into()))
            }
            Request::Kill(_) | Request::Attach(_) => KeeperResponse::Sessions(None),
            Request::Open(_) => KeeperResponse::Refused,
        }
    }

    /// What to give a new host of the terminal.
    pub fn recovery(&self) -> Recovery<'_> {
        match &self.snapshot[..] {
            [] => Recovery::Modes(&self.modes.on),
            snapshot => Recovery::Snapshot(snapshot),
        }
    }

    /// Call this when a new host has taken the session for a login, under `id`.
    pub fn handle_attached(&mut self, now: Time, id: u32) {
        (self.reopen, self.silence) = (None, None);
        self.handle_reopened(now, id);
    }

    /// Call this when a new host has taken the session, under `id`.
    pub fn handle_reopened(&mut self, now: Time, id: u32) {
        (self.state, self.snapshot) = (KeeperState::Hosted, Vec::new());
        self.record.resume = Some(Resume {
            id,
            ..Resume::default()
        });
        self.is_reopen_inherited = true;
        self.backoff.succeed(now);

        let exit = match self.shell {
            Shell::Exited { code, .. } => Some(Report::Exited(code)),
            Shell::NotStarted | Shell::Running => None,
        };
        let stop = self.is_stop_pending.then_some(Report::Stop(()));
        let reports = [Some(Report::Ready(())), exit, stop].into_iter().flatten();
        self.actions.extend(reports.map(KeeperAction::Report));
    }

    /// Call this when no host has taken the session.
    pub fn handle_reopen_failed(&mut self, now: Time, failure: ReopenFailure) {
        self.backoff.fail(now, failure, self.has_waiting_client());
        if self.is_stop_pending {
            self.state = KeeperState::Ended;
        }
    }

    /// The next thing for the driver to do.
    pub fn poll_action(&mut self, now: Time) -> Option<KeeperAction> {
        if self.give_up_at().is_some_and(|limit| limit <= now) {
            self.state = KeeperState::Ended;
        }
        self.actions.pop_front().or_else(|| {
            let is_due = self.reopen_at()? <= now;
            let request = self.reopen.as_ref().filter(|_| is_due)?;
            Some(KeeperAction::Reopen(self.complete(now, request.clone())))
        })
    }

    /// When there will be something to poll without new input. A keeper with a host has no timer.
    pub fn next_deadline(&self) -> Option<Time> {
        self.give_up_at().into_iter().chain(self.reopen_at()).min()
    }

    /// Ends an orphaned session that has nothing left to wait for.
    fn reconsider(&mut self, now: Time) {
        let is_over = self.is_stop_pending || self.shell != Shell::Running;
        if is_over && !self.has_waiting_client() {
            self.state = KeeperState::Ended;
        } else if self.is_stop_pending {
            // One try, so that a host can tell the client.
            self.backoff.hurry(now);
        }
    }

    /// Whether a client would come back by itself to a new host.
    fn has_waiting_client(&self) -> bool {
        self.reopen
            .as_ref()
            .is_some_and(|request| request.client.is_some())
    }

    /// Adds to a request for a new host what only the keeper knows.
    fn complete(&self, now: Time, mut request: Box<Open>) -> Box<Open> {
        request.keeper_reopens = true;
        request.resume = Some(Resume {
            id: self.record.identity().id.0,
            age_ms: (now - self.created).as_millis() as u64,
            silence_ms: self.silence_at(now).as_millis() as u64,
            awaits_start: self.shell == Shell::NotStarted,
            snapshot_len: 0,
        });
        request
    }

    fn reopen_at(&self) -> Option<Time> {
        (self.state == KeeperState::Orphaned && self.reopen.is_some())
            .then(|| self.backoff.next_try())
    }

    /// When an orphaned session ends if it gets no host.
    fn give_up_at(&self) -> Option<Time> {
        let silence = self
            .silence
            .filter(|_| self.state == KeeperState::Orphaned)?;
        let network = self
            .record
            .network_timeout()
            .map(|limit| silence.reaches(limit));
        let shell = match self.shell {
            Shell::NotStarted => Some(self.created + FIRST_CONTACT_TIMEOUT),
            Shell::Running => None,
            Shell::Exited { at, .. } => Some(at + EXIT_LINGER),
        };
        network.into_iter().chain(shell).min()
    }

    fn silence_at(&self, now: Time) -> Duration {
        self.silence
            .map_or(Duration::ZERO, |silence| silence.at(now))
    }
}
