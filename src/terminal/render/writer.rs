//! Writes control sequences, and tracks the target's cursor and style in order to omit redundant
//! ones.

use std::fmt;
use std::io::Write;
use std::sync::Arc;

use super::{RenderTarget, STOCK};
use crate::terminal::cell::BLANK;
use crate::terminal::row::Row;
use crate::terminal::{Attributes, Cell, Color, Link, Position, Style, Underline};

/// A move of up to this many columns is shorter as backspaces or reprinted cells than as a control
/// sequence.
const SHORT_MOVE_COLUMNS: u16 = 3;

pub(in crate::terminal) struct Writer<'a> {
    pub(super) target: RenderTarget,
    pub cursor: CursorState,
    pub(super) out: &'a mut Vec<u8>,
    /// Once `out` has reached this length, cells are painted without their style and hyperlink.
    pub(super) unstyled_from: usize,
    /// The size in bytes at which a frame's remaining rows are left out, if not that of the wire.
    pub(super) max_frame_bytes: Option<usize>,
}

/// What is known about the target's cursor: its position, and the style and hyperlink that it
/// prints with.
#[derive(Clone, Default)]
pub(in crate::terminal) struct CursorState {
    pub(super) position: CursorPosition,
    pen: Cell,
    /// The cursor's row, set only while the window position of row 0 is unknown. Vertical movements
    /// are then relative.
    pub relative_row: Option<u16>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum CursorPosition {
    #[default]
    Unknown,
    At(Position),
    /// This row has just been filled. Terminals agree that more text wraps, but not on what any
    /// other operation does from here.
    WrapPending(u16),
}

impl CursorState {
    pub fn at(position: Position) -> CursorState {
        CursorState {
            position: CursorPosition::At(position),
            ..CursorState::default()
        }
    }
}

impl<'a> Writer<'a> {
    pub fn new(target: RenderTarget, cursor: CursorState, out: &'a mut Vec<u8>) -> Writer<'a> {
        Writer {
            target,
            cursor,
            out,
            unstyled_from: usize::MAX,
            max_frame_bytes: None,
        }
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        self.out.extend_from_slice(bytes);
    }

    /// Makes `write!` work, with no error to handle.
    pub fn write_fmt(&mut self, text: fmt::Arguments) {
        let _ = self.out.write_fmt(text);
    }

    pub fn dec_mode(&mut self, mode: u16, on: bool) {
        write!(self, "\x1b[?{mode}{}", if on { 'h' } else { 'l' });
    }

    pub fn clear_screen(&mut self) {
        self.reset_pen();
        self.bytes(b"\x1b[H\x1b[2J");
        self.cursor.position = CursorPosition::At(Position::default());
    }

    pub fn clear_row(&mut self, row: u16) {
        self.reset_pen();
        self.move_to(Position { row, column: 0 });
        self.bytes(b"\x1b[K");
    }

    pub fn move_to(&mut self, to: Position) {
        if let Some(row) = self.cursor.relative_row.filter(|&row| row != to.row) {
            let direction = if to.row < row { 'A' } else { 'B' };
            write!(self, "\r\x1b[{}{direction}", row.abs_diff(to.row));
            self.cursor.relative_row = Some(to.row);
            self.cursor.position = CursorPosition::At(Position { column: 0, ..to });
        }
        match self.cursor.position {
            CursorPosition::At(from) if from == to => {}
            CursorPosition::At(from) if from.row == to.row => match from
                .column
                .checked_sub(to.column)
            {
                Some(back @ ..=SHORT_MOVE_COLUMNS) => (0..back).for_each(|_| self.out.push(0x08)),
                Some(_) if to.column == 0 => self.bytes(b"\r"),
                _ => write!(self, "\x1b[{}G", to.column + 1),
            },
            CursorPosition::At(from) if from.row + 1 == to.row && to.column == 0 => {
                self.bytes(b"\r\n")
            }
            _ if self.cursor.relative_row.is_some() => write!(self, "\x1b[{}G", to.column + 1),
            _ if to.column == 0 => write!(self, "\x1b[{}H", to.row + 1),
            _ => write!(self, "\x1b[{};{}H", to.row + 1, to.column + 1),
        }
        self.cursor.position = CursorPosition::At(to);
    }

    /// Moves to `to`, reprinting the cells on the way if that is shorter. The target must already
    /// show the cells of `row` that are left of `to`.
    pub(super) fn move_or_reprint(&mut self, row: &Row, to: Position) {
        if let CursorPosition::At(from) = self.cursor.position
            && from.row == to.row
            && (1..=SHORT_MOVE_COLUMNS).contains(&to.column.saturating_sub(from.column))
        {
            let crossed = (from.column..to.column).map(|column| row.cell(column));
            if crossed
                .clone()
                .all(|cell| cell.is_ascii() && self.cursor.pen.has_same_pen(cell))
            {
                crossed.for_each(|cell| self.bytes(cell.bytes()));
                self.cursor.position = CursorPosition::At(to);
            }
        }
        self.move_to(to);
    }

    pub fn reset_pen(&mut self) {
        self.select_pen_of(&BLANK);
    }

    /// Selects the style and hyperlink of `cell`, writing only what differs.
    pub(super) fn select_pen_of(&mut self, cell: &Cell) {
        let cell = if self.out.len() < self.unstyled_from {
            cell
        } else {
            &BLANK
        };
        if self.cursor.pen.has_same_pen(cell) {
            return;
        }
        if self.target == STOCK {
            return self.set_style(cell.style().for_stock());
        }
        self.set_style(cell.style());
        self.set_link(cell.link());
    }

    pub fn set_link(&mut self, link: Option<&Arc<Link>>) {
        if self.cursor.pen.link() == link {
            return;
        }
        match link.map(|link| (link.id(), link.uri())) {
            None => self.bytes(b"\x1b]8;;\x1b\\"),
            Some(("", uri)) => write!(self, "\x1b]8;;{uri}\x1b\\"),
            Some((id, uri)) => write!(self, "\x1b]8;id={id};{uri}\x1b\\"),
        }
        self.cursor.pen.set_link(link.cloned());
    }

    fn set_style(&mut self, style: Style) {
        if self.cursor.pen.style() == style {
            return;
        }
        self.cursor.pen.set_style(style);
        self.write_sgr(style);
    }

    /// Writes an SGR sequence that selects `style`, whatever the current style is.
    pub(super) fn write_sgr(&mut self, style: Style) {
        self.bytes(b"\x1b[0");
        for (attribute, code, _) in Attributes::CODES {
            if style.attributes.contains(attribute) {
                self.parameters(&[code as u8]);
            }
        }
        match style.underline {
            Underline::None => {}
            Underline::Single => self.bytes(b";4"),
            other => write!(self, ";4:{}", other as u8),
        }
        self.color(30, style.foreground);
        self.color(40, style.background);
        // With semicolons, a terminal that lacks code 58 would read the colour as more codes.
        match style.underline_color {
            Color::Default => {}
            Color::Ansi(index) | Color::Indexed(index) => write!(self, ";58:5:{index}"),
            Color::Rgb(rgb) => write!(self, ";58:2::{}:{}:{}", rgb.red, rgb.green, rgb.blue),
        }
        self.bytes(b"m");
    }

    /// Appends the SGR parameters for `color`. `black` is 30 for the foreground and 40 for the
    /// background.
    fn color(&mut self, black: u8, color: Color) {
        let extended = black + 8;
        match color {
            Color::Default => {}
            Color::Ansi(index @ ..8) => self.parameters(&[black + index]),
            Color::Ansi(index @ ..16) => self.parameters(&[black + 60 + index - 8]),
            Color::Ansi(index) | Color::Indexed(index) => self.parameters(&[extended, 5, index]),
            Color::Rgb(rgb) => self.parameters(&[extended, 2, rgb.red, rgb.green, rgb.blue]),
        }
    }

    /// Appends `;value` for each value. Packing history makes this a hot path, and `write!` is
    /// slow.
    fn parameters(&mut self, values: &[u8]) {
        for &value in values {
            self.out.push(b';');
            for unit in [100, 10] {
                if value >= unit {
                    self.out.push(b'0' + value / unit % 10);
                }
            }
            self.out.push(b'0' + value % 10);
        }
    }
}
