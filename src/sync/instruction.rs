//! The one message of state sync, and its form on the wire: protobuf inside zlib.

use std::cell::RefCell;
use std::fmt;

use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress, Status};
use prost::Message;

use super::{Malformed, StateNumber};

const VERSION: u32 = 2;

/// The largest message, whether compressed or inflated. Stock Mosh has the same limit.
pub const MAX_MESSAGE: usize = 4 << 20;

/// Shorter messages are stored as they are: a keystroke does not compress, and resetting the
/// compressor would be most of its cost.
const MIN_COMPRESSED: usize = 96;

/// "State `new` is state `old` plus `diff`."
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Instruction {
    pub(super) old: StateNumber,
    pub(super) new: StateNumber,
    /// The newest state that the sender has received.
    pub(super) ack: StateNumber,
    /// No later instruction will build on a state below this.
    pub(super) throwaway: StateNumber,
    pub(super) diff: Vec<u8>,
}

/// Absent fields read as zero or empty at either kind of peer, so they need not be written.
#[derive(Message)]
struct EncodedInstruction {
    #[prost(uint32, tag = "1")]
    version: u32,
    #[prost(uint64, tag = "2")]
    old: u64,
    #[prost(uint64, tag = "3")]
    new: u64,
    #[prost(uint64, tag = "4")]
    ack: u64,
    #[prost(uint64, tag = "5")]
    throwaway: u64,
    #[prost(bytes = "vec", tag = "6")]
    diff: Vec<u8>,
}

thread_local! {
    // Together these take some 400 KB, so all the sessions on a thread share them.
    static DEFLATER: RefCell<Compress> = RefCell::new(Compress::new(Compression::new(4), true));
    static INFLATER: RefCell<Decompress> = RefCell::new(Decompress::new(true));
}

impl Instruction {
    pub(super) fn encode(self) -> Vec<u8> {
        let plain = EncodedInstruction {
            version: VERSION,
            old: self.old.0,
            new: self.new.0,
            ack: self.ack.0,
            throwaway: self.throwaway.0,
            diff: self.diff,
        }
        .encode_to_vec();
        if plain.len() < MIN_COMPRESSED {
            store(&plain)
        } else {
            deflate(&plain)
        }
    }

    pub(super) fn decode(message: &[u8]) -> Result<Self, Malformed> {
        Self::parse(&inflate(message)?)
    }

    pub(super) fn parse(plain: &[u8]) -> Result<Self, Malformed> {
        let encoded = EncodedInstruction::decode(plain)?;
        if encoded.version != VERSION {
            return Err(Malformed::Version(encoded.version));
        }
        Ok(Self {
            old: StateNumber(encoded.old),
            new: StateNumber(encoded.new),
            ack: StateNumber(encoded.ack),
            throwaway: StateNumber(encoded.throwaway),
            diff: encoded.diff,
        })
    }
}

/// For the log, which must not hold the diff itself.
impl fmt::Display for Instruction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { old, new, ack, .. } = self;
        let len = self.diff.len();
        write!(f, "state {old} -> {new} ({len} bytes of diff), ack {ack}")
    }
}

/// A zlib stream of one stored block (RFC 1950 and 1951).
fn store(plain: &[u8]) -> Vec<u8> {
    let len = plain.len() as u16;
    let checksum = adler2::adler32_slice(plain).to_be_bytes();
    [
        &[0x78, 0x01, 0x01],
        &len.to_le_bytes()[..],
        &(!len).to_le_bytes(),
        plain,
        &checksum,
    ]
    .concat()
}

fn deflate(plain: &[u8]) -> Vec<u8> {
    // Room for the worst case, so that one call does it all.
    let mut message = Vec::with_capacity(plain.len() + plain.len() / 8 + 64);
    let status = DEFLATER.with_borrow_mut(|deflater| {
        deflater.reset();
        deflater.compress_vec(plain, &mut message, FlushCompress::Finish)
    });
    assert!(
        matches!(status, Ok(Status::StreamEnd)),
        "deflate outgrew its bound"
    );
    message
}

pub(super) fn inflate(message: &[u8]) -> Result<Vec<u8>, Malformed> {
    INFLATER.with_borrow_mut(|inflater| {
        inflater.reset(true);
        let mut plain = Vec::with_capacity(MAX_MESSAGE.min(message.len() * 4 + 64));
        loop {
            let rest = &message[inflater.total_in() as usize..];
            match inflater.decompress_vec(rest, &mut plain, FlushDecompress::None) {
                _ if plain.len() > MAX_MESSAGE => return Err(Malformed::TooLarge),
                Ok(Status::StreamEnd) => return Ok(plain),
                Ok(_) if plain.len() == plain.capacity() => {
                    plain.reserve_exact(plain.len().min(MAX_MESSAGE + 1 - plain.len()));
                }
                _ => return Err(Malformed::Compression),
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use hex_literal::hex;

    use super::*;

    #[test]
    fn reads_a_stock_instruction_with_chaff() {
        let plain = hex!(
            "08021000180220012800321b0a043a0240010a131211220f1b5b3f32356c0a24"
            "201b5b3f3235683a0dd76521a042f0852ab55d37bd96"
        );
        let expected = Instruction {
            new: StateNumber(2),
            ack: StateNumber(1),
            diff: plain[12..39].to_vec(),
            ..Instruction::default()
        };
        assert_eq!(Instruction::decode(&deflate(&plain)), Ok(expected));
    }

    #[test]
    fn round_trips_at_every_size() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..200).chain([70_000, 1 << 20]) {
            for diff in [vec![b'a'; len], (0..len).map(|_| rng.u8(..)).collect()] {
                let sent = Instruction {
                    new: StateNumber::FINAL,
                    diff,
                    ..Instruction::default()
                };
                assert_eq!(Instruction::decode(&sent.clone().encode()), Ok(sent));
            }
        }
    }

    #[test]
    fn inflates_up_to_the_limit_and_no_further() {
        assert_eq!(
            inflate(&deflate(&vec![0; MAX_MESSAGE])).map(|plain| plain.len()),
            Ok(MAX_MESSAGE)
        );
        assert_eq!(
            inflate(&deflate(&vec![0; MAX_MESSAGE + 1])),
            Err(Malformed::TooLarge)
        );
    }

    #[test]
    fn names_what_is_wrong() {
        let whole = store(&hex!("0802"));
        for len in 0..whole.len() {
            assert_eq!(
                Instruction::decode(&whole[..len]),
                Err(Malformed::Compression)
            );
        }
        assert_eq!(
            Instruction::decode(&store(&hex!("0803"))),
            Err(Malformed::Version(3))
        );
        assert_eq!(
            Instruction::decode(&store(&hex!("3205"))),
            Err(Malformed::Protobuf)
        );
    }
}
