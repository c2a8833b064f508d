//! A session's present client: its connection, and the state sync that runs over it.

use super::draining::DrainingConnection;
use crate::connection::ServerConnection;
use crate::datagram::{Key, MAX_DATAGRAM, Time, Transmit};
use crate::login::Wire;
use crate::state::{DisconnectReason, EchoAck, Input, InputReceiver, ServerTerminal};
use crate::sync::{self, Malformed, StateSync, Urgency};

pub(super) struct Client {
    pub(super) connection: ServerConnection,
    pub(super) sync: StateSync<ServerTerminal, InputReceiver>,
    input: InputReceiver,
    /// Only a stock client needs it. Others work it out themselves.
    echo_ack: Option<EchoAck>,
}

impl Client {
    /// Waits for the holder of `key`. `terminal` must be ready for a new client on `wire`.
    pub(super) fn new(now: Time, key: Key, wire: &Wire, terminal: &ServerTerminal) -> Self {
        let input = InputReceiver::default();
        Self {
            connection: ServerConnection::accept(key, wire),
            sync: StateSync::new(now, terminal, &input, sync::Config::SERVER),
            input,
            echo_ack: (*wire == Wire::Stock).then(EchoAck::default),
        }
    }

    /// Passes a payload to state sync. Returns whether it gave a newer state, and any new input.
    pub(super) fn handle_payload(
        &mut self,
        now: Time,
        payload: &[u8],
        terminal: &mut ServerTerminal,
    ) -> (Result<bool, Malformed>, Input) {
        let conditions = self.connection.conditions();
        let is_newer =
            self.sync
                .handle_payload(now, payload, conditions, terminal, &mut self.input);
        let input = self.input.take();
        if let Some(echo_ack) = self.echo_ack.as_mut().filter(|_| !input.keys.is_empty()) {
            echo_ack.record(now, self.sync.remote_number());
        }
        (is_newer, input)
    }

    /// Runs the timers that are due, and writes the next datagram to send into `out`.
    pub(super) fn poll_transmit(
        &mut self,
        now: Time,
        terminal: &mut ServerTerminal,
        out: &mut [u8; MAX_DATAGRAM],
    ) -> Option<Transmit> {
        if let Some(echo_ack) = &mut self.echo_ack
            && echo_ack.advance(now)
        {
            terminal.echo_ack = echo_ack.current();
            self.sync.on_change(now, Urgency::Soon);
        }
        self.sync.send_due(now, terminal, &mut self.connection);
        self.connection.poll_transmit(now, out)
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        [
            self.connection.next_deadline(),
            self.sync.next_deadline(self.connection.conditions()),
            self.echo_ack.as_ref().and_then(EchoAck::next_deadline),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Ends the connection while the shell lives on. The result tells the client why.
    pub(super) fn disconnect(
        self,
        now: Time,
        reason: DisconnectReason,
        terminal: &mut ServerTerminal,
    ) -> DrainingConnection {
        terminal.disconnect = Some(reason);
        let final_state = self.sync.into_final_state(now, terminal);
        DrainingConnection::new(now, self.connection, final_state)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_client_that_sends_costly_messages_is_made_to_wait() {
        let mut terminal = ServerTerminal::new(&Wire::Stock, None);
        let mut client = Client::new(Time::ZERO, Key::generate(), &Wire::Stock, &terminal);
        let errors = [0, 0, 1].map(|second| {
            let now = Time::ZERO + Duration::from_secs(second);
            client
                .handle_payload(now, b"message:\x80\0not zlib", &mut terminal)
                .0
        });
        let expected = [
            Malformed::Compression,
            Malformed::TooFast,
            Malformed::Compression,
        ];
        assert_eq!(errors, expected.map(Err));
    }
}
