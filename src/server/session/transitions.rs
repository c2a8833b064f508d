//! Joins a session to its [lifecycle](crate::server::lifecycle): finds the events that are due, and
//! carries out the effects.

use std::time::Duration;

use super::{Action, Session};
use crate::datagram::Time;
use crate::server::control::Order;
use crate::server::lifecycle::{Effect, EndReason, Event, State};
use crate::state::{DisconnectReason, snapshot};
use crate::sync::CloseRetries;

/// How often to check for an empty pty or a flushed keeper connection. Neither makes an event.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);

impl Session {
    /// Passes `event` to the lifecycle. Returns whether it mattered.
    pub(super) fn advance(&mut self, now: Time, event: Event) -> bool {
        let Some(effects) = self.lifecycle.handle(now, event) else {
            return false;
        };
        for effect in effects {
            self.perform(now, effect);
        }
        self.next_check = now + CHECK_INTERVAL;
        if let State::Ended(reason) = self.state() {
            self.actions.push_back(Action::Finished(reason));
        }
        true
    }

    /// Raises the events that follow from the session's own condition, in an order that lets each
    /// lead to the next.
    pub(super) fn raise_due_events(&mut self, now: Time) {
        // Until it has all been emulated, the screen is not fit to be saved or to be the final one.
        if self.pending_output.is_empty() {
            if self.last_output.is_complete() && self.advance(now, Event::OutputRead) {
                let code = self.last_output.exit_code;
                self.terminal.exit_code = code.map(|code| u8::try_from(code).unwrap_or(u8::MAX));
            }
            let deadline = self.lifecycle.deadline(self.last_heard);
            if deadline.is_some_and(|deadline| deadline <= now) {
                self.advance(now, Event::Timeout);
            }
        }
        if self.state() == State::SendingHistory && !self.terminal.has_unsent_history() {
            self.advance(now, Event::HistorySent);
        }
        if let Some(end) = self.connection_end(now) {
            if let Some(reason) = end.hang_up_reason() {
                self.advance(now, Event::HangUp(reason));
            }
            self.advance(now, Event::ConnectionEnded);
        }
        if let Some(check) = self.check().filter(|_| self.next_check <= now) {
            self.next_check = now + CHECK_INTERVAL;
            self.actions.push_back(check);
        }
    }

    /// When [`raise_due_events`](Self::raise_due_events) next has work to do without new input.
    pub(super) fn lifecycle_deadline(&self) -> Option<Time> {
        let check = self.check().map(|_| self.next_check);
        check
            .into_iter()
            .chain(self.lifecycle.deadline(self.last_heard))
            .min()
    }

    /// What the driver must check from time to time in this state.
    fn check(&self) -> Option<Action> {
        match self.state() {
            State::ReadingLastOutput => Some(Action::CheckPty),
            State::SavingSnapshot => Some(Action::CheckKeeper),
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
                self.order(self.silence_order(now));
                let snapshot = snapshot::pack(&self.terminal.emulator);
                self.actions.push_back(Action::SaveSnapshot(snapshot));
            }
            Effect::ReleaseShell => self.actions.push_back(Action::CloseShell),
            Effect::CloseConnection(reason) => self.close_connection(now, reason),
        }
    }

    fn close_connection(&mut self, now: Time, reason: EndReason) {
        let has_ended = self.connection_end(now).is_some();
        let Some(client) = self.client.as_mut().filter(|_| !has_ended) else {
            return;
        };
        if reason == EndReason::Released {
            self.terminal.disconnect = Some(DisconnectReason::Released);
        }
        let retries = match reason {
            // A client that misses its command's exit waits for ever.
            EndReason::Exited => CloseRetries::UntilTimeout,
            _ => CloseRetries::Limited,
        };
        client.sync.close(now, retries);
    }

    fn connection_end(&self, now: Time) -> Option<ConnectionEnd> {
        let Some(client) = &self.client else {
            return Some(ConnectionEnd::Detached);
        };
        match client.connection.is_key_exhausted() {
            true => Some(ConnectionEnd::KeyExhausted),
            false => client.sync.closure(now).map(|_| ConnectionEnd::Closed),
        }
    }
}

/// Why a session has no connection.
#[derive(Clone, Copy)]
enum ConnectionEnd {
    Detached,
    /// State sync has closed. While the shell runs, only a client that quits does that.
    Closed,
    KeyExhausted,
}

impl ConnectionEnd {
    /// Why to hang up on a shell that is still running, or `None` to leave it.
    fn hang_up_reason(self) -> Option<EndReason> {
        match self {
            Self::Detached => None,
            Self::Closed => Some(EndReason::ClientQuit),
            Self::KeyExhausted => Some(EndReason::KeyExhausted),
        }
    }
}
