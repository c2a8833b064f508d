//! A connection's keys, and the one-way ratchet that renews them. `docs/protocol.md` specifies it.
//!
//! Each *epoch* has a key for each direction. An end starts the next epoch only after it has heard
//! its peer in the present one, so the two are never more than one epoch apart, however long an
//! outage lasts.

use std::mem;
use std::time::Duration;

use aes_gcm::Aes128Gcm;
use log::debug;

use super::{Key, Rejected, Time};
use crate::datagram::cipher::{Algorithm, Cipher, Direction};

/// How long an end stays in an epoch after it has first heard its peer in it.
const EPOCH_DURATION: Duration = Duration::from_secs(120);

/// An end also leaves an epoch once it has sealed this many AES blocks in it: 16 GiB.
const EPOCH_BLOCKS: u64 = 1 << 30;

/// A client also leaves an epoch after hearing nothing for this long, which is more than the time
/// between its probes. If its clock stood still during a suspend, the server has wiped that epoch.
const MAX_CLIENT_SILENCE: Duration = Duration::from_secs(6);

/// How long a key is kept for delayed packets after the peer has stopped sealing with it.
const REORDERING_TIME: Duration = Duration::from_secs(10);

/// Packets carry their epoch modulo this.
const WIRE_EPOCHS: u64 = 64;

impl Algorithm for Aes128Gcm {
    /// Half of the 2^36 blocks that keep AES-GCM's confidentiality margin at 2^-57, because both
    /// ends use the key of epoch 0.
    const CONFIDENTIALITY_LIMIT: u64 = 1 << 35;
}

/// Whether a connection renews its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rekeying {
    /// It stays in epoch 0, where both directions use the initial key itself.
    Never,
    /// It starts in epoch 0, where the client offers to leave. An older peer never does.
    Negotiated,
    /// The login has settled it, so it starts in epoch 1.
    Agreed,
}

/// What a packet says of its sender's keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct KeyPhase {
    /// The epoch that sealed the packet, modulo [`WIRE_EPOCHS`].
    pub(super) epoch: u8,
    /// The sender will leave that epoch within [`EPOCH_DURATION`], whether or not it hears more. In
    /// epoch 0, this is the client's offer to leave.
    pub(super) is_ready: bool,
}

/// The epochs whose packets an end can open.
enum Relative {
    Previous,
    Present,
    Next,
}

/// The key of the peer's packets in one epoch.
struct ReceiveKey {
    cipher: Cipher<Aes128Gcm>,
    /// When to wipe it. `None` while the peer may be unable to leave its epoch.
    expires: Option<Time>,
}

/// One end's keys.
pub(super) struct Ratchet {
    outgoing: Direction,
    epoch: u64,
    send: Cipher<Aes128Gcm>,
    receive: ReceiveKey,
    previous: Option<ReceiveKey>,
    /// The secret of the next epoch, or `None` if there will be none.
    next_secret: Option<Key>,
    /// When the peer was first and last heard in this epoch. Always `None` in epoch 0.
    heard: Option<(Time, Time)>,
}

impl Ratchet {
    pub(super) fn new(key: &Key, outgoing: Direction, rekeying: Rekeying) -> Self {
        let mut ratchet = Self {
            outgoing,
            epoch: 0,
            send: Cipher::new(key, outgoing),
            receive: ReceiveKey {
                cipher: Cipher::new(key, outgoing),
                expires: None,
            },
            previous: None,
            next_secret: (rekeying != Rekeying::Never).then(|| next_secret(key)),
            heard: None,
        };
        if rekeying == Rekeying::Agreed {
            ratchet.advance("the login agreed on it");
            ratchet.previous = None;
        }
        ratchet
    }

    /// What to say in a packet that is sealed now.
    pub(super) fn phase(&self) -> KeyPhase {
        let is_offering = self.epoch == 0 && self.is_client() && self.next_secret.is_some();
        KeyPhase {
            epoch: (self.epoch % WIRE_EPOCHS) as u8,
            is_ready: self.heard.is_some() || is_offering,
        }
    }

    /// The cipher that seals this end's packets.
    pub(super) fn sealer(&mut self) -> &mut Cipher<Aes128Gcm> {
        &mut self.send
    }

    /// Whether the sending key has reached its limit in an epoch that this end cannot leave.
    pub(super) fn is_exhausted(&self) -> bool {
        self.send.is_exhausted() && self.heard.is_none()
    }

    /// [`Cipher::open`] with the key of `epoch`, which is as the packet gives it. A forged epoch
    /// changes nothing, and costs at most the derivation of one key.
    pub(super) fn open<'a>(
        &self,
        epoch: u8,
        datagram: &'a mut [u8],
        associated_len: usize,
    ) -> Result<(u64, &'a [u8]), Rejected> {
        let next;
        let cipher = match (self.relate(epoch), &self.previous, &self.next_secret) {
            (Some(Relative::Present), ..) => &self.receive.cipher,
            (Some(Relative::Previous), Some(previous), _) => &previous.cipher,
            (Some(Relative::Next), _, Some(secret)) => {
                next = self.cipher(secret, self.outgoing.reversed());
                &next
            }
            _ => return Err(Rejected::Forged),
        };
        cipher.open(datagram, associated_len)
    }

    /// Call for each packet that is authentic and not a replay.
    pub(super) fn on_packet(&mut self, now: Time, phase: KeyPhase) {
        let expires = (phase.is_ready).then(|| now + EPOCH_DURATION + REORDERING_TIME);
        match self.relate(phase.epoch) {
            Some(Relative::Present) if self.epoch == 0 => {
                if phase.is_ready && !self.is_client() {
                    self.advance("the client offers to rekey");
                }
                return;
            }
            Some(Relative::Present) => {}
            Some(Relative::Next) => self.advance("the peer has moved to it"),
            // An offer is no promise: the client stays in epoch 0 until it hears the server.
            Some(Relative::Previous) if self.epoch > 1 => {
                if let Some(previous) = &mut self.previous {
                    previous.expires = previous.expires.or(expires);
                }
                return;
            }
            Some(Relative::Previous) | None => return,
        }
        self.receive.expires = self.receive.expires.or(expires);
        if let (None, Some(previous)) = (self.heard, &mut self.previous) {
            previous.expires = Some(now + REORDERING_TIME);
        }
        self.heard = Some((self.heard.map_or(now, |(first, _)| first), now));
    }

    /// Starts the next epoch and wipes the previous key, if either is due. Call before sealing.
    pub(super) fn run_timers(&mut self, now: Time) {
        if let Some((due, cause)) = self.epoch_end()
            && due <= now
        {
            self.advance(cause);
        }
        if self.previous_expiry().is_some_and(|due| due <= now) {
            self.previous = None;
            debug!("keys: wiped the last key of epoch {}", self.epoch - 1);
        }
    }

    /// When [`run_timers`](Self::run_timers) next has work to do.
    pub(super) fn next_deadline(&self) -> Option<Time> {
        let end = self.epoch_end().map(|(due, _)| due);
        end.into_iter().chain(self.previous_expiry()).min()
    }

    /// When to leave this epoch, and why. `None` until the peer has been heard in it.
    fn epoch_end(&self) -> Option<(Time, &'static str)> {
        let (first, last) = self.heard?;
        let (aged, silent) = (first + EPOCH_DURATION, last + MAX_CLIENT_SILENCE);
        Some(if self.send.sealed_blocks() >= EPOCH_BLOCKS {
            (last, "the last one reached its data limit")
        } else if self.is_client() && silent < aged {
            (silent, "the server is silent")
        } else {
            (aged, "the last one reached its time limit")
        })
    }

    fn previous_expiry(&self) -> Option<Time> {
        self.previous.as_ref()?.expires
    }

    /// Moves to the next epoch, if there is one. That wipes its secret and the old sending key.
    fn advance(&mut self, cause: &str) {
        let Some(secret) = self.next_secret.take() else {
            return;
        };
        let receive = ReceiveKey {
            cipher: self.cipher(&secret, self.outgoing.reversed()),
            expires: None,
        };
        self.previous = Some(mem::replace(&mut self.receive, receive));
        self.send = self.cipher(&secret, self.outgoing);
        self.next_secret = Some(next_secret(&secret));
        self.heard = None;
        self.epoch += 1;
        debug!("keys: started epoch {}, because {cause}", self.epoch);
    }

    fn relate(&self, wire_epoch: u8) -> Option<Relative> {
        let is_ahead_by = |steps| (self.epoch + steps) % WIRE_EPOCHS == u64::from(wire_epoch);
        [
            (0, Relative::Present),
            (1, Relative::Next),
            (WIRE_EPOCHS - 1, Relative::Previous),
        ]
        .into_iter()
        .find_map(|(steps, relative)| is_ahead_by(steps).then_some(relative))
    }

    /// The cipher of the packets that travel in `direction` in the epoch of `secret`.
    fn cipher(&self, secret: &Key, direction: Direction) -> Cipher<Aes128Gcm> {
        let label = match direction {
            Direction::ToServer => "client key",
            Direction::ToClient => "server key",
        };
        Cipher::new(&secret.derive(label, &[]), self.outgoing)
    }

    fn is_client(&self) -> bool {
        self.outgoing == Direction::ToServer
    }
}

fn next_secret(secret: &Key) -> Key {
    secret.derive("next secret", &[])
}

#[cfg(test)]
mod tests;
