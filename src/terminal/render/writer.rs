//! Spells sequences, and tracks the reader's cursor and pen so as to leave out the needless ones.

use std::fmt;
use std::io::Write;
use std::sync::Arc;

use super::{Reader, STOCK};
use crate::terminal::cell::BLANK;
use crate::terminal::row::Row;
use crate::terminal::{Attributes, Cell, Color, Link, Position, Style, Underline};

/// Up to this many cells are crossed more cheaply by one byte each than by a sequence.
const SHORT_MOVE: u16 = 3;

pub(in crate::terminal) struct Writer<'a> {
    pub(super) reader: Reader,
    pub head: Head,
    pub(super) out: &'a mut Vec<u8>,
    /// From this length of `out` on, cells are painted without their style and link.
    pub(super) plain_from: usize,
}

/// What is known of the reader's cursor and pen.
#[derive(Clone, Default)]
pub(in crate::terminal) struct Head {
    pub(super) place: Place,
    pen: Cell,
    /// The cursor's row, if row 0 may be anywhere in the window, so that moves must be relative.
    pub floating_row: Option<u16>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Place {
    #[default]
    Unknown,
    At(Position),
    /// This row has just been filled. Terminals agree only on what printing more does from here.
    PastEnd(u16),
}

impl Head {
    pub fn at(position: Position) -> Head {
        Head {
            place: Place::At(position),
            ..Head::default()
        }
    }
}

impl<'a> Writer<'a> {
    pub fn new(reader: Reader, head: Head, out: &'a mut Vec<u8>) -> Writer<'a> {
        Writer {
            reader,
            head,
            out,
            plain_from: usize::MAX,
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
        self.head.place = Place::At(Position::default());
    }

    pub fn clear_row(&mut self, row: u16) {
        self.reset_pen();
        self.move_to(Position { row, column: 0 });
        self.bytes(b"\x1b[K");
    }

    pub fn move_to(&mut self, to: Position) {
        if let Some(row) = self.head.floating_row.filter(|&row| row != to.row) {
            let direction = if to.row < row { 'A' } else { 'B' };
            write!(self, "\r\x1b[{}{direction}", row.abs_diff(to.row));
            self.head.floating_row = Some(to.row);
            self.head.place = Place::At(Position { column: 0, ..to });
        }
        match self.head.place {
            Place::At(from) if from == to => {}
            Place::At(from) if from.row == to.row => match from.column.checked_sub(to.column) {
                Some(back @ ..=SHORT_MOVE) => (0..back).for_each(|_| self.out.push(0x08)),
                Some(_) if to.column == 0 => self.bytes(b"\r"),
                _ => write!(self, "\x1b[{}G", to.column + 1),
            },
            Place::At(from) if from.row + 1 == to.row && to.column == 0 => self.bytes(b"\r\n"),
            _ if self.head.floating_row.is_some() => write!(self, "\x1b[{}G", to.column + 1),
            _ if to.column == 0 => write!(self, "\x1b[{}H", to.row + 1),
            _ => write!(self, "\x1b[{};{}H", to.row + 1, to.column + 1),
        }
        self.head.place = Place::At(to);
    }

    /// Moves to a place in `row`, whose cells to the left of it the reader already has. Printing
    /// a few of them again can be the shortest way.
    pub(super) fn move_along(&mut self, row: &Row, to: Position) {
        if let Place::At(from) = self.head.place
            && from.row == to.row
            && (1..=SHORT_MOVE).contains(&to.column.saturating_sub(from.column))
        {
            let crossed = (from.column..to.column).map(|column| row.cell(column));
            if crossed
                .clone()
                .all(|cell| cell.is_ascii() && self.head.pen.has_same_pen(cell))
            {
                crossed.for_each(|cell| self.bytes(cell.bytes()));
                self.head.place = Place::At(to);
            }
        }
        self.move_to(to);
    }

    pub fn reset_pen(&mut self) {
        self.take_pen_of(&BLANK);
    }

    pub(super) fn take_pen_of(&mut self, cell: &Cell) {
        let cell = if self.out.len() < self.plain_from {
            cell
        } else {
            &BLANK
        };
        if self.head.pen.has_same_pen(cell) {
            return;
        }
        if self.reader == STOCK {
            return self.set_style(cell.style().for_stock());
        }
        self.set_style(cell.style());
        self.set_link(cell.link());
    }

    pub fn set_link(&mut self, link: Option<&Arc<Link>>) {
        if self.head.pen.link() == link {
            return;
        }
        match link.map(|link| (link.id(), link.uri())) {
            None => self.bytes(b"\x1b]8;;\x1b\\"),
            Some(("", uri)) => write!(self, "\x1b]8;;{uri}\x1b\\"),
            Some((id, uri)) => write!(self, "\x1b]8;id={id};{uri}\x1b\\"),
        }
        self.head.pen.set_link(link.cloned());
    }

    fn set_style(&mut self, style: Style) {
        if self.head.pen.style() == style {
            return;
        }
        self.head.pen.set_style(style);
        self.spell_style(style);
    }

    /// Writes what sets `style`, whatever the pen was.
    pub(super) fn spell_style(&mut self, style: Style) {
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

    /// `black` is the first of the layer's SGR codes.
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

    /// Every style of a flood is spelled for the history, and `write!` is slow.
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
