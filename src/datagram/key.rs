//! The session key and the session ID, which both ends must have before the first datagram.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use hkdf::Hkdf;
use sha2::Sha256;
use zeroize::Zeroizing;

use super::stack::{KEY_SETUP, wipe_after};

/// HKDF's salt, which keeps this protocol's keys apart from any other's.
const SALT: &[u8] = b"mpmosh";

/// A session's 128-bit secret. It is wiped when dropped, and `Debug` does not show it.
// Boxed, so that moving a key leaves no copy behind.
pub struct Key(Box<Zeroizing<[u8; 16]>>);

impl Key {
    /// A fresh random key. It is hidden because the public API gives no way to make a server from a
    /// key.
    #[doc(hidden)]
    pub fn generate() -> Self {
        let mut key = Self::zeroed();
        fill_random(&mut **key.0);
        key
    }

    /// A key that reveals nothing of this one, nor of one with another `label` or `context`.
    ///
    /// It is HKDF-SHA256 (RFC 5869), whose `info` is the label, a zero byte and the context. It
    /// is hidden because only this repository's fuzzer needs it.
    #[doc(hidden)]
    pub fn derive(&self, label: &str, context: &[u8]) -> Self {
        let mut derived = Self::zeroed();
        wipe_after::<KEY_SETUP, _>(|| {
            Hkdf::<Sha256>::new(Some(SALT), self.bytes())
                .expand_multi_info(&[label.as_bytes(), &[0], context], &mut **derived.0)
        })
        .expect("16 bytes are far below HKDF's length limit");
        derived
    }

    /// The key as 22 base64 characters, to hand to the peer over a private channel.
    pub fn reveal(&self) -> Zeroizing<String> {
        wipe_after::<KEY_SETUP, _>(|| Zeroizing::new(STANDARD_NO_PAD.encode(self.bytes())))
    }

    pub(crate) fn bytes(&self) -> &[u8; 16] {
        &self.0
    }

    fn zeroed() -> Self {
        Self(Box::default())
    }
}

impl FromStr for Key {
    type Err = InvalidKey;

    fn from_str(text: &str) -> Result<Self, InvalidKey> {
        let mut key = Self::zeroed();
        match wipe_after::<KEY_SETUP, _>(|| STANDARD_NO_PAD.decode_slice(text, &mut **key.0)) {
            Ok(16) => Ok(key),
            _ => Err(InvalidKey(())),
        }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// The text was not a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a key is 22 base64 characters; copy it exactly as the server printed it")]
pub struct InvalidKey(());

/// Tells apart the sessions that share a UDP port. Each of their datagrams starts with one.
///
/// As text it is eight hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(pub u32);

impl SessionId {
    /// A random ID. Whoever owns the port checks that it is not in use.
    pub fn generate() -> Self {
        Self(u32::from_be_bytes(random_bytes()))
    }

    /// The session that `datagram` claims to belong to. Only that session's key can confirm it.
    pub fn of(datagram: &[u8]) -> Option<Self> {
        Some(Self(u32::from_be_bytes(*datagram.first_chunk()?)))
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

impl FromStr for SessionId {
    type Err = InvalidSessionId;

    fn from_str(text: &str) -> Result<Self, InvalidSessionId> {
        let id = u32::from_str_radix(text, 16);
        id.map(Self).map_err(|_| InvalidSessionId(()))
    }
}

/// The text was not a session's ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an ID is eight hexadecimal digits, as the list of sessions shows it")]
pub struct InvalidSessionId(());

pub(crate) fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill_random(&mut bytes);
    bytes
}

/// Writes in place, so that no copy of a secret is left on the stack.
fn fill_random(bytes: &mut [u8]) {
    getrandom::fill(bytes).expect("every supported system has a random source");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_survives_its_text_form() {
        let key = Key::generate();
        assert_eq!(key.reveal().len(), 22);
        assert_eq!(key.reveal().parse::<Key>().unwrap().bytes(), key.bytes());
        assert_eq!(format!("{key:?}"), "Key(..)");
    }

    /// The expected key was computed with Python's `hmac`.
    #[test]
    fn derivation_is_hkdf_sha256() {
        let key: Key = "uyKb1BLn4YxlQ8dU3EIAHA".parse().unwrap();
        let expected = hex_literal::hex!("4cc84dafd9451d6f67ff20d98f7f368b");
        assert_eq!(key.derive("label", b"context").bytes(), &expected);
    }

    #[test]
    fn only_the_canonical_form_parses() {
        for text in [
            "",
            "uyKb1BLn4YxlQ8dU3EIA",
            "uyKb1BLn4YxlQ8dU3EIAHB",
            "uyKb1BLn4YxlQ8dU3EIAHA==",
            "uyKb1BLn4YxlQ8dU3EIAHAAA",
        ] {
            assert_eq!(text.parse::<Key>().unwrap_err(), InvalidKey(()), "{text}");
        }
    }
}
