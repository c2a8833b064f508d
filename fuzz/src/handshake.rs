//! The resumption handshake's datagrams, written from `docs/resumption.md` rather than taken from
//! `mpmosh`.

use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};
use mpmosh::multipath::Key;

use super::network::key_bytes;

pub const MARKER: [u8; 2] = [0xff; 2];
const SALT_LEN: usize = 16;
const NONCE_FIELD_LEN: usize = 8;
const BODY_LEN: usize = 49;
const TAG_LEN: usize = 16;

/// The length of a datagram after its marker.
pub const LEN_AFTER_MARKER: usize = SALT_LEN + NONCE_FIELD_LEN + BODY_LEN + TAG_LEN;

/// The client's nonce and the host's, with which each plaintext starts.
pub type Nonces = [[u8; 16]; 2];

/// Seals `body`, which may have any length. `prefix` is the session's ID, or empty.
pub fn seal(secret: &Key, prefix: &[u8], is_to_client: bool, mut body: Vec<u8>) -> Vec<u8> {
    let salt = [3; SALT_LEN];
    let header = [prefix, &MARKER, &salt].concat();
    let field = (u64::from(is_to_client) << 63).to_be_bytes();
    let tag = cipher(secret, &salt)
        .encrypt_inout_detached(&nonce(&field).into(), &header, (&mut body[..]).into())
        .unwrap();
    [&header[..], &field, &body, &tag].concat()
}

/// The nonces in `datagram`, if it is part of a handshake under `secret`.
pub fn open(secret: &Key, prefix: &[u8], datagram: &[u8]) -> Option<Nonces> {
    let rest = datagram.strip_prefix(prefix)?.strip_prefix(&MARKER)?;
    let (salt, rest) = rest.split_first_chunk::<SALT_LEN>()?;
    let (field, rest) = rest.split_first_chunk()?;
    let (&(mut body), tag) = rest.split_first_chunk::<BODY_LEN>()?;
    let header = [prefix, &MARKER, salt].concat();
    let (nonce, tag) = (nonce(field).into(), tag.try_into().ok()?);
    let cipher = cipher(secret, salt);
    (cipher.decrypt_inout_detached(&nonce, &header, (&mut body[..]).into(), tag)).ok()?;
    Some([*body.first_chunk()?, *body[16..].first_chunk()?])
}

fn cipher(secret: &Key, salt: &[u8]) -> Aes128Gcm {
    Aes128Gcm::new(&key_bytes(&secret.derive("handshake key", salt)).into())
}

fn nonce(field: &[u8; NONCE_FIELD_LEN]) -> [u8; 12] {
    [&[0; 4], &field[..]].concat().try_into().unwrap()
}
