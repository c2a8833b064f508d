//! A session's present client: its connection, and the state sync that runs over it.

use super::draining::DrainingConnection;
use crate::connection::ServerConnection;
use crate::datagram::{Key, MAX_DATAGRAM, Time, Transmit};
use crate::login::{Capability, Wire};
use crate::resume::Secret;
use crate::state::{Accepting, DisconnectReason, EchoAck, Input, InputReceiver, ServerTerminal};
use crate::sync::{self, Malformed, StateSync, Urgency};

/// A client is let send keys until this many bytes of input wait for the pty.
const KEY_WINDOW: usize = 192 << 10;

/// Its limit is raised only in steps of at least this many bytes, so that typing costs no updates.
const KEY_LIMIT_STEP: u64 = 32 << 10;

pub(super) struct AttachedClient {
    pub(super) wire: Wire,
    /// Present if the client can resume with a later host.
    pub(super) secret: Option<Secret>,
    pub(super) connection: ServerConnection,
    pub(super) sync: StateSync<ServerTerminal, InputReceiver>,
    input: InputReceiver,
    /// Only a stock client needs it. Others work it out themselves.
    echo_ack: Option<EchoAck>,
}

impl AttachedClient {
    /// Waits for the holder of `key`. `terminal` must be ready for a new client on `wire`.
    pub(super) fn new(now: Time, key: Key, wire: &Wire, terminal: &ServerTerminal) -> Self {
        let secret = wire.has(Capability::Resume).then(|| Secret::of(&key));
        let connection = ServerConnection::accept(key, wire);
        Self::over(now, connection, wire.clone(), secret, 0, terminal)
    }

    /// A client on `connection`, whose input goes on from `input_position`.
    pub(super) fn over(
        now: Time,
        connection: ServerConnection,
        wire: Wire,
        secret: Option<Secret>,
        input_position: u64,
        terminal: &ServerTerminal,
    ) -> Self {
        let input = InputReceiver::starting_at(input_position);
        Self {
            connection,
            sync: StateSync::new(now, terminal, &input, sync::Config::SERVER),
            input,
            echo_ack: (wire == Wire::Stock).then(EchoAck::default),
            wire,
            secret,
        }
    }

    /// The position in the client's input after the last event that has been taken.
    pub(super) fn input_position(&self) -> u64 {
        self.input.position()
    }

    /// Flow control: tells the client how many more keys fit, while `queued` bytes wait for the
    /// pty.
    pub(super) fn update_key_limit(
        &mut self,
        now: Time,
        queued: usize,
        terminal: &mut ServerTerminal,
    ) {
        let limit = self.input.position() + KEY_WINDOW.saturating_sub(queued) as u64;
        match terminal.key_limit {
            _ if self.wire == Wire::Stock => {}
            // The first limit goes with the first screen.
            None => terminal.key_limit = Some(limit),
            Some(old) if limit >= old + KEY_LIMIT_STEP => {
                terminal.key_limit = Some(limit);
                self.sync.on_change(now, Urgency::Soon);
            }
            Some(_) => {}
        }
    }

    /// Passes a payload to state sync. Returns whether it gave a newer state, and any new input.
    pub(super) fn handle_payload(
        &mut self,
        now: Time,
        payload: &[u8],
        accepting: Accepting,
        terminal: &mut ServerTerminal,
    ) -> (Result<bool, Malformed>, Input) {
        self.input.accept(accepting);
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
        let mut client = AttachedClient::new(Time::ZERO, Key::generate(), &Wire::Stock, &terminal);
        let errors = [0, 0, 1].map(|second| {
            let now = Time::ZERO + Duration::from_secs(second);
            client
                .handle_payload(
                    now,
                    b"message:\x80\0not zlib",
                    Accepting::Everything,
                    &mut terminal,
                )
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
