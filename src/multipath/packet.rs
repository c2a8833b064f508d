//! The multipath datagram: its layout and its encryption.

use bitflags::bitflags;

use super::ratchet::{KeyPhase, Ratchet};
use super::{FlowId, MAX_DATAGRAM, Rejected, SessionId};
use crate::datagram::cipher::FRAMING_LEN;
use crate::datagram::timestamps::Timestamps;

/// The flags and the two timestamps, which start the plaintext.
const FIELDS_LEN: usize = 6;
const PAYLOAD_NUMBER_LEN: usize = 6;

/// The packet ID in the nonce is the epoch, eight bits of flow ID, then this many bits of sequence
/// number.
const SEQUENCE_BITS: u32 = 48;
const EPOCH_SHIFT: u32 = SEQUENCE_BITS + u8::BITS;

/// The epoch's bits in the first byte of the nonce. The other is the direction.
const EPOCH_MASK: u8 = 0x7f;

/// Sequence numbers and payload numbers have 48 bits.
const MAX_SEQUENCE: u64 = (1 << SEQUENCE_BITS) - 1;

/// The highest sequence number that a flow starts at. As many remain above it.
pub(super) const MAX_FIRST_SEQUENCE: u64 = MAX_SEQUENCE >> 1;

/// The loss field counts in 64ths.
const LOSS_STEPS: u16 = 64;

bitflags! {
    /// The first two bytes of the plaintext. Unknown bits are ignored.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    struct Flags: u16 {
        const PROBE = 1;
        const ADDR = 1 << 1;
        const SIZE = 1 << 2;
        /// The bits that give the kind of [`Message`]. Data has none of them.
        const KIND = Self::PROBE.bits() | Self::ADDR.bits() | Self::SIZE.bits();
        /// The bits from here to `LOSS` hold a [`FlowReport`].
        const REPORT = 1 << 3;
        const CLAIM = 0b11 << 4;
        const CONGESTED = 1 << 6;
        const CHALLENGE = 1 << 7;
        const LOSS = (LOSS_STEPS - 1) << 8;
        /// See [`KeyPhase::is_ready`].
        const REKEY = 1 << 14;
    }
}

impl Flags {
    const DATA: Self = Self::empty();

    /// The number in the field of several bits that `mask` covers.
    fn field(self, mask: Self) -> u16 {
        (self & mask).bits() >> mask.bits().trailing_zeros()
    }

    /// Flags with `value`, which must fit, in the field that `mask` covers.
    fn from_field(mask: Self, value: u16) -> Self {
        Self::from_bits_retain(value << mask.bits().trailing_zeros())
    }
}

/// The fields that every packet has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Header {
    pub(super) flow: FlowId,
    pub(super) sequence: u64,
    pub(super) timestamps: Timestamps,
    pub(super) report: Option<FlowReport>,
}

/// The sender's feedback about a flow. Only the adaptive scheduler sends it, in flag bits that the
/// paper leaves unused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct FlowReport {
    pub(super) claim: Claim,
    /// The sender has received a packet with an ECN congestion mark since its last report.
    pub(super) congested: bool,
    /// The sender is validating the receiver's address, and wants a probe in answer at once.
    pub(super) challenge: bool,
    /// The share of the receiver's packets that did not reach the sender, from 0 to 1.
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
    /// A payload. All its copies have the same `number`, by which the receiver drops duplicates.
    /// The number is present exactly when the header has a [`FlowReport`].
    Data { number: Option<u64>, payload: B },
    /// Measures the round trip. A server answers it with a probe of its own.
    Probe,
    /// An empty request from the client, or the list of addresses in the server's reply.
    Addresses(B),
    /// An MTU probe, padded so that the whole datagram has this many bytes.
    SizeProbe(u16),
    /// Acknowledges the MTU probe of this many bytes.
    SizeAck(u16),
}

/// Turns messages into sealed datagrams and back, for one end of a connection.
pub(super) struct PacketCodec {
    pub(super) keys: Ratchet,
    sealed_datagrams: u64,
    /// On a shared port, the ID that starts each datagram as its associated data.
    session_prefix: Option<[u8; 4]>,
}

impl PacketCodec {
    pub(super) fn new(keys: Ratchet, session: Option<SessionId>) -> Self {
        Self {
            keys,
            sealed_datagrams: 0,
            session_prefix: session.map(|SessionId(id)| id.to_be_bytes()),
        }
    }

    /// The size in bytes of the datagram that would carry `message`.
    pub(super) fn sealed_len(&self, message: &Message<impl AsRef<[u8]>>) -> usize {
        let overhead = self.prefix_len() + FRAMING_LEN + FIELDS_LEN;
        match message {
            Message::Data { number, payload } => {
                overhead + number.map_or(0, |_| PAYLOAD_NUMBER_LEN) + payload.as_ref().len()
            }
            Message::Probe => overhead,
            Message::Addresses(list) => overhead + list.as_ref().len(),
            Message::SizeProbe(size) => (*size).into(),
            Message::SizeAck(_) => overhead + size_of::<u16>(),
        }
    }

    /// Whether no more may be sealed: the key is at its limit, or a sequence number could overflow.
    pub(super) fn is_exhausted(&self) -> bool {
        self.keys.is_exhausted() || self.sealed_datagrams > MAX_FIRST_SEQUENCE
    }

    /// Writes the datagram and returns its length. The header's sequence number must be new.
    pub(super) fn seal(
        &mut self,
        header: &Header,
        message: &Message<impl AsRef<[u8]>>,
        out: &mut [u8; MAX_DATAGRAM],
    ) -> usize {
        let len = self.sealed_len(message);
        let prefix = self.session_prefix.as_slice().as_flattened();
        let phase = self.keys.phase();
        let packet_id = u64::from(phase.epoch) << EPOCH_SHIFT
            | u64::from(header.flow.0) << SEQUENCE_BITS
            | header.sequence;
        self.sealed_datagrams += 1;
        self.keys
            .sealer()
            .seal(&mut out[..len], prefix, packet_id, |text| {
                let kind = message.write(&mut text[FIELDS_LEN..]);
                let mut flags = kind | header.report.map_or(Flags::empty(), FlowReport::to_flags);
                flags.set(Flags::REKEY, phase.is_ready);
                text[..2].copy_from_slice(&flags.bits().to_be_bytes());
                text[2..FIELDS_LEN].copy_from_slice(&header.timestamps.to_bytes());
            });
        len
    }

    /// Decrypts `datagram` in place, and parses it. If the packet is then accepted, pass its phase
    /// to [`Ratchet::on_packet`].
    pub(super) fn open<'a>(
        &self,
        datagram: &'a mut [u8],
    ) -> Result<(Header, KeyPhase, Message<&'a [u8]>), Rejected> {
        use Rejected::{Forged, Malformed, Truncated};

        let size = u16::try_from(datagram.len()).map_err(|_| Forged)?;
        if datagram.len() < self.prefix_len() + FRAMING_LEN {
            return Err(Truncated);
        }
        let epoch = datagram[self.prefix_len()] & EPOCH_MASK;
        let (packet_id, text) = self.keys.open(epoch, datagram, self.prefix_len())?;
        let (flags, rest) = text.split_first_chunk().ok_or(Truncated)?;
        let (timestamps, body) = rest.split_first_chunk().ok_or(Truncated)?;
        let flags = Flags::from_bits_truncate(u16::from_be_bytes(*flags));
        let header = Header {
            flow: FlowId(((packet_id >> SEQUENCE_BITS) as u8).into()),
            sequence: packet_id & MAX_SEQUENCE,
            timestamps: Timestamps::from_bytes(*timestamps),
            report: FlowReport::from_flags(flags),
        };
        let phase = KeyPhase {
            epoch,
            is_ready: flags.contains(Flags::REKEY),
        };
        Ok((
            header,
            phase,
            Message::read(flags, body, size).ok_or(Malformed)?,
        ))
    }

    fn prefix_len(&self) -> usize {
        self.session_prefix.map_or(0, |prefix| prefix.len())
    }
}

impl<B: AsRef<[u8]>> Message<B> {
    /// Fills `body`, which has the right length, and returns the flag of this kind.
    fn write(&self, body: &mut [u8]) -> Flags {
        match self {
            Self::Data { number, payload } => {
                let (head, tail) = body.split_at_mut(body.len() - payload.as_ref().len());
                if let Some(number) = number {
                    head.copy_from_slice(&number.to_be_bytes()[8 - PAYLOAD_NUMBER_LEN..]);
                }
                tail.copy_from_slice(payload.as_ref());
                Flags::DATA
            }
            Self::Probe => Flags::PROBE,
            Self::Addresses(list) => {
                body.copy_from_slice(list.as_ref());
                Flags::ADDR
            }
            Self::SizeProbe(_) => {
                body.fill(0);
                Flags::SIZE
            }
            Self::SizeAck(size) => {
                body.copy_from_slice(&size.to_be_bytes());
                Flags::SIZE
            }
        }
    }
}

impl<'a> Message<&'a [u8]> {
    fn read(flags: Flags, body: &'a [u8], datagram_size: u16) -> Option<Self> {
        Some(match (flags & Flags::KIND, body) {
            (Flags::DATA, payload) if !flags.contains(Flags::REPORT) => Self::Data {
                number: None,
                payload,
            },
            (Flags::DATA, body) => {
                let (&[a, b, c, d, e, f], payload) = body.split_first_chunk()?;
                Self::Data {
                    number: Some(u64::from_be_bytes([0, 0, a, b, c, d, e, f])),
                    payload,
                }
            }
            (Flags::PROBE, _) => Self::Probe,
            (Flags::ADDR, list) => Self::Addresses(list),
            (Flags::SIZE, &[high, low]) => Self::SizeAck(u16::from_be_bytes([high, low])),
            (Flags::SIZE, [_, _, ..]) => Self::SizeProbe(datagram_size),
            _ => return None,
        })
    }
}

impl FlowReport {
    fn to_flags(self) -> Flags {
        let loss = (self.loss * f32::from(LOSS_STEPS)).round() as u16;
        let mut flags = Flags::REPORT
            | Flags::from_field(Flags::CLAIM, self.claim as u16)
            | Flags::from_field(Flags::LOSS, loss.min(LOSS_STEPS - 1));
        flags.set(Flags::CONGESTED, self.congested);
        flags.set(Flags::CHALLENGE, self.challenge);
        flags
    }

    fn from_flags(flags: Flags) -> Option<Self> {
        let claims = [Claim::Standby, Claim::Spare, Claim::Primary, Claim::Sole];
        flags.contains(Flags::REPORT).then(|| Self {
            claim: claims[usize::from(flags.field(Flags::CLAIM))],
            congested: flags.contains(Flags::CONGESTED),
            challenge: flags.contains(Flags::CHALLENGE),
            loss: f32::from(flags.field(Flags::LOSS)) / f32::from(LOSS_STEPS),
        })
    }
}

#[cfg(test)]
mod tests {
    use hex_literal::hex;

    use super::*;
    use crate::datagram::cipher::Direction;
    use crate::multipath::Time;
    use crate::multipath::ratchet::Rekeying;

    const PAPER: Header = Header {
        flow: FlowId(5),
        sequence: 7,
        timestamps: Timestamps {
            sent: Some(0x1234),
            reply: None,
        },
        report: None,
    };
    const ADAPTIVE: Header = Header {
        report: Some(FlowReport {
            claim: Claim::Spare,
            congested: true,
            challenge: false,
            loss: 0.25,
        }),
        ..PAPER
    };

    fn codec(outgoing: Direction, session: Option<SessionId>) -> PacketCodec {
        PacketCodec::new(keys(outgoing, Rekeying::Never), session)
    }

    fn keys(outgoing: Direction, rekeying: Rekeying) -> Ratchet {
        Ratchet::new(
            &"uyKb1BLn4YxlQ8dU3EIAHA".parse().unwrap(),
            outgoing,
            rekeying,
        )
    }

    fn seal(header: Header, message: &Message<&[u8]>, session: Option<SessionId>) -> Vec<u8> {
        let mut out = [0xaa; MAX_DATAGRAM];
        let len = codec(Direction::ToServer, session).seal(&header, message, &mut out);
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

    /// The vectors of docs/protocol.md, which were computed with Python's `hmac` and OpenSSL.
    #[test]
    fn matches_the_documented_vectors_of_rekeying() {
        let new = |outgoing, rekeying| PacketCodec::new(keys(outgoing, rekeying), None);
        let probe = |codec: &mut PacketCodec| {
            let mut out = [0; MAX_DATAGRAM];
            let len = codec.seal(&PAPER, &Message::<&[u8]>::Probe, &mut out);
            out[..len].to_vec()
        };
        let deliver = |mut datagram: Vec<u8>, codec: &mut PacketCodec| {
            let (_, phase, _) = codec.open(&mut datagram).unwrap();
            codec.keys.on_packet(Time::ZERO, phase);
        };
        assert_eq!(
            probe(&mut new(Direction::ToServer, Rekeying::Negotiated)),
            hex!("0005000000000007 b1dfc60b9e50f84c1d8c3cdd3d4e242870441362ae74")
        );

        let mut client = new(Direction::ToServer, Rekeying::Agreed);
        let mut server = new(Direction::ToClient, Rekeying::Agreed);
        let first = probe(&mut client);
        assert_eq!(
            first,
            hex!("0105000000000007 8a83a156483b628db6f607613a33ffe30b509f6defaa")
        );
        deliver(first, &mut server);
        let answer = probe(&mut server);
        assert_eq!(
            answer,
            hex!("8105000000000007 6a50f47c8d4d17cbcd445fdc103f7e1c4f90ddab8c98")
        );
        deliver(answer, &mut client);
        client.keys.run_timers(client.keys.next_deadline().unwrap());
        assert_eq!(
            probe(&mut client),
            hex!("0205000000000007 1951f79724839858690a1d4f614c0e780e9f98994655")
        );
    }

    #[test]
    fn sealing_stops_before_a_sequence_number_can_overflow() {
        let mut codec = codec(Direction::ToServer, None);
        codec.sealed_datagrams = MAX_SEQUENCE - MAX_FIRST_SEQUENCE - 1;
        assert!(!codec.is_exhausted());
        codec.seal(&PAPER, &Message::<&[u8]>::Probe, &mut [0; MAX_DATAGRAM]);
        assert!(codec.is_exhausted());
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
                let opened = codec(Direction::ToClient, session).open(&mut datagram);
                assert_eq!(opened, Ok((header, KeyPhase::default(), message)));
            }
        }
    }

    #[test]
    fn every_bit_is_authenticated() {
        let session = Some(SessionId(3));
        let datagram = seal(ADAPTIVE, &Message::Addresses(b"list"), session);
        let server = codec(Direction::ToClient, session);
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
            codec(Direction::ToServer, None).open(&mut datagram),
            Err(Rejected::Reflected)
        );
    }
}
