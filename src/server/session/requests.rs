//! A session's answers to control requests: open, attach and list.

use std::time::Duration;

use super::awaited::AwaitedClient;
use super::client::AttachedClient;
use super::credentials::{Credentials, offer_for};
use super::peer::Peer;
use super::{AWAY_AFTER, Location, Session};
use crate::datagram::{Key, PathStats, SessionId, Time};
use crate::login::{Identity, SessionSelector, Wire};
use crate::server::control::{List, Open, Opened, PathEnds, Summary};
use crate::server::lifecycle::{
    ClientSilence, Lifecycle, LifecycleEvent, SessionState, ShellStart,
};
use crate::state::DisconnectReason;
use crate::state::snapshot::Restored;

/// A session whose shell has exited is listed again once its client has been silent for this long.
const LIST_EXITED_AFTER: Duration = Duration::from_secs(10);

/// More input than a host queues for an honest client. A snapshot may come from any user.
const MAX_HANDED_OVER_INPUT: usize = 1 << 20;

impl Session {
    /// Grants `request` under `id`. `earlier` is what the session's last host left, if it had one.
    pub fn open(
        now: Time,
        id: SessionId,
        request: &Open,
        earlier: Option<Restored>,
        location: Location,
    ) -> (Self, Opened) {
        let record = request.to_record(id);
        let Credentials {
            key,
            wire,
            mut opened,
        } = Credentials::issue(request.parsed_offer().as_ref(), &record, &location);
        let (emulator, handover) = earlier.map(|it| (it.emulator, it.handover)).unzip();
        let handover = handover.flatten().unwrap_or_default();
        let mut session = Self::without_client(now, &wire, record, emulator, location);
        session.unwritten_input = handover.queued_input;
        session.unwritten_input.truncate(MAX_HANDED_OVER_INPUT);
        if let Some(resume) = request.resume {
            let state = match (request.keeper_reopens, resume.awaits_start) {
                (true, true) => SessionState::AwaitingKeeper(ShellStart::Pending),
                (true, false) => SessionState::AwaitingKeeper(ShellStart::Done),
                (false, _) => SessionState::Running,
            };
            session.lifecycle = Lifecycle::new(now, state, request.network_timeout());
            session.has_had_client = !resume.awaits_start;
        }
        if session.state().has_pty() {
            let input = std::mem::take(&mut session.unwritten_input);
            session.write_to_pty(input);
        }

        if !request.is_without_login {
            session.connect(now, key, &wire);
            return (session, opened);
        }
        zeroize::Zeroize::zeroize(&mut opened.key);
        let silence = Duration::from_millis(request.resume.unwrap_or_default().silence_ms);
        session.silence = ClientSilence::new(now, silence);
        let is_away = silence >= AWAY_AFTER;
        if let Some(client) = &request.client
            && let Some(awaited) =
                AwaitedClient::new(now, client, wire, handover.input_position, is_away)
        {
            session.peer = Peer::Awaited(awaited.into());
        }
        (session, opened)
    }

    /// Whether a login can attach to this session, and means to.
    pub fn is_selected_by(&self, selector: &SessionSelector) -> bool {
        self.state().is_open() && selector.matches(&self.identity())
    }

    /// Gives a [selected](Self::is_selected_by) session to the client of `login`, under a fresh
    /// key. The old key can only learn of that.
    pub fn attach(&mut self, now: Time, login: &Open) -> Opened {
        let Credentials { key, wire, opened } =
            Credentials::issue(login.parsed_offer().as_ref(), &self.record, &self.location);
        self.charge_final_state();
        self.disconnect(now, DisconnectReason::TakenOver);
        self.connect(now, key, &wire);
        self.advance(now, LifecycleEvent::KeyIssued);
        opened
    }

    /// The session's ID and name.
    pub fn identity(&self) -> Identity {
        self.record.identity()
    }

    /// The state of each flow of the present connection.
    pub fn paths(&self) -> Vec<PathStats> {
        self.peer
            .client()
            .map_or(Vec::new(), |client| client.connection.endpoint().paths())
    }

    /// What `list` shows of the session, if `filter` lets it through. The `uid` is left 0.
    pub fn list(&self, now: Time, filter: List) -> Option<Summary> {
        let (state, silence) = (self.state(), self.silence.at(now));
        if filter.only_own_detached {
            let is_unattended = matches!(self.peer, Peer::Nobody) || silence >= AWAY_AFTER;
            return (state.is_open() && is_unattended).then(|| self.summary(now));
        }
        if state.is_reporting_exit() && silence >= LIST_EXITED_AFTER {
            // Its name is free for another session.
            let command = format!("(exited) {}", self.record.command);
            return Some(Summary {
                name: None,
                command,
                ..self.summary(now)
            });
        }
        state.is_open().then(|| self.summary(now))
    }

    /// Makes the holder of a fresh `key` the session's client.
    pub(super) fn connect(&mut self, now: Time, key: Key, wire: &Wire) {
        self.terminal.reset_for_client(wire);
        self.offer = offer_for(wire);
        self.set_client(AttachedClient::new(now, key, wire, &self.terminal));
        self.silence = ClientSilence::since(now);
    }

    fn summary(&self, now: Time) -> Summary {
        let millis = |duration: Duration| duration.as_millis() as u64;
        let earlier_age_ms = self.record.resume.unwrap_or_default().age_ms;
        let paths = self.paths();
        let traffic = self.earlier_traffic.plus(&paths);
        let ends = |flow: &PathStats| PathEnds {
            local: flow.path.local.to_string(),
            remote: flow.path.remote.to_string(),
        };
        let client_resumes = matches!(self.peer, Peer::Nobody) || self.can_resume();
        Summary {
            port: self.location.port.into(),
            age_ms: millis(now - self.opened_at).saturating_add(earlier_age_ms),
            silence_ms: self.has_had_client.then(|| millis(self.silence.at(now))),
            resumable: Some(self.record.keeper_reopens && client_resumes),
            paths: paths.iter().map(ends).collect(),
            bytes_received: traffic.received,
            bytes_sent: traffic.sent,
            ..self.record.summary()
        }
    }
}

/// Counts of UDP payload bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    sent: u64,
    received: u64,
}

impl Traffic {
    pub(super) fn plus(self, paths: &[PathStats]) -> Self {
        paths.iter().fold(self, |sum, path| Self {
            sent: sum.sent + path.bytes_sent,
            received: sum.received + path.bytes_received,
        })
    }
}
