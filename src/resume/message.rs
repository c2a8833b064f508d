//! The handshake's datagrams. Requests and replies have one size, so a reply amplifies nothing.
//!
//! ```text
//! | session ID, if any | marker, 2 | salt, 16 | nonce field, 8 | body, 49, encrypted | tag, 16 |
//! ```

use aes_gcm::Aes128Gcm;

use super::Secret;
use crate::datagram::cipher::{Cipher, Direction, FRAMING_LEN};
use crate::datagram::{MAX_DATAGRAM, SessionId, random_bytes};

/// Stands where other datagrams have their direction and flow ID, which never take this value.
const MARKER: [u8; 2] = [0xff; 2];
const SALT_LEN: usize = 16;
const BODY_LEN: usize = 49;

/// All of a host's nonces start with the same this many bytes.
const HOST_ID_LEN: usize = 12;

/// One end's fresh randomness. All zeros means "none yet".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Nonce(pub(super) [u8; 16]);

impl Nonce {
    pub(super) fn generate() -> Self {
        Self(random_bytes())
    }

    /// A host's next nonce. Its last four bytes count, and the rest stays.
    pub(super) fn next(mut self) -> Self {
        let counter = self.0.last_chunk_mut().expect("a nonce has 16 bytes");
        *counter = u32::from_be_bytes(*counter).wrapping_add(1).to_be_bytes();
        self
    }

    /// Whether both nonces are from one host.
    pub(super) fn is_same_host(self, other: Self) -> bool {
        self.0[..HOST_ID_LEN] == other.0[..HOST_ID_LEN]
    }
}

/// How far a client's history has got, in its own positions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HistoryProgress {
    /// It has every line before this, so an intact terminal goes on from here.
    pub received: u64,
    /// The position after its last screen, so a blank terminal goes on from here.
    pub after_screen: u64,
}

/// A new host's answer to a request that proves to be fresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The last host stopped in good order.
    Intact {
        /// It had taken the client's input up to this position.
        input_position: u64,
    },
    /// The last host crashed. The screen is gone, and what became of unacknowledged input is not
    /// known.
    Crashed {
        /// Whether it also lost input that it had acknowledged.
        had_queued_input: bool,
    },
    /// Another client has attached.
    TakenOver,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Message {
    pub(super) client_nonce: Nonce,
    pub(super) host_nonce: Nonce,
    pub(super) kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Request(HistoryProgress),
    Offer,
    Answer(Verdict),
}

/// Whether `datagram` claims to be part of a handshake. `session` is the ID that it starts with.
pub(super) fn is_handshake(datagram: &[u8], session: Option<SessionId>) -> bool {
    let start = prefix_len(session);
    datagram.len() == datagram_len(session) && datagram[start..].starts_with(&MARKER)
}

impl Message {
    /// Writes the datagram and returns its length.
    pub(super) fn seal(
        &self,
        secret: &Secret,
        session: Option<SessionId>,
        out: &mut [u8; MAX_DATAGRAM],
    ) -> usize {
        self.seal_with_salt(secret, session, random_bytes(), out)
    }

    /// Each datagram has a key of its own, made from its salt, so its nonce field can be constant.
    pub(super) fn seal_with_salt(
        &self,
        secret: &Secret,
        session: Option<SessionId>,
        salt: [u8; SALT_LEN],
        out: &mut [u8; MAX_DATAGRAM],
    ) -> usize {
        let direction = match self.kind {
            Kind::Request(_) => Direction::ToServer,
            Kind::Offer | Kind::Answer(_) => Direction::ToClient,
        };
        let id = session.map(|SessionId(id)| id.to_be_bytes());
        let header = [id.as_slice().as_flattened(), &MARKER, &salt].concat();
        let len = datagram_len(session);
        cipher(secret, &salt, direction).seal(&mut out[..len], &header, 0, |body| {
            body.copy_from_slice(&self.encode());
        });
        len
    }

    /// Opens a [handshake datagram](is_handshake) at the end that sends in direction `outgoing`.
    pub(super) fn open(
        datagram: &[u8],
        secret: &Secret,
        session: Option<SessionId>,
        outgoing: Direction,
    ) -> Option<Self> {
        let salt_start = prefix_len(session) + MARKER.len();
        let salt = datagram.get(salt_start..)?.first_chunk()?;
        let mut copy = datagram.to_vec();
        let (_, body) = cipher(secret, salt, outgoing)
            .open(&mut copy, salt_start + SALT_LEN)
            .ok()?;
        Self::decode(body)
    }

    fn encode(&self) -> Vec<u8> {
        let (kind, first, second) = match self.kind {
            Kind::Request(history) => (0, history.received, history.after_screen),
            Kind::Offer => (1, 0, 0),
            Kind::Answer(Verdict::Intact { input_position }) => (2, input_position, 0),
            Kind::Answer(Verdict::Crashed { had_queued_input }) => (3, had_queued_input.into(), 0),
            Kind::Answer(Verdict::TakenOver) => (4, 0, 0),
        };
        let (first, second) = (first.to_be_bytes(), second.to_be_bytes());
        [
            &self.client_nonce.0[..],
            &self.host_nonce.0,
            &[kind],
            &first,
            &second,
        ]
        .concat()
    }

    fn decode(body: &[u8]) -> Option<Self> {
        let (&client_nonce, body) = body.split_first_chunk()?;
        let (&host_nonce, body) = body.split_first_chunk()?;
        let (&kind, body) = body.split_first()?;
        let (first, second) = (
            u64::from_be_bytes(*body.first_chunk()?),
            u64::from_be_bytes(*body.last_chunk()?),
        );
        let kind = match kind {
            0 => Kind::Request(HistoryProgress {
                received: first,
                after_screen: second,
            }),
            1 => Kind::Offer,
            2 => Kind::Answer(Verdict::Intact {
                input_position: first,
            }),
            3 => Kind::Answer(Verdict::Crashed {
                had_queued_input: first != 0,
            }),
            4 => Kind::Answer(Verdict::TakenOver),
            _ => return None,
        };
        Some(Self {
            client_nonce: Nonce(client_nonce),
            host_nonce: Nonce(host_nonce),
            kind,
        })
    }
}

fn cipher(secret: &Secret, salt: &[u8; SALT_LEN], outgoing: Direction) -> Cipher<Aes128Gcm> {
    Cipher::new(&secret.0.derive("handshake key", salt), outgoing)
}

fn prefix_len(session: Option<SessionId>) -> usize {
    session.map_or(0, |_| size_of::<SessionId>())
}

fn datagram_len(session: Option<SessionId>) -> usize {
    prefix_len(session) + MARKER.len() + SALT_LEN + FRAMING_LEN + BODY_LEN
}
