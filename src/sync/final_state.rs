//! A final state that outlives its state sync, for a peer that may not be there to receive it yet.

use std::sync::Arc;

use super::fragment::Fragmenter;
use crate::connection::Connection;
use crate::datagram::{Conditions, Delivery, Endpoint, Time};

/// An encoded final state. It is sent on request, and never retried by itself.
pub struct FinalState {
    message: Arc<[u8]>,
    /// Taken over from state sync, so that no fragment ID is used twice.
    fragmenter: Fragmenter,
}

impl FinalState {
    pub(super) fn new(message: Vec<u8>, fragmenter: Fragmenter) -> Self {
        Self {
            message: message.into(),
            fragmenter,
        }
    }

    /// Begins to send the state, from its first fragment.
    pub fn restart(&mut self, conditions: &Conditions) {
        let message = Arc::clone(&self.message);
        self.fragmenter
            .start(message, conditions.max_payload, Delivery::Retry, 0);
    }

    /// Queues on `connection` the fragments that are due.
    pub fn send_due<E: Endpoint + ?Sized>(&mut self, now: Time, connection: &mut Connection<E>) {
        self.fragmenter.send_due(now, connection);
    }

    /// When the next fragment is due, or `None` if all have left.
    pub fn next_deadline(&self) -> Option<Time> {
        self.fragmenter.next_due()
    }
}
