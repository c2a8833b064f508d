//! The two objects that a session synchronises: what the user does, and what the host shows.
//!
//! A diff of either is a protobuf message with one repeated field of entries.

mod echo;
mod history;
mod host;
pub mod snapshot;
mod user;

pub use echo::EchoAck;
pub use history::Transcript;
pub use host::{DisconnectReason, Host, HostMirror};
pub use user::{UserFeed, UserLog};

use prost::Message;
use prost::encoding::{DecodeContext, WireType, decode_key, message, skip_field};

use crate::sync::Malformed;
use crate::terminal::Size;

const ENTRY_FIELD: u32 = 1;

#[derive(Message)]
struct Bytes {
    #[prost(bytes = "vec", tag = "4")]
    bytes: Vec<u8>,
}

#[derive(Message)]
struct Resize {
    #[prost(int32, tag = "5")]
    columns: i32,
    #[prost(int32, tag = "6")]
    rows: i32,
}

impl From<Size> for Resize {
    fn from(size: Size) -> Self {
        Self {
            columns: size.columns().into(),
            rows: size.rows().into(),
        }
    }
}

impl From<Resize> for Size {
    fn from(Resize { columns, rows }: Resize) -> Self {
        let fit = |length: i32| u16::try_from(length.max(0)).unwrap_or(u16::MAX);
        Self::new(fit(columns), fit(rows))
    }
}

fn write_entry(entry: &impl Message, diff: &mut Vec<u8>) {
    message::encode(ENTRY_FIELD, entry, diff);
}

/// Reads entries one at a time: a list of them could take a hundred times the diff's size.
fn read_entry<E: Message + Default>(diff: &mut &[u8]) -> Result<Option<E>, Malformed> {
    while !diff.is_empty() {
        match decode_key(diff)? {
            (ENTRY_FIELD, WireType::LengthDelimited) => {
                return Ok(Some(E::decode_length_delimited(diff)?));
            }
            (field, kind) => skip_field(kind, field, diff, DecodeContext::default())?,
        }
    }
    Ok(None)
}
