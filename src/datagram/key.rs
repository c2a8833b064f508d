//! The session key and the session ID, which both ends must have before the first datagram.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use zeroize::Zeroizing;

/// A session's 128-bit secret. It is wiped when dropped, and `Debug` does not show it.
pub struct Key(Zeroizing<[u8; 16]>);

impl Key {
    /// A fresh random key. It is hidden because the public API gives no way to make a server from a
    /// key.
    #[doc(hidden)]
    pub fn generate() -> Self {
        let mut key = Zeroizing::new([0; 16]);
        fill_random(&mut *key);
        Self(key)
    }

    /// The key as 22 base64 characters, to hand to the peer over a private channel.
    pub fn reveal(&self) -> Zeroizing<String> {
        Zeroizing::new(STANDARD_NO_PAD.encode(self.bytes()))
    }

    pub(crate) fn bytes(&self) -> &[u8; 16] {
        &self.0
    }
}

impl FromStr for Key {
    type Err = InvalidKey;

    fn from_str(text: &str) -> Result<Self, InvalidKey> {
        let mut key = Zeroizing::new([0; 16]);
        match STANDARD_NO_PAD.decode_slice(text, &mut *key) {
            Ok(16) => Ok(Self(key)),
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
