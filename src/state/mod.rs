//! The two objects that a session synchronises: the user's input, and the server's terminal.
//!
//! Each has a side that changes it and a side that mirrors it. A diff of either is a list of
//! protobuf [entries].

mod echo;
mod entries;
mod history;
mod input;
pub mod snapshot;
mod terminal;

pub use echo::EchoAck;
pub use input::{Accepting, Input, InputLog, InputReceiver};
pub use terminal::{DisconnectReason, HangUpReason, MirroredState, ServerTerminal, TerminalMirror};

use prost::Message;

use crate::login::Wire;
use crate::terminal::{Dialect, Size};

/// The language of screen diffs on `wire`.
pub fn dialect_of(wire: &Wire) -> Dialect {
    match wire {
        Wire::Stock => Dialect::Stock,
        Wire::Multipath(_) => Dialect::Native,
    }
}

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
