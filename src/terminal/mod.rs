//! The terminal emulator and the diff renderer. Nothing here does I/O or reads a clock.
//!
//! The server feeds a pty's output to an [`Emulator`] and sends the [`Screen::diff`] between two
//! snapshots. The client [applies](Screen::apply) it to its copy of the older one, and has a
//! [`Display`] draw the result. Remote bytes become cells and settings on the way, so the user's
//! terminal only ever reads sequences that the renderer wrote.

mod cell;
mod color;
mod color_query;
mod display;
mod emulator;
mod geometry;
mod history;
mod inline;
mod interpreter;
mod keys;
mod link;
mod memory;
mod modes;
mod parser;
mod properties;
mod render;
mod row;
mod saved;
mod screen;
mod style;
mod unicode;

pub use cell::Cell;
pub use color::{Color, Colors, Rgb};
pub use color_query::ColorQuery;
pub use display::{AlternateScreen, Display, DisplayOptions};
pub use emulator::Emulator;
pub use geometry::{Position, Size};
pub use history::{Backlog, HistoryUpdate, Line};
pub use link::Link;
pub use saved::{EmulatorState, SavedEmulator};
pub use screen::Screen;
pub use style::{Attributes, Style, Underline};
pub use unicode::char_width;

/// The format of screen diffs on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// What Mosh 1.4.0's client understands and its server sends.
    Stock,
    /// Between two mpmosh ends. It reproduces the screen exactly, and is specified in
    /// `docs/screen-diffs.md`.
    Native,
}

/// What the native dialect adds to xterm's sequences.
mod native {
    /// The next code point starts a cell of two columns.
    pub const WIDE: u8 = 0x0e;
    /// The next code point continues the cluster just printed.
    pub const JOIN: u8 = 0x0f;
    /// The OSC command that sets how many times the bell has rung.
    pub const BELL_COUNT: u16 = 6000;
    /// The OSC command that sets how many times the clipboard has been set.
    pub const COPY_COUNT: u16 = 6001;
}
