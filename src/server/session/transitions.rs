//! Joins a session to its [lifecycle](crate::server::lifecycle): finds the events that are due, and
//! carries out the effects.

use std::time::Duration;

use super::peer::Peer;
use super::{Action, Session};
use crate::datagram::Time;
use crate::resume::Verdict;
use crate::server::control::Order;
use crate::server::lifecycle::{Effect, EndReason, LifecycleEvent, SessionState};
use crate::state::snapshot::{self, Handover};
use crate::state::{DisconnectReason, HangUpReason};
use crate::sync::CloseRetries;

/// The exit status of a client whose shell was ended from outside. ssh gives the same.
const HANG_UP_STATUS: u8 = 255;

/// How often to check the pty or the keeper connection for a state that makes no event.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);

/// How long a stopping host still listens to its keepers. `pkill` signals them just after the host,
/// and once a daemon has gone, nothing can tell a client that its session has ended.
const KEEPER_SIGNAL_GRACE: Duration = Duration::from_millis(100);

impl Session {
    /// Passes `event` to the lifecycle. Returns whether it mattered.
    pub(super) fn advance(&mut self, now: Time, event: LifecycleEvent) -> bool {
        let Some(effects) = self.lifecycle.handle(now, event) else {
            return false;
        };
        for effect in effects {
            self.perform(now, effect);
        }
        self.next_check = match self.state() {
            SessionState::Stopping => now + KEEPER_SIGNAL_GRACE,
            _ => now,
        };
        if let SessionState::Ended(reason) = self.state() {
            self.actions.push_back(Action::Finished(reason));
        }
        true
    }

    /// Raises the events that follow from the session's own condition, in an order that lets each
    /// lead to the next.
    pub(super) fn raise_due_events(&mut self, now: Time) {
        // Until it has all been emulated, the screen is not fit to be saved or to be the final one.
        if self.pending_output.is_empty() {
            if self.last_output.is_complete() && self.advance(now, LifecycleEvent::OutputRead) {
                self.terminal.exit_code = self
                    .last_output
                    .exit_code
                    .map(|code| u8::try_from(code).unwrap_or(u8::MAX));
                if self.terminal.exit_code.is_none() {
                    self.report_hang_up(HangUpReason::KeeperLost);
                }
            }
            let deadline = self.lifecycle.deadline(self.silence);
            // After a stall or a suspend, what was waited for gets one more check first.
            if deadline.is_some_and(|deadline| deadline <= now) && self.due_check(now).is_none() {
                let can_hand_over = self.lifecycle.is_host_stopping()
                    && self.can_resume()
                    && self.last_output.exit_code.is_some();
                if !(can_hand_over && self.advance(now, LifecycleEvent::ExitUndelivered)) {
                    self.advance(now, LifecycleEvent::Timeout);
                }
            }
        }
        let is_caught_up = |session: &Self| {
            session.peer.client().is_some() && !session.terminal.has_unsent_history()
        };
        if self.state() == SessionState::SendingHistory && is_caught_up(self) {
            self.advance(now, LifecycleEvent::HistorySent);
        }
        match &self.peer {
            Peer::Connected(client) if client.connection.is_key_exhausted() => {
                log::info!("the connection's key has reached its limit; the shell lives on");
                self.disconnect(now, DisconnectReason::Released);
                self.advance(now, LifecycleEvent::ConnectionEnded);
            }
            Peer::Connected(client) if client.sync.close_outcome(now).is_some() => {
                // While the shell runs, only a client that quits closes state sync.
                self.advance(now, LifecycleEvent::HangUp(EndReason::ClientQuit));
                self.advance(now, LifecycleEvent::ConnectionEnded);
            }
            Peer::Connected(_) => {}
            // An awaited client is told of a shell's end, but need not be of another restart.
            Peer::Awaited(_) if !self.state().is_releasing() => {}
            Peer::Awaited(_) | Peer::Nobody => {
                self.advance(now, LifecycleEvent::ConnectionEnded);
            }
        }
        if let Some(check) = self.due_check(now) {
            self.next_check = now + CHECK_INTERVAL;
            self.actions.push_back(check);
        }
    }

    /// When [`raise_due_events`](Self::raise_due_events) next has work to do without new input.
    pub(super) fn lifecycle_deadline(&self) -> Option<Time> {
        let check = self.check().map(|_| self.next_check);
        check
            .into_iter()
            .chain(self.lifecycle.deadline(self.silence))
            .min()
    }

    fn due_check(&self, now: Time) -> Option<Action> {
        self.check().filter(|_| self.next_check <= now)
    }

    /// What the driver must check from time to time in this state.
    fn check(&self) -> Option<Action> {
        match self.state() {
            SessionState::ReadingLastOutput => Some(Action::CheckPty),
            SessionState::Stopping if self.can_hand_over() => Some(Action::StopPty),
            SessionState::SavingSnapshot => Some(Action::CheckKeeper),
            _ => None,
        }
    }

    fn perform(&mut self, now: Time, effect: Effect) {
        match effect {
            Effect::StartShell => self.order(Order::Start(self.record.clone())),
            Effect::HangUpShell => {
                self.order(Order::HangUp(()));
                self.actions.push_back(Action::CloseShell);
            }
            Effect::SaveSnapshot => {
                self.order_reopen();
                self.order(self.silence_order(now));
                let handover = self.handover();
                let snapshot = snapshot::pack(&self.terminal.emulator, Some(handover));
                self.actions.push_back(Action::SaveSnapshot(snapshot));
            }
            Effect::ReleaseShell => self.actions.push_back(Action::CloseShell),
            Effect::CloseConnection(reason) => self.close_connection(now, reason),
        }
    }

    /// Whether all output has been emulated, and the keeper can be sent the result.
    fn can_hand_over(&self) -> bool {
        self.pending_output.is_empty() && (self.keeper_view.is_ready || !self.record.keeper_reopens)
    }

    /// Whether there is a client that would come back by itself to a new host.
    pub(super) fn can_resume(&self) -> bool {
        match &self.peer {
            Peer::Nobody => false,
            Peer::Awaited(_) => true,
            Peer::Connected(client) => client.secret.is_some(),
        }
    }

    /// Takes the keeper's word that it has read the answer to its request.
    pub(super) fn handle_keeper_ready(&mut self, now: Time) {
        self.keeper_view.is_ready = true;
        if self.advance(now, LifecycleEvent::KeeperReady) {
            let input = std::mem::take(&mut self.unwritten_input);
            self.write_to_pty(input);
            if self.lifecycle.is_host_stopping() {
                self.advance(now, LifecycleEvent::HostStopping);
            }
        }
    }

    /// Whether to have no dealings with the client. While the shell changes hands, the keeper could
    /// not be told the secret that a handshake leads to.
    pub(super) fn is_muted(&self) -> bool {
        matches!(self.state(), SessionState::AwaitingKeeper(_))
            || matches!(self.peer, Peer::Awaited(_)) && !self.may_resume_now()
    }

    fn may_resume_now(&self) -> bool {
        !self.state().is_releasing() && !matches!(self.state(), SessionState::Ended(_))
    }

    /// What the next host needs so that no input or output is lost or doubled.
    fn handover(&mut self) -> Handover {
        let input_position = match &self.peer {
            Peer::Nobody => None,
            Peer::Connected(client) => Some(client.input_position()),
            Peer::Awaited(awaited) => match awaited.granter.verdict() {
                Verdict::Intact { input_position } => Some(input_position),
                Verdict::Crashed { .. } | Verdict::TakenOver => None,
            },
        };
        let (history_start, history_erased) = self.terminal.history_positions();
        let queued_input = std::mem::take(&mut self.unwritten_input);
        Handover {
            input_position,
            queued_input,
            history_start,
            history_erased,
        }
    }

    /// Makes the terminal as it is now the client's final state, with the reason.
    pub(super) fn close_connection(&mut self, now: Time, reason: EndReason) {
        match reason {
            EndReason::Killed => self.report_hang_up(HangUpReason::Killed),
            EndReason::NetworkTimeout => self.report_hang_up(HangUpReason::NetworkTimeout),
            _ => {}
        }
        let Some(client) = self
            .peer
            .client_mut()
            .filter(|client| client.sync.close_outcome(now).is_none())
        else {
            return;
        };
        if reason == EndReason::Released {
            self.terminal.disconnect = Some(match client.secret {
                Some(_) => DisconnectReason::Restarting,
                None => DisconnectReason::Released,
            });
        }
        // The lifecycle's deadline ends the retries.
        client.sync.close(now, CloseRetries::Unlimited);
    }

    fn report_hang_up(&mut self, reason: HangUpReason) {
        (self.terminal.hang_up, self.terminal.exit_code) = (Some(reason), Some(HANG_UP_STATUS));
    }
}
