//! Carries a client's session over to a new host, once the [handshake](crate::resume) has found
//! one.

use super::{DisconnectReason, Intent, Session};
use crate::datagram::{Key, MAX_DATAGRAM, Path, Port, Time, Transmit};
use crate::login::{Capability, Wire};
use crate::resume::{HistoryProgress, Requester, Verdict};
use crate::state::{EchoAck, InputLog, MirroredState, TerminalMirror};
use crate::sync::{self, CloseRetries, RemoteObject, StateNumber, StateSync};

/// How many times a session has resumed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ResumptionCount {
    /// In all. State numbers start again each time.
    pub total: u64,
    /// After a crash. The screen's counts of bells and copies start again too.
    pub crashes: u64,
}

pub(super) struct Resumption {
    requester: Requester,
    wire: Wire,
    /// The local port that the connection last sent from.
    port: Port,
    /// What to show until the new host has sent a screen.
    pub(super) last_state: Option<Box<MirroredState>>,
    pub(super) restarting_since: Option<Time>,
    pub(super) input_lost_at: Option<Time>,
    pub(super) count: ResumptionCount,
    was_refused: bool,
}

impl Resumption {
    pub(super) fn new(now: Time, key: &Key, wire: &Wire) -> Self {
        Self {
            requester: Requester::new(now, key, wire.session_id()),
            wire: wire.clone(),
            port: Port::FIRST,
            last_state: None,
            restarting_since: None,
            input_lost_at: None,
            count: ResumptionCount::default(),
            was_refused: false,
        }
    }

    pub(super) fn next_deadline(&self) -> Time {
        self.requester.next_deadline()
    }
}

impl Session {
    /// Whether the host has said that it is stopping, and the session will go on with the next.
    pub(super) fn is_host_restarting(&self) -> bool {
        self.resumption.is_some()
            && self.sync.remote_state().disconnect == Some(DisconnectReason::Restarting)
    }

    /// Whether a new host has said that another client has the session.
    pub(super) fn was_refused(&self) -> bool {
        self.resumption.as_ref().is_some_and(|it| it.was_refused)
    }

    pub(super) fn is_handshake(&self, datagram: &[u8]) -> bool {
        self.resumption
            .as_ref()
            .is_some_and(|it| it.requester.wants(datagram))
    }

    /// Call this after each authentic datagram on the connection.
    pub(super) fn on_heard(&mut self, now: Time) {
        let is_restarting = self.is_host_restarting();
        let Some(resumption) = &mut self.resumption else {
            return;
        };
        if self.sync.remote_number() > StateNumber::default() {
            resumption.last_state = None;
        }
        if is_restarting {
            resumption.restarting_since.get_or_insert(now);
            resumption.requester.expect_new_host(now);
        } else {
            resumption.restarting_since = None;
            let primary = self
                .connection
                .conditions()
                .map(|conditions| conditions.path);
            resumption.requester.on_heard(now, primary);
        }
    }

    /// Takes a handshake datagram. Returns whether the screen has changed.
    pub(super) fn handle_handshake(&mut self, now: Time, path: Path, datagram: &[u8]) -> bool {
        let mut flows = self.flows().into_iter();
        let flow = flows.find(|flow| (flow.local, flow.remote) == (path.local, path.remote));
        let history = history_progress(self.state(), &self.terminal);
        let Some(resumption) = &mut self.resumption else {
            return false;
        };
        let Some((verdict, key)) = resumption
            .requester
            .handle_datagram(now, flow, history, datagram)
        else {
            return false;
        };
        let mut shown = resumption
            .last_state
            .take()
            .unwrap_or_else(|| self.sync.remote_state().clone().into());
        match verdict {
            Verdict::TakenOver => resumption.was_refused = true,
            Verdict::Intact { input_position } => self.input.resume_at(input_position),
            Verdict::Crashed { had_queued_input } => {
                // Keys that were sent may have run, and the keys after them make no sense alone.
                let input = std::mem::take::<InputLog>(&mut self.input);
                if had_queued_input || input.unacked_keys() > 0 {
                    resumption.input_lost_at = Some(now);
                }
                resumption.count.crashes += 1;
                let has_scrollback = resumption.wire.has(Capability::Scrollback);
                if has_scrollback {
                    self.terminal
                        .history
                        .add_screen(shown.primary.or_shown(&shown.screen), shown.history);
                }
                *shown = self.terminal.initial_state();
                shown.screen.resize(self.size);
                shown.history = if has_scrollback {
                    history.after_screen
                } else {
                    0
                };
            }
        }
        resumption.last_state = Some(shown);
        resumption.count.total += 1;
        if verdict != Verdict::TakenOver {
            self.connection.restart(now, key, &resumption.wire);
            self.restart_sync(now);
        }
        true
    }

    /// `transmit` if there is one, or else any handshake request that is due, written into `out`.
    pub(super) fn or_handshake(
        &mut self,
        now: Time,
        transmit: Option<Transmit>,
        out: &mut [u8; MAX_DATAGRAM],
    ) -> Option<Transmit> {
        let is_round_due = self
            .resumption
            .as_ref()
            .is_some_and(|it| it.next_deadline() <= now);
        let flows = is_round_due.then(|| self.flows());
        let Some(resumption) = &mut self.resumption else {
            return transmit;
        };
        if let Some(flows) = flows {
            resumption.requester.start_round(now, &flows);
        }
        if let Some(transmit) = transmit {
            resumption.port = transmit.port;
            return Some(transmit);
        }
        let shown = resumption
            .last_state
            .as_deref()
            .unwrap_or(self.sync.remote_state());
        let history = || history_progress(shown, &self.terminal);
        resumption
            .requester
            .poll_transmit(resumption.port, history, out)
    }

    /// Starts state sync again, and repeats what the new host must know.
    fn restart_sync(&mut self, now: Time) {
        self.sync = StateSync::new(now, &self.input, &self.terminal, sync::Config::CLIENT);
        self.echo_ack = Some(EchoAck::default());
        self.resize(now, self.size);
        if let Some(colors) = self.colors {
            self.set_colors(now, colors);
        }
        match self.intent {
            Intent::Stay => {}
            Intent::Detach { .. } => self.input.push_detach(),
            Intent::Quit { .. } => self.sync.close(now, CloseRetries::Limited),
        }
    }

    fn flows(&self) -> Vec<Path> {
        self.connection
            .endpoint()
            .paths()
            .iter()
            .map(|flow| flow.path)
            .collect()
    }
}

fn history_progress(shown: &MirroredState, terminal: &TerminalMirror) -> HistoryProgress {
    let rows = shown.primary.or_shown(&shown.screen).used_rows();
    HistoryProgress {
        received: terminal.history.end(),
        after_screen: shown.history.saturating_add(rows.into()),
    }
}
