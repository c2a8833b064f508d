//! The client that a session belongs to at present, and the earlier ones that must be told so.

use std::mem;

use super::Session;
use super::awaited::{AwaitedClient, Grant};
use super::client::AttachedClient;
use super::draining::DrainingConnection;
use crate::datagram::{Ecn, MAX_DATAGRAM, Path, Time, Transmit};
use crate::resume::{Granter, Verdict};
use crate::server::lifecycle::SessionState;
use crate::state::DisconnectReason;
use crate::sync::Urgency;

/// How many earlier clients can still be told why their connections ended.
const MAX_FORMER_CLIENTS: usize = 4;

/// Whom a session is for.
#[derive(Default)]
pub(super) enum Peer {
    /// The client has detached, or cannot resume.
    #[default]
    Nobody,
    Awaited(Box<AwaitedClient>),
    Connected(Box<AttachedClient>),
}

impl Peer {
    pub(super) fn client(&self) -> Option<&AttachedClient> {
        match self {
            Self::Connected(client) => Some(client),
            Self::Nobody | Self::Awaited(_) => None,
        }
    }

    pub(super) fn client_mut(&mut self) -> Option<&mut AttachedClient> {
        match self {
            Self::Connected(client) => Some(client),
            Self::Nobody | Self::Awaited(_) => None,
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        match self {
            Self::Nobody => None,
            Self::Awaited(awaited) => awaited.next_deadline(),
            Self::Connected(client) => client.next_deadline(),
        }
    }
}

impl Session {
    pub(super) fn set_client(&mut self, client: AttachedClient) {
        self.peer = Peer::Connected(client.into());
        self.keeper_view.knows_client = false;
        self.set_addresses(self.location.addresses.clone());
    }

    /// Call this when the awaited client has been heard on the connection that it was granted.
    pub(super) fn complete_resumption(&mut self, now: Time, grant: Grant) {
        let Peer::Awaited(awaited) = mem::take(&mut self.peer) else {
            return;
        };
        log::info!("the client has resumed");
        let (input_position, history_received) = match awaited.granter.verdict() {
            Verdict::Intact { input_position } => (input_position, grant.history.received),
            Verdict::Crashed { .. } | Verdict::TakenOver => {
                self.terminal.append_history_to(grant.history.after_screen);
                (0, grant.history.after_screen)
            }
        };
        self.terminal.resume_client(history_received);
        let (wire, secret) = (awaited.wire, Some(grant.secret));
        let mut client = AttachedClient::over(
            now,
            grant.connection,
            wire,
            secret,
            input_position,
            &self.terminal,
        );
        if self.state() != SessionState::AwaitingClient {
            client.sync.on_change(now, Urgency::Soon);
        }
        self.set_client(client);
        if let SessionState::Closing(reason) = self.state() {
            self.close_connection(now, reason);
        }
    }

    /// Ends the present connection, if there is one, and leaves the shell running.
    pub(super) fn disconnect(&mut self, now: Time, reason: DisconnectReason) {
        self.earlier_traffic = self.earlier_traffic.plus(&self.paths());
        self.keeper_view.knows_client = false;
        let former = match mem::take(&mut self.peer) {
            Peer::Nobody => return,
            Peer::Connected(client) => {
                FormerClient::Draining(client.disconnect(now, reason, &mut self.terminal).into())
            }
            Peer::Awaited(mut awaited) => {
                awaited.granter.refuse();
                FormerClient::Refused(awaited.granter.into())
            }
        };
        self.former_clients.add(former);
    }
}

/// A client that has lost the session, and may not know it yet.
enum FormerClient {
    Draining(Box<DrainingConnection>),
    /// It was replaced before it could resume.
    Refused(Box<Granter>),
}

/// The latest comes first.
#[derive(Default)]
pub(super) struct FormerClients(Vec<FormerClient>);

impl FormerClients {
    fn add(&mut self, client: FormerClient) {
        self.0.insert(0, client);
        self.0.truncate(MAX_FORMER_CLIENTS);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn handle_datagram(&mut self, now: Time, path: Path, ecn: Ecn, datagram: &[u8]) {
        for client in &mut self.0 {
            match client {
                // Decryption is in place, so each key that is tried needs a copy of its own.
                FormerClient::Draining(draining) => {
                    draining.handle_datagram(now, path, ecn, &mut datagram.to_vec())
                }
                FormerClient::Refused(granter) if granter.wants(datagram) => {
                    drop(granter.handle_datagram(path, datagram))
                }
                FormerClient::Refused(_) => {}
            }
        }
    }

    pub(super) fn poll_transmit(
        &mut self,
        now: Time,
        out: &mut [u8; MAX_DATAGRAM],
    ) -> Option<Transmit> {
        self.0.iter_mut().find_map(|client| match client {
            FormerClient::Draining(draining) => draining.poll_transmit(now, out),
            FormerClient::Refused(granter) => granter.poll_transmit(now, out),
        })
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        let deadline = |client: &FormerClient| match client {
            FormerClient::Draining(draining) => draining.next_deadline(),
            FormerClient::Refused(granter) => granter.next_deadline(),
        };
        self.0.iter().filter_map(deadline).min()
    }
}
