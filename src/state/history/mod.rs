//! The lines that have scrolled off the server's screen, on their way to the local terminal.
//!
//! They form an ever longer list. Each state holds the position in that list of the screen's top
//! row, and carries the lines up to some position, which may lag behind it.
//! `docs/scrollback-protocol.md` has the format.

mod budget;
mod primary;
mod receiver;
mod sender;

pub use primary::HiddenPrimary;
pub use receiver::HistoryReceiver;
pub use sender::{HistorySender, Positions};

use prost::Message;

use crate::login::BacklogSize;
use crate::terminal::Line;

/// How many lines a server holds, unless its user says otherwise.
pub const BACKLOG_LINES: usize = BacklogSize::DEFAULT.lines();

/// Comes before a diff's lines, and whenever one of its positions changes.
#[derive(Message)]
pub struct HistoryHeader {
    /// The position of the screen's top row.
    #[prost(uint64, tag = "1")]
    pub top: u64,
    /// The position of the diff's first line.
    #[prost(uint64, tag = "2")]
    pub first: u64,
    /// This many lines are rows of the screen that the diff starts from, and so are not sent.
    #[prost(uint32, tag = "3")]
    on_screen: u32,
    /// The position after the latest erasure, if that is new.
    #[prost(uint64, tag = "4")]
    erased: u64,
    /// How many more lines than [`BACKLOG_LINES`] the server may hold.
    #[prost(uint32, tag = "5")]
    extra: u32,
}

#[derive(Message)]
pub struct EncodedLine {
    #[prost(bytes = "vec", tag = "1")]
    text: Vec<u8>,
    #[prost(uint32, tag = "2")]
    columns: u32,
    #[prost(bool, tag = "3")]
    wrapped: bool,
}

impl From<&Line> for EncodedLine {
    fn from(line: &Line) -> Self {
        Self {
            text: line.text.to_vec(),
            columns: line.columns.into(),
            wrapped: line.wrapped,
        }
    }
}

impl From<EncodedLine> for Line {
    fn from(line: EncodedLine) -> Self {
        Self {
            text: line.text.into(),
            columns: u16::try_from(line.columns).unwrap_or(u16::MAX),
            wrapped: line.wrapped,
        }
    }
}
