//! Paints the cells that differ.
//!
//! No sequence marks a row as wrapped, so the painter makes it so as an application would: it
//! prints the row's last cell and the next row's first with no motion between. Clearing a row is
//! the one sure way to unmark it.

use super::scroll::Scroll;
use super::writer::{Place, Writer};
use super::{NATIVE, STOCK};
use crate::terminal::row::Row;
use crate::terminal::{Cell, Position, Screen, char_width, native, unicode};

/// From this many blanks on, erasing them and moving past is shorter than printing them.
const LONG_BLANK: u16 = 10;
/// The longest cluster that stock Mosh keeps, in bytes.
const MAX_STOCK_CLUSTER: usize = 32;

/// A picture that takes more bytes than this loses its styles from there on, and then its rows.
/// With the clipboard, which counts here, and a slice of history, it still fits in a message.
const MAX_STYLED: usize = 2400 << 10;
const MAX_PAINTED: usize = 3200 << 10;

impl Writer<'_> {
    /// Brings the reader's cells and cursor from `old`, of the same size, to those of `new`.
    pub fn paint(&mut self, old: &[Row], new: &Screen) {
        let scroll = Scroll::find(old, &new.rows);
        if let Some(scroll) = &scroll {
            scroll.write(self, old.len());
        }
        self.paint_rows(old, scroll, new);
    }

    /// The same without scrolling, which a terminal may take for lines to add to its history.
    pub fn paint_in_place(&mut self, old: &[Row], new: &Screen) {
        self.paint_rows(old, None, new);
    }

    pub(super) fn native_cell(&mut self, cell: &Cell) {
        if cell.width() == 2 {
            self.bytes(&[native::WIDE]);
        }
        for (index, c) in cell.text().chars().enumerate() {
            if index > 0 {
                self.bytes(&[native::JOIN]);
            }
            self.bytes(c.encode_utf8(&mut [0; 4]).as_bytes());
        }
    }

    fn paint_rows(&mut self, old: &[Row], scroll: Option<Scroll>, new: &Screen) {
        let blank = Row::default();
        let scrolled = |row: u16| {
            let source = scroll
                .as_ref()
                .map_or(Some(row.into()), |scroll| scroll.source(row.into()));
            source.map_or(&blank, |source| &old[source])
        };
        let unwraps = |row: u16| scrolled(row).is_wrapped() && !new.row(row).is_wrapped();
        let rows = 0..new.size().rows();
        rows.clone()
            .filter(|&row| unwraps(row))
            .for_each(|row| self.clear_row(row));

        let clipboard = new.properties.clipboard.as_ref();
        let taken = clipboard.map_or(0, |copy| copy.base64().len());
        let start = self.out.len();
        let end = start + MAX_PAINTED - taken;
        self.plain_from = start + MAX_STYLED - taken;
        for row in rows {
            if self.out.len() >= end {
                break;
            }
            let old = if unwraps(row) { &blank } else { scrolled(row) };
            let wrap_into =
                row > 0 && self.head.place == Place::PastEnd(row - 1) && new.is_wrapped(row - 1);
            if wrap_into || old != new.row(row) {
                let painter = RowPainter {
                    writer: self,
                    old,
                    new: new.row(row),
                    row,
                    columns: new.size().columns(),
                    damaged_until: 0,
                };
                painter.paint(wrap_into);
            }
        }
        self.plain_from = usize::MAX;
        self.move_along(new.row(new.cursor.row), new.cursor);
    }
}

struct RowPainter<'a, 'out> {
    writer: &'a mut Writer<'out>,
    old: &'a Row,
    new: &'a Row,
    row: u16,
    columns: u16,
    /// Left of this column, the reader's cells may no longer be those of `old`.
    damaged_until: u16,
}

impl RowPainter<'_, '_> {
    fn paint(mut self, wrap_into: bool) {
        let mut column = if wrap_into { self.wrap_into() } else { 0 };
        let tail = self.erasable_tail();
        while column < tail {
            column += match self.is_stale(column) {
                true => self.paint_from(column),
                false => self.new.cell(column).width(),
            };
        }
        let used = self.old.cells().len().max(self.new.cells().len()) as u16;
        let end = used.max(self.damaged_until).min(self.columns);
        if let Some(column) = (column..end).find(|&column| self.is_stale(column)) {
            self.prepare(column);
            self.writer.bytes(b"\x1b[K");
        }
    }

    /// Goes on from the end of the row above, and returns the column reached.
    fn wrap_into(&mut self) -> u16 {
        let cell = self.new.cell(0);
        self.writer.head.floating_row = self.writer.head.floating_row.and(Some(self.row));
        if self.disputed_width(cell).is_none() {
            self.writer.head.place = Place::At(self.at(0));
            return self.print(0);
        }
        self.writer.bytes(b" ");
        self.writer.head.place = Place::Unknown;
        self.damaged_until = 1;
        0
    }

    /// The column from which erasing to the end of the row gives the right cells.
    fn erasable_tail(&self) -> u16 {
        let last = self.new.cell(self.columns - 1);
        if self.new.is_wrapped() || !last.is_erased() {
            return self.columns;
        }
        let other = self.new.cells().iter().rposition(|cell| cell != last);
        other.map_or(0, |column| column as u16 + 1)
    }

    fn is_stale(&self, column: u16) -> bool {
        let cell = self.new.cell(column);
        let must_wrap = || self.new.is_wrapped() && !self.old.is_wrapped();
        cell != self.old.cell(column)
            || column < self.damaged_until
            || column + cell.width() == self.columns && must_wrap()
    }

    /// Paints a cell or a run of blanks, and returns its width.
    fn paint_from(&mut self, column: u16) -> u16 {
        let cell = self.new.cell(column);
        if cell.is_erased() {
            // The last cell is left to be printed, in case the row wraps.
            let same = (column..self.columns - 1).take_while(|&next| self.new.cell(next) == cell);
            let count = same.count() as u16;
            if count >= LONG_BLANK {
                self.prepare(column);
                write!(self.writer, "\x1b[{count}X");
                return count;
            }
        }
        self.print(column)
    }

    fn print(&mut self, column: u16) -> u16 {
        let cell = self.new.cell(column);
        let after = column + cell.width();
        if let Some(most) = self.disputed_width(cell) {
            return self.print_disputed(column, column + most);
        }
        self.prepare(column);
        match self.writer.reader {
            NATIVE if !cell.is_ascii() => self.writer.native_cell(cell),
            _ => self.print_text(cell),
        }
        self.writer.head.place = match after == self.columns {
            true => Place::PastEnd(self.row),
            false => Place::At(self.at(after)),
        };
        cell.width()
    }

    /// Prints a cluster that the reader may think narrower than we do, or wide enough to reach
    /// column `reach`. So all that it may cover is erased first and painted again afterwards, and
    /// it may not wrap. Returns the columns done.
    fn print_disputed(&mut self, column: u16, reach: u16) -> u16 {
        let cell = self.new.cell(column);
        self.damaged_until = self.damaged_until.max(reach).min(self.columns);
        // Some terminals go wrong if only half of a wide character is erased.
        self.damaged_until += u16::from(self.old.cell(self.damaged_until).width() == 0);
        self.prepare(column);
        write!(self.writer, "\x1b[{}X", self.damaged_until - column);

        // Painted afterwards, a space would wipe out a symbol that had spread over it.
        let mut done = cell.width();
        let before_space = column + 2 < self.columns && self.new.cell(column + 1).bytes() == b" ";
        if before_space && unicode::is_one_glyph(cell.text()) {
            self.writer.move_to(self.at(column + 1));
            done += self.print(column + 1);
            self.prepare(column);
        }
        let may_wrap = reach > self.columns;
        if may_wrap {
            self.writer.dec_mode(7, false);
        }
        self.print_text(cell);
        if may_wrap {
            self.writer.dec_mode(7, true);
        }
        self.writer.head.place = Place::Unknown;
        done
    }

    fn print_text(&mut self, cell: &Cell) {
        match self.writer.reader {
            STOCK if !cell.is_ascii() => self.writer.bytes(stock_text(cell).as_bytes()),
            _ => self.writer.bytes(cell.bytes()),
        }
    }

    fn disputed_width(&self, cell: &Cell) -> Option<u16> {
        if cell.is_ascii() || self.writer.reader == NATIVE {
            return None;
        }
        unicode::disputed_width(cell.text(), cell.width())
    }

    /// Gets the cursor and the pen ready for the cell at `column`.
    fn prepare(&mut self, column: u16) {
        self.writer.move_along(self.new, self.at(column));
        self.writer.take_pen_of(self.new.cell(column));
    }

    fn at(&self, column: u16) -> Position {
        Position {
            row: self.row,
            column,
        }
    }
}

/// As much of a cluster as fits in its cell when each code point is measured alone.
fn stock_text(cell: &Cell) -> &str {
    let (text, mut columns) = (cell.text(), 0);
    let excess = text.char_indices().find(|&(index, c)| {
        columns += char_width(c).unwrap_or(0);
        columns > cell.width() || index + c.len_utf8() > MAX_STOCK_CLUSTER
    });
    excess.map_or(text, |(index, _)| {
        text[..index].trim_end_matches(unicode::ZERO_WIDTH_JOINER)
    })
}
