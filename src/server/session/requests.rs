//! A session's answers to control requests: open, attach and list.

use std::time::Duration;

use super::client::Client;
use super::credentials::Credentials;
use super::{Location, Session};
use crate::datagram::{PathStats, SessionId, Time};
use crate::login::Identity;
use crate::server::control::{Open, Opened, PathEnds, Summary};
use crate::server::lifecycle::{Event, Lifecycle, State};
use crate::state::DisconnectReason;
use crate::terminal::Emulator;

impl Session {
    /// Grants `request` under `id`. If its shell is running already, `earlier` is the terminal that
    /// the last host left.
    pub fn open(
        now: Time,
        id: SessionId,
        request: &Open,
        earlier: Option<Emulator>,
        location: Location,
    ) -> (Self, Opened) {
        let record = request.to_record(id);
        let Credentials { key, wire, opened } = Credentials::issue(
            request.parsed_offer().as_ref(),
            record.identity(),
            &location,
        );
        let mut session = Self::with_terminal(now, key, &wire, record, earlier);
        if request.resume.is_some() {
            session.lifecycle = Lifecycle::new(now, State::Running, request.network_timeout());
            session.last_heard = Some(now);
        }
        session.set_addresses(location.addresses.clone());
        session.location = location;
        (session, opened)
    }

    /// Gives an [open](State::is_open) session to the client of `login`, under a fresh key. The old
    /// key can only learn of that.
    pub fn attach(&mut self, now: Time, login: &Open) -> Opened {
        let Credentials { key, wire, opened } = Credentials::issue(
            login.parsed_offer().as_ref(),
            self.identity(),
            &self.location,
        );
        self.disconnect(now, DisconnectReason::TakenOver);
        self.terminal.reset_for_client(&wire);
        self.client = Some(Client::new(now, key, &wire, &self.terminal));
        self.set_addresses(self.location.addresses.clone());
        self.last_heard = self.last_heard.map(|_| now);
        self.advance(now, Event::KeyIssued);
        opened
    }

    /// The session's ID and name.
    pub fn identity(&self) -> Identity {
        self.record.identity()
    }

    /// Whether the client has detached or is away.
    pub fn is_unattended(&self, now: Time) -> bool {
        self.client.is_none() || self.silence(now) >= super::AWAY_AFTER
    }

    /// The state of each flow of the present connection.
    pub fn paths(&self) -> Vec<PathStats> {
        self.client
            .as_ref()
            .map_or(Vec::new(), |client| client.connection.endpoint().paths())
    }

    /// What `list` shows, but for the `uid`, which is left 0.
    pub fn summary(&self, now: Time) -> Summary {
        let millis = |duration: Duration| duration.as_millis() as u64;
        let earlier_age_ms = self.record.resume.unwrap_or_default().age_ms;
        let paths = self.paths();
        let traffic = self.earlier_traffic.plus(&paths);
        let ends = |flow: &PathStats| PathEnds {
            local: flow.path.local.to_string(),
            remote: flow.path.remote.to_string(),
        };
        Summary {
            port: self.location.port.into(),
            age_ms: millis(now - self.opened_at).saturating_add(earlier_age_ms),
            silence_ms: self.last_heard.map(|heard| millis(now - heard)),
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
