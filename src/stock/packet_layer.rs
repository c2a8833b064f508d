//! The packet layer of both ends of the stock wire: AES-128-OCB, with one sequence of packets and
//! one round-trip estimate for all paths.

use std::collections::VecDeque;

use aes_gcm::aes::Aes128;
use log::debug;
use ocb3::Ocb3;

use crate::datagram::cipher::{Algorithm, Cipher, Direction, FRAMING_LEN};
use crate::datagram::replay::{Arrival, ReplayWindow};
use crate::datagram::rtt::RttEstimator;
use crate::datagram::timestamps::{TimestampEcho, Timestamps};
use crate::datagram::{Conditions, Ecn, Family, Key, MAX_DATAGRAM, Path, Port, Rejected};
use crate::datagram::{SendError, Time, Transmit};

/// The two timestamps, which start the plaintext.
const TIMESTAMPS_LEN: usize = 4;
const OVERHEAD: usize = FRAMING_LEN + TIMESTAMPS_LEN;

/// The largest UDP payloads that Mosh sends, in bytes.
const MTU_V4: usize = 1252;
const MTU_V6: usize = 1216;
/// The largest UDP payload, in bytes, after the system has refused one as too big.
const SAFE_MTU: usize = 500;

/// The most payloads that wait to be sent.
const MAX_QUEUED: usize = 256;

/// Mosh's reaction to an ECN congestion mark: the echoed timestamp is made this much older, so that
/// the sender measures a longer round trip and slows down.
const CONGESTION_PENALTY_MS: u16 = 500;

impl Algorithm for Ocb3<Aes128> {
    /// Each end's half of the 2^48 blocks that RFC 7253 allows one key.
    const CONFIDENTIALITY_LIMIT: u64 = 1 << 47;
}

/// An authentic packet that has not been seen before.
pub(super) struct Received<'a> {
    pub(super) payload: &'a [u8],
    /// It is the newest so far, so it says where the peer is.
    pub(super) is_newest: bool,
    /// It echoes one of our timestamps, so the peer hears us.
    pub(super) is_answer: bool,
}

pub(super) struct PacketLayer {
    pub(super) rtt: RttEstimator,
    /// When the latest authentic packet arrived.
    pub(super) last_heard: Option<Time>,
    cipher: Cipher<Ocb3<Aes128>>,
    next_sequence: u64,
    received: ReplayWindow,
    timestamp_echo: TimestampEcho,
    /// The system has refused a datagram as too big, so [`SAFE_MTU`] applies.
    too_big: bool,
    queue: VecDeque<(Path, Vec<u8>)>,
}

impl PacketLayer {
    pub(super) fn new(key: &Key, outgoing: Direction) -> Self {
        Self {
            rtt: RttEstimator::default(),
            last_heard: None,
            cipher: Cipher::new(key, outgoing),
            next_sequence: 0,
            received: ReplayWindow::default(),
            timestamp_echo: TimestampEcho::default(),
            too_big: false,
            queue: VecDeque::new(),
        }
    }

    /// Decrypts `datagram` in place, checks it for replay, and updates the round-trip estimate.
    pub(super) fn open<'a>(
        &mut self,
        now: Time,
        ecn: Ecn,
        datagram: &'a mut [u8],
    ) -> Result<Received<'a>, Rejected> {
        use Rejected::{Replayed, Truncated};

        let (sequence, text) = self.cipher.open(datagram, 0)?;
        let (timestamps, payload) = text.split_first_chunk().ok_or(Truncated)?;
        let is_newest = self.received.accept(sequence).ok_or(Replayed)? != Arrival::Late;
        self.last_heard = Some(now);

        let mut timestamps = Timestamps::from_bytes(*timestamps);
        if ecn == Ecn::Congested {
            timestamps.sent = timestamps
                .sent
                .map(|sent| sent.wrapping_sub(CONGESTION_PENALTY_MS));
        }
        let sample = is_newest
            .then(|| self.timestamp_echo.receive(now, timestamps))
            .flatten();
        if let Some(sample) = sample {
            let was_queueing = self.rtt.is_queueing();
            self.rtt.record(now, sample);
            match (was_queueing, self.rtt.is_queueing()) {
                (false, true) => debug!("congested: the round trip shows a queue ({})", self.rtt),
                (true, false) => debug!("no longer congested ({})", self.rtt),
                _ => {}
            }
        }
        Ok(Received {
            payload,
            is_newest,
            is_answer: sample.is_some(),
        })
    }

    pub(super) fn enqueue(&mut self, path: Path, payload: &[u8]) -> Result<(), SendError> {
        let max = self.conditions(path).max_payload;
        if self.cipher.is_exhausted() {
            Err(SendError::KeyExhausted)
        } else if payload.len() > max {
            Err(SendError::TooLarge { max })
        } else if self.queue.len() == MAX_QUEUED {
            Err(SendError::QueueFull)
        } else {
            self.queue.push_back((path, payload.to_vec()));
            Ok(())
        }
    }

    pub(super) fn poll_transmit(
        &mut self,
        now: Time,
        out: &mut [u8; MAX_DATAGRAM],
    ) -> Option<Transmit> {
        let (path, payload) = self.queue.pop_front()?;
        let len = OVERHEAD + payload.len();
        let timestamps = self.timestamp_echo.stamp(now);
        self.cipher
            .seal(&mut out[..len], &[], self.next_sequence, |text| {
                text[..TIMESTAMPS_LEN].copy_from_slice(&timestamps.to_bytes());
                text[TIMESTAMPS_LEN..].copy_from_slice(&payload);
            });
        self.next_sequence += 1;
        Some(Transmit {
            path,
            port: Port::FIRST,
            ecn: Ecn::Capable,
            len,
        })
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.queue.front().map(|_| Time::ZERO)
    }

    /// Makes only the echo of a packet sent from now on count as an answer.
    pub(super) fn invalidate_earlier_timestamps(&mut self) {
        self.timestamp_echo.invalidate_earlier_timestamps();
    }

    pub(super) fn on_too_big(&mut self) {
        if !std::mem::replace(&mut self.too_big, true) {
            debug!("MTU changed to {SAFE_MTU} bytes, after the system refused a datagram");
        }
    }

    pub(super) fn conditions(&self, path: Path) -> Conditions {
        let mtu = match Family::of(path.local) {
            _ if self.too_big => SAFE_MTU,
            Family::V4 => MTU_V4,
            Family::V6 => MTU_V6,
        };
        Conditions {
            path,
            srtt: self.rtt.smoothed(),
            rto: self.rtt.rto(),
            max_payload: mtu - OVERHEAD,
            congested: self.rtt.is_queueing(),
            last_heard: self.last_heard,
            keeps_alive: false,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use hex_literal::hex;

    use super::*;

    /// The first datagram of a stock client, captured at timestamp 0x9598.
    const CAPTURED: [u8; 68] = hex!(
        "0000000000000000739c0a8427941709f7b632534f7c8ef94c8b817a206fc846a897"
        "e139fab60f7cdb113c296b5c07992a358819469b5484e17c7cf050c4093642168823"
    );

    fn layer(outgoing: Direction) -> PacketLayer {
        PacketLayer::new(&"uyKb1BLn4YxlQ8dU3EIAHA".parse().unwrap(), outgoing)
    }

    fn transmit(packets: &mut PacketLayer, now: Time, payload: &[u8]) -> Vec<u8> {
        packets
            .enqueue(Path::to("127.0.0.1:1".parse().unwrap()), payload)
            .unwrap();
        let mut out = [0; MAX_DATAGRAM];
        let len = packets.poll_transmit(now, &mut out).unwrap().len;
        out[..len].to_vec()
    }

    #[test]
    fn opens_and_reproduces_a_stock_datagram() {
        let mut datagram = CAPTURED;
        let mut server = layer(Direction::ToClient);
        let payload = server
            .open(Time::ZERO, Ecn::Unaware, &mut datagram)
            .unwrap()
            .payload;
        assert_eq!(payload[..10], hex!("0000000000000001 8000"));

        let now = Time::ZERO + Duration::from_millis(0x9598);
        assert_eq!(
            transmit(&mut layer(Direction::ToServer), now, payload),
            CAPTURED
        );
    }

    #[test]
    fn refuses_altered_reflected_and_replayed_datagrams() {
        let open = |packets: &mut PacketLayer, mut datagram: [u8; 68]| {
            packets.open(Time::ZERO, Ecn::Unaware, &mut datagram).err()
        };
        let mut altered = CAPTURED;
        altered[20] ^= 1;
        let mut server = layer(Direction::ToClient);
        assert_eq!(open(&mut server, altered), Some(Rejected::Forged));
        assert_eq!(open(&mut server, CAPTURED), None);
        assert_eq!(open(&mut server, CAPTURED), Some(Rejected::Replayed));
        assert_eq!(
            open(&mut layer(Direction::ToServer), CAPTURED),
            Some(Rejected::Reflected)
        );
    }

    #[test]
    fn a_congestion_mark_slows_the_sender() {
        let (mut client, mut server) = (layer(Direction::ToServer), layer(Direction::ToClient));
        let now = Time::ZERO;
        server
            .open(now, Ecn::Congested, &mut transmit(&mut client, now, b""))
            .unwrap();
        client
            .open(now, Ecn::Capable, &mut transmit(&mut server, now, b""))
            .unwrap();
        assert_eq!(client.rtt.measured(), Some(Duration::from_millis(500)));
    }
}
