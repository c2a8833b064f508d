//! The keys of a connection that renews them, computed from `docs/protocol.md` rather than by
//! `mpmosh`.

use std::iter;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use hkdf::Hkdf;
use sha2::Sha256;

/// One epoch's secret and keys. In epoch 0, all three are the login's key.
#[derive(Clone, Copy)]
pub struct EpochKeys {
    /// What this epoch's keys and the next secret are derived from.
    pub secret: [u8; 16],
    /// The key that the client seals with.
    pub client: [u8; 16],
    /// The key that the server seals with.
    pub server: [u8; 16],
}

impl EpochKeys {
    /// Every epoch from 0, for the login's `key` in base64.
    pub fn all(key: &str) -> impl Iterator<Item = Self> + use<> {
        let key = BASE64_STANDARD_NO_PAD.decode(key);
        let key = key.expect("the key is not base64").try_into();
        let key = key.expect("the key is not 16 bytes");
        let first = Self {
            secret: key,
            client: key,
            server: key,
        };
        iter::successors(Some(first), |epoch| {
            let secret = derive(&epoch.secret, "next secret");
            Some(Self {
                secret,
                client: derive(&secret, "client key"),
                server: derive(&secret, "server key"),
            })
        })
    }
}

fn derive(secret: &[u8], label: &str) -> [u8; 16] {
    let mut key = [0; 16];
    Hkdf::<Sha256>::new(Some(b"mpmosh"), secret)
        .expand(format!("{label}\0").as_bytes(), &mut key)
        .expect("16 bytes are within HKDF's limit");
    key
}
