//! The connection of a client that has detached or been replaced.

use std::time::Duration;

use crate::connection::ServerConnection;
use crate::datagram::{Ecn, MAX_DATAGRAM, Path, Time, Transmit};
use crate::sync::FinalState;

/// The least time between repeats of the final state.
const MIN_INTERVAL: Duration = Duration::from_millis(500);

/// Takes nothing from its client, and answers it with the final state, however late it speaks.
///
/// It needs no retries: a client that has missed that state goes on sending, and so triggers a
/// repeat.
pub(super) struct DrainingConnection {
    connection: ServerConnection,
    final_state: FinalState,
    last_sent: Time,
}

impl DrainingConnection {
    pub(super) fn new(now: Time, connection: ServerConnection, final_state: FinalState) -> Self {
        let mut draining = Self {
            connection,
            final_state,
            last_sent: now,
        };
        draining.send_final_state(now);
        draining
    }

    /// Repeats the final state if `datagram` came from this connection's client.
    pub(super) fn handle_datagram(&mut self, now: Time, path: Path, ecn: Ecn, datagram: &mut [u8]) {
        let is_authentic = self
            .connection
            .handle_datagram(now, path, ecn, datagram)
            .is_ok();
        if is_authentic && now - self.last_sent >= MIN_INTERVAL {
            self.send_final_state(now);
        }
    }

    pub(super) fn poll_transmit(
        &mut self,
        now: Time,
        out: &mut [u8; MAX_DATAGRAM],
    ) -> Option<Transmit> {
        self.final_state.send_due(now, &mut self.connection);
        self.connection.poll_transmit(now, out)
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        let fragment = self.final_state.next_deadline();
        fragment
            .into_iter()
            .chain(self.connection.next_deadline())
            .min()
    }

    fn send_final_state(&mut self, now: Time) {
        if let Some(conditions) = self.connection.conditions() {
            self.last_sent = now;
            self.final_state.restart(&conditions);
        }
    }
}
