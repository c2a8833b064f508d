//! The last word to a peer that has been replaced, kept for whenever it next speaks.

use std::sync::Arc;
use std::time::Duration;

use super::fragment::Fragmenter;
use crate::multipath::{Delivery, Ecn, Endpoint, MAX_DATAGRAM, Path, Time, Transmit};

const MIN_PAUSE: Duration = Duration::from_millis(500);

/// Answers an old peer with a final state, and takes nothing from it.
pub struct Farewell<L: Endpoint + ?Sized> {
    link: Box<L>,
    fragmenter: Fragmenter,
    message: Arc<[u8]>,
    last_said: Time,
}

impl<L: Endpoint + ?Sized> Farewell<L> {
    pub(super) fn new(now: Time, link: Box<L>, fragmenter: Fragmenter, message: Vec<u8>) -> Self {
        let mut farewell = Self {
            link,
            fragmenter,
            message: message.into(),
            last_said: now,
        };
        farewell.say(now);
        farewell
    }

    /// Repeats the last word if `datagram` came from the old peer.
    pub fn handle_datagram(&mut self, now: Time, path: Path, ecn: Ecn, datagram: &mut [u8]) {
        let is_ours = self.link.handle_datagram(now, path, ecn, datagram).is_ok();
        if is_ours && now - self.last_said >= MIN_PAUSE {
            self.say(now);
        }
    }

    /// Writes the next datagram to send into `out`.
    pub fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        while let Some((fragment, delivery)) = self.fragmenter.poll(now) {
            // If this is lost, the peer goes on speaking and so draws it again.
            let _ = self.link.send(now, &fragment, delivery);
        }
        self.link.poll_transmit(now, out)
    }

    /// When there will be something to send without new input.
    pub fn next_deadline(&self) -> Option<Time> {
        self.fragmenter
            .next_due()
            .into_iter()
            .chain(self.link.next_deadline())
            .min()
    }

    fn say(&mut self, now: Time) {
        if let Some(link) = self.link.conditions() {
            self.last_said = now;
            self.fragmenter
                .start(self.message.clone(), link.max_payload, Delivery::Retry, 0);
        }
    }
}
