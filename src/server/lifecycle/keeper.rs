//! The keeper's part: it obeys its host, and stands in for it while there is none.

use std::time::Duration;

use crate::datagram::Time;
use crate::server::control::{Modes, Open, Order, Report, Request, Resume, Summary};

/// Where a session is in its life, as its keeper sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeeperState {
    /// A host has the session, and has yet to order the shell started.
    AwaitingStart,
    /// The shell runs, and a host has the session.
    Hosted,
    /// The shell runs, and its host has gone. Nobody reads the pty, so a program that writes much
    /// waits, and no output is lost.
    Orphaned,
    /// The keeper is to exit. Once no process holds the pty, the system hangs up on the shell.
    Ended,
}

/// What a keeper needs its driver to do.
#[derive(Debug, PartialEq, Eq)]
pub enum KeeperAction {
    /// Start the shell on the pty.
    StartShell,
    /// Show in utmp that the client is at this address, or away.
    SetClientAddress(Option<String>),
    /// Send this to the host.
    Report(Report),
}

/// What an orphaned keeper makes of a control request.
#[derive(Debug, PartialEq)]
pub enum KeeperResponse<'a> {
    /// Answer with this session, or with none.
    Sessions(Option<Summary>),
    /// Find a host that takes this request, then call [`Keeper::handle_rehosted`].
    Rehost(Open, Recovery<'a>),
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

/// One session, as its keeper knows it.
pub struct Keeper {
    state: KeeperState,
    /// What the host said to tell any later host.
    record: Open,
    shell_started: Time,
    /// Set while the client is away or there is no host.
    absence: Option<Absence>,
    modes: Modes,
    /// Empty unless the host has stopped in good order.
    snapshot: Vec<u8>,
}

/// At `known_at`, the client had been silent for `silence`. The two are kept apart because the
/// silence may be longer than this machine's clock has run.
#[derive(Clone, Copy)]
struct Absence {
    known_at: Time,
    silence: Duration,
}

impl Default for Keeper {
    fn default() -> Self {
        Self {
            state: KeeperState::AwaitingStart,
            record: Open::default(),
            shell_started: Time::ZERO,
            absence: None,
            modes: Modes::default(),
            snapshot: Vec::new(),
        }
    }
}

impl Keeper {
    /// The present state.
    pub fn state(&self) -> KeeperState {
        self.state
    }

    /// Takes an order from the host. The snapshot that [`Order::Keep`] announces goes to
    /// [`handle_snapshot`](Self::handle_snapshot).
    pub fn handle_order(&mut self, now: Time, order: Order) -> Option<KeeperAction> {
        match order {
            Order::Start(record) if self.state == KeeperState::AwaitingStart => {
                (self.state, self.record, self.shell_started) = (KeeperState::Hosted, record, now);
                return Some(KeeperAction::StartShell);
            }
            Order::Contact(ip) => {
                self.absence = None;
                return Some(KeeperAction::SetClientAddress(Some(ip)));
            }
            Order::Silence(silence) => {
                let silence = Duration::from_millis(silence.ms);
                self.absence = Some(Absence {
                    known_at: now,
                    silence,
                });
                return Some(KeeperAction::SetClientAddress(None));
            }
            Order::Modes(modes) => self.modes = modes,
            Order::HangUp(()) => self.state = KeeperState::Ended,
            Order::Start(_) | Order::Keep(_) => {}
        }
        None
    }

    /// Takes the terminal snapshot of a host that is stopping.
    pub fn handle_snapshot(&mut self, snapshot: Vec<u8>) {
        self.snapshot = snapshot;
    }

    /// Takes a signal or the shell's exit. A host decides what follows, if there is one.
    pub fn handle_report(&mut self, now: Time, report: Report) -> Option<KeeperAction> {
        let is_orphaned = self.state == KeeperState::Orphaned;
        let ends = match report {
            Report::Exited(_) => true,
            Report::Stop(()) => is_orphaned,
            Report::StopIfIdle(()) => {
                is_orphaned && self.silence(now) >= self.record.signal_timeout()
            }
        };
        if ends {
            self.state = KeeperState::Ended;
        }
        (!is_orphaned).then_some(KeeperAction::Report(report))
    }

    /// Call this when the connection to the host has closed without a hang-up.
    pub fn handle_host_lost(&mut self, now: Time) -> Option<KeeperAction> {
        if self.state != KeeperState::Hosted {
            self.state = KeeperState::Ended;
            return None;
        }
        self.state = KeeperState::Orphaned;
        self.absence.get_or_insert(Absence {
            known_at: now,
            silence: Duration::ZERO,
        });
        Some(KeeperAction::SetClientAddress(None))
    }

    /// Takes a request from the session's owner, while orphaned. The summary's `uid` is left 0.
    pub fn handle_request(&mut self, now: Time, request: Request) -> KeeperResponse<'_> {
        let summary = Summary {
            age_ms: (now - self.shell_started).as_millis() as u64,
            silence_ms: Some(self.silence(now).as_millis() as u64),
            ..self.record.summary()
        };
        match request {
            Request::List(_) => KeeperResponse::Sessions(Some(summary)),
            Request::Kill(id) if id == summary.id => {
                self.state = KeeperState::Ended;
                KeeperResponse::Sessions(Some(summary))
            }
            Request::Attach(login) if login.wants(&self.record.identity()) => {
                let (id, age_ms) = (summary.id, summary.age_ms);
                let open = Open {
                    offer: login.offer,
                    ip: login.ip,
                    ports: login.ports,
                    resume: Some(Resume {
                        id,
                        age_ms,
                        snapshot_len: 0,
                    }),
                    ..self.record.clone()
                };
                let recovery = match &self.snapshot[..] {
                    [] => Recovery::Modes(&self.modes.on),
                    snapshot => Recovery::Snapshot(snapshot),
                };
                KeeperResponse::Rehost(open, recovery)
            }
            Request::Kill(_) | Request::Attach(_) => KeeperResponse::Sessions(None),
            Request::Open(_) => KeeperResponse::Refused,
        }
    }

    /// Call this when a new host has taken the session, under `id`.
    pub fn handle_rehosted(&mut self, id: u32) {
        self.state = KeeperState::Hosted;
        self.record.resume = Some(Resume {
            id,
            ..Resume::default()
        });
        (self.absence, self.snapshot) = (None, Vec::new());
    }

    /// Ends the session if [`next_deadline`](Self::next_deadline) has passed.
    pub fn handle_timeout(&mut self, now: Time) {
        if self.next_deadline().is_some_and(|deadline| deadline <= now) {
            self.state = KeeperState::Ended;
        }
    }

    /// When the network time-out ends an orphaned session.
    pub fn next_deadline(&self) -> Option<Time> {
        let absence = self
            .absence
            .filter(|_| self.state == KeeperState::Orphaned)?;
        Some(
            absence.known_at
                + self
                    .record
                    .network_timeout()?
                    .saturating_sub(absence.silence),
        )
    }

    fn silence(&self, now: Time) -> Duration {
        self.absence.map_or(Duration::ZERO, |absence| {
            absence.silence + (now - absence.known_at)
        })
    }
}
