//! Keeps the keeper informed of what it needs for utmp, and of what a crash of the host would lose.

use std::net::IpAddr;

use super::{AWAY_AFTER, Action, Session};
use crate::datagram::Time;
use crate::server::control::{Modes, Order, Silence};

/// What the keeper was last told.
#[derive(Default)]
pub(super) struct KeeperView {
    /// `None` while the client is away.
    client_ip: Option<IpAddr>,
    /// `None` until a client has come. Before that, an order could overtake the answer that gives
    /// the login its key, since both use one stream.
    modes: Option<Modes>,
}

impl Session {
    /// Sends the orders that bring the keeper up to date.
    pub(super) fn update_keeper(&mut self, now: Time) {
        let client_ip = self.client_ip(now);
        let has_moved = client_ip != self.keeper_view.client_ip;
        let modes = || self.terminal.emulator.full_screen_modes().map(u32::from);
        let is_outdated = |told: &Modes| !modes().eq(told.on.iter().copied());
        if self
            .keeper_view
            .modes
            .as_ref()
            .map_or(has_moved, is_outdated)
        {
            let modes = Modes {
                on: modes().collect(),
            };
            self.keeper_view.modes = Some(modes.clone());
            self.order(Order::Modes(modes));
        }
        if has_moved {
            self.keeper_view.client_ip = client_ip;
            self.order(match client_ip {
                Some(ip) => Order::Contact(ip.to_string()),
                None => self.silence_order(now),
            });
        }
    }

    /// When the keeper is to be told that the client is away.
    pub(super) fn keeper_deadline(&self) -> Option<Time> {
        Some(self.keeper_view.client_ip.and(self.last_heard)? + AWAY_AFTER)
    }

    pub(super) fn order(&mut self, order: Order) {
        self.actions.push_back(Action::Order(order));
    }

    pub(super) fn silence_order(&self, now: Time) -> Order {
        let ms = self.silence(now).as_millis() as u64;
        Order::Silence(Silence { ms })
    }

    fn client_ip(&self, now: Time) -> Option<IpAddr> {
        let conditions = self.client.as_ref()?.connection.conditions()?;
        (!self.is_unattended(now)).then(|| conditions.path.remote.ip())
    }
}
