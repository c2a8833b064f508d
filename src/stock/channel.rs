//! What both ends of the stock wire do: AES-128-OCB, one sequence of packets, one round trip.

use std::collections::VecDeque;
use std::time::Duration;

use aes_gcm::aes::Aes128;
use ocb3::{AeadInOut, KeyInit, Ocb3};

use crate::multipath::packet::{Direction, full_nonce};
use crate::multipath::replay::{Order, ReplayWindow};
use crate::multipath::rtt::Rtt;
use crate::multipath::timestamps::{Stamper, Stamps};
use crate::multipath::{Conditions, Ecn, Family, Key, MAX_DATAGRAM, Path, Port, Rejected};
use crate::multipath::{SendError, Time, Transmit};

const NONCE_LEN: usize = 8;
const STAMPS_LEN: usize = 4;
const TAG_LEN: usize = 16;
const OVERHEAD: usize = NONCE_LEN + STAMPS_LEN + TAG_LEN;

const MTU_V4: usize = 1252;
const MTU_V6: usize = 1216;
const SAFE_MTU: usize = 500;

const MAX_QUEUED: usize = 256;

/// Each end's half of what RFC 7253 allows one key.
const MAX_SEALED_BLOCKS: u64 = 1 << 47;

/// A congestion mark is answered by making the round trip look this much longer.
const CONGESTION_PENALTY_MS: u16 = 500;

/// An authentic packet that has not been seen before.
pub(super) struct Received<'a> {
    pub(super) payload: &'a [u8],
    /// It is the newest so far, so it says where the peer is.
    pub(super) is_newest: bool,
    /// It echoes one of our timestamps, so the peer hears us.
    pub(super) is_answer: bool,
}

pub(super) struct Channel {
    pub(super) rtt: Rtt,
    pub(super) last_heard: Option<Time>,
    aead: Ocb3<Aes128>,
    outgoing: Direction,
    next_sequence: u64,
    sealed_blocks: u64,
    received: ReplayWindow,
    stamper: Stamper,
    too_big: bool,
    queue: VecDeque<(Path, Vec<u8>)>,
}

impl Channel {
    pub(super) fn new(key: &Key, outgoing: Direction) -> Self {
        Self {
            rtt: Rtt::default(),
            last_heard: None,
            aead: Ocb3::new(key.bytes().into()),
            outgoing,
            next_sequence: 0,
            sealed_blocks: 0,
            received: ReplayWindow::default(),
            stamper: Stamper::default(),
            too_big: false,
            queue: VecDeque::new(),
        }
    }

    pub(super) fn open<'a>(
        &mut self,
        now: Time,
        ecn: Ecn,
        datagram: &'a mut [u8],
    ) -> Result<Received<'a>, Rejected> {
        use Rejected::{Forged, Reflected, Replayed, Truncated};

        let (nonce, rest) = datagram
            .split_first_chunk_mut::<NONCE_LEN>()
            .ok_or(Truncated)?;
        let (text, tag) = rest.split_last_chunk_mut::<TAG_LEN>().ok_or(Truncated)?;
        let id = u64::from_be_bytes(*nonce);
        if id >> 63 == self.outgoing as u64 {
            return Err(Reflected);
        }
        self.aead
            .decrypt_inout_detached(&full_nonce(id).into(), &[], text.into(), &(*tag).into())
            .map_err(|_| Forged)?;
        let (stamps, payload) = text.split_first_chunk().ok_or(Truncated)?;
        let is_newest = self.received.admit(id).ok_or(Replayed)? != Order::Late;
        self.last_heard = Some(now);

        let mut stamps = Stamps::from_bytes(*stamps);
        if ecn == Ecn::Congested {
            stamps.sent = stamps
                .sent
                .map(|sent| sent.wrapping_sub(CONGESTION_PENALTY_MS));
        }
        let sample: Option<Duration> = is_newest
            .then(|| self.stamper.receive(now, stamps))
            .flatten();
        if let Some(sample) = sample {
            self.rtt.record(now, sample);
        }
        Ok(Received {
            payload,
            is_newest,
            is_answer: sample.is_some(),
        })
    }

    pub(super) fn enqueue(&mut self, path: Path, payload: &[u8]) -> Result<(), SendError> {
        let max = self.conditions(path).max_payload;
        if self.sealed_blocks >= MAX_SEALED_BLOCKS {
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
        let (nonce, rest) = out[..len].split_at_mut(NONCE_LEN);
        let (text, tag) = rest.split_at_mut(STAMPS_LEN + payload.len());

        let id = (self.outgoing as u64) << 63 | self.next_sequence;
        self.next_sequence += 1;
        self.sealed_blocks += text.len().div_ceil(16) as u64;
        nonce.copy_from_slice(&id.to_be_bytes());
        text[..STAMPS_LEN].copy_from_slice(&self.stamper.stamp(now).to_bytes());
        text[STAMPS_LEN..].copy_from_slice(&payload);
        let sealed = self
            .aead
            .encrypt_inout_detached(&full_nonce(id).into(), &[], text.into());
        tag.copy_from_slice(&sealed.expect("a datagram is far below OCB's length limit"));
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

    /// Makes the next answer prove that the peer heard a packet sent after now.
    pub(super) fn disown_earlier_stamps(&mut self) {
        self.stamper.disown_earlier_stamps();
    }

    pub(super) fn on_too_big(&mut self) {
        self.too_big = true;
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
    use hex_literal::hex;

    use super::*;

    /// The first datagram of a stock client, captured at timestamp 0x9598.
    const CAPTURED: [u8; 68] = hex!(
        "0000000000000000739c0a8427941709f7b632534f7c8ef94c8b817a206fc846a897"
        "e139fab60f7cdb113c296b5c07992a358819469b5484e17c7cf050c4093642168823"
    );

    fn channel(outgoing: Direction) -> Channel {
        Channel::new(&"uyKb1BLn4YxlQ8dU3EIAHA".parse().unwrap(), outgoing)
    }

    fn transmit(channel: &mut Channel, now: Time, payload: &[u8]) -> Vec<u8> {
        channel
            .enqueue(Path::to("127.0.0.1:1".parse().unwrap()), payload)
            .unwrap();
        let mut out = [0; MAX_DATAGRAM];
        let len = channel.poll_transmit(now, &mut out).unwrap().len;
        out[..len].to_vec()
    }

    #[test]
    fn opens_and_reproduces_a_stock_datagram() {
        let mut datagram = CAPTURED;
        let mut server = channel(Direction::ToClient);
        let payload = server
            .open(Time::ZERO, Ecn::Unaware, &mut datagram)
            .unwrap()
            .payload;
        assert_eq!(payload[..10], hex!("0000000000000001 8000"));

        let now = Time::ZERO + Duration::from_millis(0x9598);
        assert_eq!(
            transmit(&mut channel(Direction::ToServer), now, payload),
            CAPTURED
        );
    }

    #[test]
    fn refuses_altered_reflected_and_replayed_datagrams() {
        let open = |channel: &mut Channel, mut datagram: [u8; 68]| {
            channel.open(Time::ZERO, Ecn::Unaware, &mut datagram).err()
        };
        let mut altered = CAPTURED;
        altered[20] ^= 1;
        let mut server = channel(Direction::ToClient);
        assert_eq!(open(&mut server, altered), Some(Rejected::Forged));
        assert_eq!(open(&mut server, CAPTURED), None);
        assert_eq!(open(&mut server, CAPTURED), Some(Rejected::Replayed));
        assert_eq!(
            open(&mut channel(Direction::ToServer), CAPTURED),
            Some(Rejected::Reflected)
        );
    }

    #[test]
    fn a_congestion_mark_slows_the_sender() {
        let (mut client, mut server) = (channel(Direction::ToServer), channel(Direction::ToClient));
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
