//! Authenticated encryption of one datagram, in the framing that both wires use:
//!
//! ```text
//! | associated data | nonce, 8 bytes | ciphertext | tag, 16 bytes |
//! ```
//!
//! The nonce's top bit is the direction. The other 63 are the *packet ID*, whose meaning is up to
//! the wire. The associated data may be empty; it is authenticated but not encrypted.

use aes_gcm::aead::consts::{U12, U16};
use aes_gcm::{AeadInOut, KeyInit};

use super::stack::{DATAGRAM, KEY_SETUP, wipe_after};
use super::{Key, Rejected};

const NONCE_LEN: usize = 8;
const TAG_LEN: usize = 16;

/// The bytes that the framing adds to the associated data and the plaintext.
pub(crate) const FRAMING_LEN: usize = NONCE_LEN + TAG_LEN;

const DIRECTION_SHIFT: u32 = 63;
const AES_BLOCK_LEN: usize = 16;

/// Which way a datagram travels. It is in the nonce, so that both ends can use one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    ToServer = 0,
    ToClient = 1,
}

impl Direction {
    pub(crate) fn reversed(self) -> Self {
        match self {
            Self::ToServer => Self::ToClient,
            Self::ToClient => Self::ToServer,
        }
    }
}

/// An authenticated mode of AES-128.
pub(crate) trait Algorithm:
    AeadInOut<NonceSize = U12, TagSize = U16> + KeyInit<KeySize = U16>
{
    /// How many AES blocks each end may encrypt under one key.
    const CONFIDENTIALITY_LIMIT: u64;
}

/// Seals the datagrams that one end sends, and opens those that it receives.
pub(crate) struct Cipher<A> {
    /// Boxed, so that moving a cipher leaves no copy of its round keys behind.
    aead: Box<A>,
    outgoing: Direction,
    sealed_blocks: u64,
}

impl<A: Algorithm> Cipher<A> {
    pub(crate) fn new(key: &Key, outgoing: Direction) -> Self {
        Self {
            aead: wipe_after::<KEY_SETUP, _>(|| Box::new(A::new(key.bytes().into()))),
            outgoing,
            sealed_blocks: 0,
        }
    }

    /// How many AES blocks this end has encrypted with the key.
    pub(crate) fn sealed_blocks(&self) -> u64 {
        self.sealed_blocks
    }

    /// Counts `blocks` as encrypted, which would take a test too long to do.
    #[cfg(test)]
    pub(crate) fn add_sealed_blocks(&mut self, blocks: u64) {
        self.sealed_blocks += blocks;
    }

    /// Whether the key has reached its confidentiality limit, so that no more may be sealed.
    pub(crate) fn is_exhausted(&self) -> bool {
        self.sealed_blocks >= A::CONFIDENTIALITY_LIMIT
    }

    /// Fills all of `datagram`. `write_plaintext` gets the space that the framing leaves.
    ///
    /// `packet_id` must be below 2^63, and never used before with this key and direction.
    pub(crate) fn seal(
        &mut self,
        datagram: &mut [u8],
        associated_data: &[u8],
        packet_id: u64,
        write_plaintext: impl FnOnce(&mut [u8]),
    ) {
        let (prefix, rest) = datagram.split_at_mut(associated_data.len());
        let (nonce_field, rest) = rest.split_at_mut(NONCE_LEN);
        let (text, tag_field) = rest.split_at_mut(rest.len() - TAG_LEN);

        let nonce = (self.outgoing as u64) << DIRECTION_SHIFT | packet_id;
        prefix.copy_from_slice(associated_data);
        nonce_field.copy_from_slice(&nonce.to_be_bytes());
        write_plaintext(text);

        // The tag takes one block more.
        self.sealed_blocks += text.len().div_ceil(AES_BLOCK_LEN) as u64 + 1;
        let tag = wipe_after::<DATAGRAM, _>(|| {
            self.aead
                .encrypt_inout_detached(&pad_nonce(nonce).into(), prefix, text.into())
        })
        .expect("a datagram is far below the cipher's length limit");
        tag_field.copy_from_slice(&tag);
    }

    /// Decrypts `datagram` in place, and returns its packet ID and its plaintext.
    pub(crate) fn open<'a>(
        &self,
        datagram: &'a mut [u8],
        associated_len: usize,
    ) -> Result<(u64, &'a [u8]), Rejected> {
        use Rejected::{Forged, Reflected, Truncated};

        let (prefix, rest) = datagram
            .split_at_mut_checked(associated_len)
            .ok_or(Truncated)?;
        let (nonce, rest) = rest.split_first_chunk_mut::<NONCE_LEN>().ok_or(Truncated)?;
        let (text, tag) = rest.split_last_chunk_mut::<TAG_LEN>().ok_or(Truncated)?;
        let nonce = u64::from_be_bytes(*nonce);
        if nonce >> DIRECTION_SHIFT == self.outgoing as u64 {
            return Err(Reflected);
        }
        wipe_after::<DATAGRAM, _>(|| {
            self.aead.decrypt_inout_detached(
                &pad_nonce(nonce).into(),
                prefix,
                text.into(),
                &(*tag).into(),
            )
        })
        .map_err(|_| Forged)?;
        Ok((nonce & !(1 << DIRECTION_SHIFT), text))
    }
}

/// The 96-bit nonce that the algorithm takes: four zero bytes, then the eight on the wire.
fn pad_nonce(nonce: u64) -> [u8; 12] {
    let mut padded = [0; 12];
    padded[4..].copy_from_slice(&nonce.to_be_bytes());
    padded
}

#[cfg(test)]
mod tests {
    use aes_gcm::Aes128Gcm;

    use super::*;

    #[test]
    fn a_key_is_exhausted_at_the_confidentiality_limit() {
        let mut cipher = Cipher::<Aes128Gcm>::new(&Key::generate(), Direction::ToServer);
        cipher.add_sealed_blocks(Aes128Gcm::CONFIDENTIALITY_LIMIT - 2);
        assert!(!cipher.is_exhausted());
        cipher.seal(&mut [0; FRAMING_LEN + 1], &[], 0, |text| text.fill(0));
        assert!(cipher.is_exhausted());
    }
}
