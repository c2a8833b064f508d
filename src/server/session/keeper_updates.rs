//! Keeps the keeper informed of what it needs for utmp, and of what a crash of the host would lose.

use prost::Message;

use super::awaited::ClientRecord;
use super::peer::Peer;
use super::{AWAY_AFTER, Action, Session};
use crate::datagram::{Path, Time};
use crate::resume::Verdict;
use crate::server::control::{Modes, Open, Order, ResumableClient, Silence};

/// What the keeper was last told.
#[derive(Default)]
pub(super) struct KeeperView {
    /// Until the keeper has said that it is ready, or a client has come, an order could overtake
    /// the answer to the request that opened the session: both use one stream.
    pub(super) is_ready: bool,
    pub(super) is_backlogged: bool,
    /// The path that carries data, or `None` while the client is away.
    path: Option<Path>,
    has_queued_input: bool,
    modes: Option<Modes>,
    /// Whether the keeper's [`Order::Reopen`] names the present client.
    pub(super) knows_client: bool,
}

impl Session {
    /// Sends the orders that bring the keeper up to date.
    pub(super) fn update_keeper(&mut self, now: Time) {
        if !self.keeper_view.is_ready || self.keeper_view.is_backlogged {
            return;
        }
        let modes = || self.terminal.emulator.full_screen_modes().map(u32::from);
        let is_current = |told: &Modes| modes().eq(told.on.iter().copied());
        if !self.keeper_view.modes.as_ref().is_some_and(is_current) {
            let modes = Modes {
                on: modes().collect(),
            };
            self.keeper_view.modes = Some(modes.clone());
            self.order(Order::Modes(modes));
        }

        let (path, has_queued_input) = (self.client_path(now), self.pty_queue > 0);
        let view = &mut self.keeper_view;
        let old_path = std::mem::replace(&mut view.path, path);
        let had_queued_input = std::mem::replace(&mut view.has_queued_input, has_queued_input);
        if !view.knows_client || (old_path, had_queued_input) != (path, has_queued_input) {
            self.order_reopen();
        }
        let ip = path.map(|path| path.remote.ip());
        if ip != old_path.map(|path| path.remote.ip()) {
            self.order(ip.map_or(self.silence_order(now), |ip| Order::Contact(ip.to_string())));
        }
    }

    /// When the keeper is to be told that the client is away.
    pub(super) fn keeper_deadline(&self) -> Option<Time> {
        self.keeper_view
            .path
            .filter(|_| !self.keeper_view.is_backlogged)
            .map(|_| self.silence.reaches(AWAY_AFTER))
    }

    pub(super) fn order(&mut self, order: Order) {
        self.actions.push_back(Action::Order(order.into()));
    }

    pub(super) fn silence_order(&self, now: Time) -> Order {
        let ms = self.silence.at(now).as_millis() as u64;
        Order::Silence(Silence { ms })
    }

    /// Tells the keeper how to give the session, on its present port, to a new host.
    pub(super) fn order_reopen(&mut self) {
        self.keeper_view.knows_client = true;
        if !self.record.keeper_reopens {
            return;
        }
        let KeeperView {
            path,
            has_queued_input,
            ..
        } = self.keeper_view;
        let (secret, record) = match &self.peer {
            Peer::Nobody => (None, ClientRecord::default()),
            Peer::Connected(client) => (
                client.secret.as_ref(),
                ClientRecord::new(path, has_queued_input),
            ),
            Peer::Awaited(awaited) => {
                // The client has yet to be told of what an earlier crash lost.
                let was_lost = awaited.granter.verdict()
                    == Verdict::Crashed {
                        had_queued_input: true,
                    };
                let record = ClientRecord::new(awaited.last_path, has_queued_input || was_lost);
                (Some(awaited.granter.secret()), record)
            }
        };
        let client = secret.map(|secret| ResumableClient {
            secret: secret.reveal().as_str().into(),
            record: record.encode_to_vec(),
        });
        let location = &self.location;
        self.order(Order::Reopen(Open {
            offer: self.offer.clone(),
            ip: location.ip.map(|ip| ip.to_string()),
            ports: (!location.is_port_shared).then(|| location.port.to_string()),
            is_without_login: true,
            client,
            ..self.record.clone()
        }));
    }

    fn client_path(&self, now: Time) -> Option<Path> {
        let conditions = self.peer.client()?.connection.conditions()?;
        (self.silence.at(now) < AWAY_AFTER).then_some(conditions.path)
    }
}
