//! The handshake by which a client and a new host get a fresh key, with no login.
//!
//! ```text
//! client                                   new host
//!        -- request(client nonce) ------->            if it has heard nothing for a while
//!        <- offer(host nonce) ------------            in answer, or unasked
//!        -- request(both nonces) -------->
//!        <- grant(both nonces) -----------
//! ```
//!
//! Each message is sealed with a [`Secret`] that the session's keeper holds between hosts. The new
//! key comes from that secret and both nonces, so a recording of any earlier exchange gives neither
//! end a key that has been used. `docs/resumption.md` is the specification.

mod client;
mod host;
mod message;

pub use client::Requester;
pub use host::Granter;
pub use message::{HistoryProgress, Verdict};

use std::str::FromStr;

use zeroize::Zeroizing;

use self::message::Nonce;
use crate::datagram::{InvalidKey, Key};

/// Lets the client of one connection make the next. It opens no traffic of that connection or of an
/// earlier one.
#[derive(Debug)]
pub struct Secret(Key);

impl Secret {
    /// The secret of the connection that starts with `key`.
    pub fn of(key: &Key) -> Self {
        Self(key.derive("resumption secret", &[]))
    }

    /// The secret as text, for the keeper.
    pub fn reveal(&self) -> Zeroizing<String> {
        self.0.reveal()
    }

    /// The key that the next connection starts with.
    fn next_key(&self, client: Nonce, host: Nonce) -> Key {
        self.0
            .derive("resumed key", [client.0, host.0].as_flattened())
    }
}

impl FromStr for Secret {
    type Err = InvalidKey;

    fn from_str(text: &str) -> Result<Self, InvalidKey> {
        text.parse().map(Self)
    }
}

#[cfg(test)]
mod tests;
