//! The multipath datagram: its layout and its encryption.

use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};

use super::timestamps::Stamps;
use super::{FlowId, Key, MAX_DATAGRAM, Rejected, SessionId};

const SESSION_ID_LEN: usize = 4;
const NONCE_LEN: usize = 8;
const FIELDS_LEN: usize = 6;
const NUMBER_LEN: usize = 6;
const TAG_LEN: usize = 16;

/// Sequence numbers and payload numbers have 48 bits.
pub(super) const MAX_SEQUENCE: u64 = (1 << 48) - 1;

/// Each end's half of the 2^36 blocks that keep AES-GCM's confidentiality margin at 2^-57.
const MAX_SEALED_BLOCKS: u64 = 1 << 35;

mod flag {
    pub const PROBE: u16 = 1;
    pub const ADDR: u16 = 1 << 1;
    pub const SIZE: u16 = 1 << 2;
    pub const KINDS: u16 = PROBE | ADDR | SIZE;
    pub const REPORT: u16 = 1 << 3;
    pub const CLAIM_SHIFT: u16 = 4;
    pub const CONGESTED: u16 = 1 << 6;
    pub const CHALLENGE: u16 = 1 << 7;
    pub const LOSS_SHIFT: u16 = 8;
    pub const LOSS_STEPS: u16 = 64;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    ToServer = 0,
    ToClient = 1,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Header {
    pub(super) flow: FlowId,
    pub(super) sequence: u64,
    pub(super) stamps: Stamps,
    pub(super) report: Option<Report>,
}

/// What the adaptive scheduler says about a flow, in flag bits that the paper leaves unused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Report {
    pub(super) claim: Claim,
    /// A packet came with a congestion mark.
    pub(super) congested: bool,
    /// The sender needs a prompt answer to be sure of our address.
    pub(super) challenge: bool,
    /// The share of our packets that did not arrive.
    pub(super) loss: f32,
}

/// What the sender uses the flow for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Claim {
    Standby = 0,
    Spare = 1,
    Primary = 2,
    /// Primary, and no flow is the spare.
    Sole = 3,
}

/// What a packet carries. `B` is borrowed on receipt and shared between copies when sending.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Message<B> {
    /// The number, which copies share, is on the wire exactly when a [`Report`] is.
    Data {
        number: Option<u64>,
        payload: B,
    },
    Probe,
    /// Empty from the client, a list from the server.
    Addresses(B),
    /// Padded so that the whole datagram has this size.
    SizeProbe(u16),
    SizeAck(u16),
}

/// Seals the packets that go in one direction, and opens those that come in the other.
pub(super) struct Cipher {
    aead: Aes128Gcm,
    outgoing: Direction,
    session: Option<SessionId>,
    sealed_blocks: u64,
}

impl Cipher {
    pub(super) fn new(key: &Key, outgoing: Direction, session: Option<SessionId>) -> Self {
        Self {
            aead: Aes128Gcm::new(key.bytes().into()),
            outgoing,
            session,
            sealed_blocks: 0,
        }
    }

    /// The size of the datagram that would carry `message`.
    pub(super) fn sealed_len(&self, message: &Message<impl AsRef<[u8]>>) -> usize {
        let overhead = self.prefix_len() + NONCE_LEN + FIELDS_LEN + TAG_LEN;
        match message {
            Message::Data { number, payload } => {
                overhead + number.map_or(0, |_| NUMBER_LEN) + payload.as_ref().len()
            }
            Message::Probe => overhead,
            Message::Addresses(list) => overhead + list.as_ref().len(),
            Message::SizeProbe(size) => (*size).into(),
            Message::SizeAck(_) => overhead + size_of::<u16>(),
        }
    }

    pub(super) fn is_exhausted(&self) -> bool {
        self.sealed_blocks >= MAX_SEALED_BLOCKS
    }

    /// Writes the datagram and returns its length. The header's sequence number must be new.
    pub(super) fn seal(
        &mut self,
        header: &Header,
        message: &Message<impl AsRef<[u8]>>,
        out: &mut [u8; MAX_DATAGRAM],
    ) -> usize {
        let len = self.sealed_len(message);
        let (prefix, rest) = out[..len].split_at_mut(self.prefix_len());
        let (nonce, rest) = rest.split_at_mut(NONCE_LEN);
        let (text, tag) = rest.split_at_mut(rest.len() - TAG_LEN);

        if let Some(SessionId(id)) = self.session {
            prefix.copy_from_slice(&id.to_be_bytes());
        }
        let id = (self.outgoing as u64) << 63 | u64::from(header.flow.0) << 48 | header.sequence;
        nonce.copy_from_slice(&id.to_be_bytes());
        let kind = message.write(&mut text[FIELDS_LEN..]);
        let flags = kind | header.report.map_or(0, Report::to_flags);
        text[..2].copy_from_slice(&flags.to_be_bytes());
        text[2..FIELDS_LEN].copy_from_slice(&header.stamps.to_bytes());

        self.sealed_blocks += text.len().div_ceil(16) as u64 + 1;
        let sealed = self
            .aead
            .encrypt_inout_detached(&full_nonce(id).into(), prefix, text.into());
        tag.copy_from_slice(&sealed.expect("a datagram is far below GCM's length limit"));
        len
    }

    pub(super) fn open<'a>(
        &self,
        datagram: &'a mut [u8],
    ) -> Result<(Header, Message<&'a [u8]>), Rejected> {
        use Rejected::{Forged, Reflected, Truncated};

        let size = u16::try_from(datagram.len()).map_err(|_| Forged)?;
        let (prefix, rest) = datagram
            .split_at_mut_checked(self.prefix_len())
            .ok_or(Truncated)?;
        let (nonce, rest) = rest.split_first_chunk_mut::<NONCE_LEN>().ok_or(Truncated)?;
        let (text, tag) = rest.split_last_chunk_mut::<TAG_LEN>().ok_or(Truncated)?;
        let id = u64::from_be_bytes(*nonce);
        if id >> 63 == self.outgoing as u64 {
            return Err(Reflected);
        }
        self.aead
            .decrypt_inout_detached(&full_nonce(id).into(), prefix, text.into(), &(*tag).into())
            .map_err(|_| Forged)?;

        let (flags, rest) = text.split_first_chunk().ok_or(Truncated)?;
        let (stamps, body) = rest.split_first_chunk().ok_or(Truncated)?;
        let flags = u16::from_be_bytes(*flags);
        let header = Header {
            flow: FlowId((id >> 48) as u16 & 0x7fff),
            sequence: id & MAX_SEQUENCE,
            stamps: Stamps::from_bytes(*stamps),
            report: Report::from_flags(flags),
        };
        Ok((
            header,
            Message::read(flags, body, size).ok_or(Rejected::Malformed)?,
        ))
    }

    fn prefix_len(&self) -> usize {
        self.session.map_or(0, |_| SESSION_ID_LEN)
    }
}

/// The 96-bit nonce: four zero bytes, then the header's first eight.
pub(crate) fn full_nonce(id: u64) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&id.to_be_bytes());
    nonce
}

impl<B: AsRef<[u8]>> Message<B> {
    /// Fills `body`, which has the right length, and returns the flag of this kind.
    fn write(&self, body: &mut [u8]) -> u16 {
        match self {
            Self::Data { number, payload } => {
                let (head, tail) = body.split_at_mut(body.len() - payload.as_ref().len());
                if let Some(number) = number {
                    head.copy_from_slice(&number.to_be_bytes()[8 - NUMBER_LEN..]);
                }
                tail.copy_from_slice(payload.as_ref());
                0
            }
            Self::Probe => flag::PROBE,
            Self::Addresses(list) => {
                body.copy_from_slice(list.as_ref());
                flag::ADDR
            }
            Self::SizeProbe(_) => {
                body.fill(0);
                flag::SIZE
            }
            Self::SizeAck(size) => {
                body.copy_from_slice(&size.to_be_bytes());
                flag::SIZE
            }
        }
    }
}

impl<'a> Message<&'a [u8]> {
    fn read(flags: u16, body: &'a [u8], datagram_size: u16) -> Option<Self> {
        Some(match (flags & flag::KINDS, body) {
            (0, payload) if flags & flag::REPORT == 0 => Self::Data {
                number: None,
                payload,
            },
            (0, body) => {
                let (&[a, b, c, d, e, f], payload) = body.split_first_chunk()?;
                Self::Data {
                    number: Some(u64::from_be_bytes([0, 0, a, b, c, d, e, f])),
                    payload,
                }
            }
            (flag::PROBE, _) => Self::Probe,
            (flag::ADDR, list) => Self::Addresses(list),
            (flag::SIZE, &[high, low]) => Self::SizeAck(u16::from_be_bytes([high, low])),
            (flag::SIZE, [_, _, ..]) => Self::SizeProbe(datagram_size),
            _ => return None,
        })
    }
}

impl Report {
    fn to_flags(self) -> u16 {
        let loss = (self.loss * f32::from(flag::LOSS_STEPS)).round() as u16;
        flag::REPORT
            | (self.claim as u16) << flag::CLAIM_SHIFT
            | if self.congested { flag::CONGESTED } else { 0 }
            | if self.challenge { flag::CHALLENGE } else { 0 }
            | loss.min(flag::LOSS_STEPS - 1) << flag::LOSS_SHIFT
    }

    fn from_flags(flags: u16) -> Option<Self> {
        let claims = [Claim::Standby, Claim::Spare, Claim::Primary, Claim::Sole];
        let loss = (flags >> flag::LOSS_SHIFT) % flag::LOSS_STEPS;
        (flags & flag::REPORT != 0).then(|| Self {
            claim: claims[usize::from(flags >> flag::CLAIM_SHIFT) % claims.len()],
            congested: flags & flag::CONGESTED != 0,
            challenge: flags & flag::CHALLENGE != 0,
            loss: f32::from(loss) / f32::from(flag::LOSS_STEPS),
        })
    }
}

#[cfg(test)]
mod tests {
    use hex_literal::hex;

    use super::*;

    const PAPER: Header = Header {
        flow: FlowId(5),
        sequence: 7,
        stamps: Stamps {
            sent: Some(0x1234),
            reply: None,
        },
        report: None,
    };
    const ADAPTIVE: Header = Header {
        report: Some(Report {
            claim: Claim::Spare,
            congested: true,
            challenge: false,
            loss: 0.25,
        }),
        ..PAPER
    };

    fn cipher(outgoing: Direction, session: Option<SessionId>) -> Cipher {
        Cipher::new(
            &"uyKb1BLn4YxlQ8dU3EIAHA".parse().unwrap(),
            outgoing,
            session,
        )
    }

    fn seal(header: Header, message: &Message<&[u8]>, session: Option<SessionId>) -> Vec<u8> {
        let mut out = [0xaa; MAX_DATAGRAM];
        let len = cipher(Direction::ToServer, session).seal(&header, message, &mut out);
        out[..len].to_vec()
    }

    /// The vectors of docs/protocol.md, which were computed with OpenSSL.
    #[test]
    fn matches_the_documented_vectors() {
        assert_eq!(
            seal(PAPER, &Message::Probe, None),
            hex!("0005000000000007 f1dfc60b9e509d40ded3bcc094089da7cdda965fbcb7")
        );
        let data = Message::Data {
            number: Some(9),
            payload: &b"hi"[..],
        };
        assert_eq!(
            seal(ADAPTIVE, &data, Some(SessionId(0xc0ff_ee01))),
            hex!(
                "c0ffee01 0005000000000007"
                "e186c60b9e5021ed8f25fb57b2156ffebda53de67b9b725606555bc7cde6"
            )
        );
    }

    #[test]
    fn every_message_round_trips() {
        let cases: [(Header, Message<&[u8]>); 7] = [
            (
                PAPER,
                Message::Data {
                    number: None,
                    payload: b"",
                },
            ),
            (PAPER, Message::Probe),
            (PAPER, Message::Addresses(b"list")),
            (
                ADAPTIVE,
                Message::Data {
                    number: Some(MAX_SEQUENCE),
                    payload: b"keys",
                },
            ),
            (ADAPTIVE, Message::Probe),
            (ADAPTIVE, Message::SizeProbe(1024)),
            (ADAPTIVE, Message::SizeAck(1024)),
        ];
        for session in [None, Some(SessionId(3))] {
            for (header, message) in cases.clone() {
                let mut datagram = seal(header, &message, session);
                let opened = cipher(Direction::ToClient, session).open(&mut datagram);
                assert_eq!(opened, Ok((header, message)));
            }
        }
    }

    #[test]
    fn every_bit_is_authenticated() {
        let session = Some(SessionId(3));
        let datagram = seal(ADAPTIVE, &Message::Addresses(b"list"), session);
        let server = cipher(Direction::ToClient, session);
        for bit in 0..datagram.len() * 8 {
            let mut altered = datagram.clone();
            altered[bit / 8] ^= 1 << (bit % 8);
            assert!(server.open(&mut altered).is_err(), "bit {bit}");
        }
        for len in 0..datagram.len() {
            assert!(
                server.open(&mut datagram.clone()[..len]).is_err(),
                "{len} bytes"
            );
        }
    }

    #[test]
    fn a_reflected_datagram_is_refused() {
        let mut datagram = seal(PAPER, &Message::Probe, None);
        assert_eq!(
            cipher(Direction::ToServer, None).open(&mut datagram),
            Err(Rejected::Reflected)
        );
    }

    #[test]
    fn a_key_wears_out() {
        let mut cipher = cipher(Direction::ToServer, None);
        cipher.sealed_blocks = MAX_SEALED_BLOCKS - 2;
        assert!(!cipher.is_exhausted());
        cipher.seal(&PAPER, &Message::<&[u8]>::Probe, &mut [0; MAX_DATAGRAM]);
        assert!(cipher.is_exhausted());
    }
}
