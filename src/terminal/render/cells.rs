//! Paints the cells that differ between two screens.
//!
//! No control sequence marks a row as wrapped. So the painter does what an application would: it
//! prints the row's last cell and then the next row's first, with no cursor movement between them.
//! Erasing a row is the only reliable way to remove the mark.

use super::scroll::Scroll;
use super::writer::{CursorPosition, Writer};
use super::{NATIVE, STOCK};
use crate::terminal::row::Row;
use crate::terminal::{Cell, Position, Screen, char_width, native, unicode};

/// For at least this many blank cells, ECH and a cursor movement take fewer bytes than spaces.
const MIN_ERASED_RUN: u16 = 10;
/// The longest cluster that stock Mosh keeps.
const MAX_STOCK_CLUSTER_BYTES: usize = 32;

/// Once a frame has reached this size, its remaining cells are painted without style or hyperlink.
const MAX_STYLED_BYTES: usize = 2400 << 10;
/// Once a frame has reached this size, its remaining rows are left out. The clipboard counts
/// towards both limits, so that a frame and a slice of history always fit in one message.
const MAX_FRAME_BYTES: usize = 3200 << 10;

impl Writer<'_> {
    /// Updates the target's cells and cursor from `old` to `new`, which must have the same size.
    pub fn paint(&mut self, old: &[Row], new: &Screen) {
        let scroll = Scroll::find(old, &new.rows);
        if let Some(scroll) = &scroll {
            scroll.write(self, old.len());
        }
        self.paint_rows(old, scroll, new);
    }

    /// Like [`paint`](Self::paint), but never scrolls, because scrolling can add lines to a
    /// terminal's history.
    pub fn paint_in_place(&mut self, old: &[Row], new: &Screen) {
        self.paint_rows(old, None, new);
    }

    pub(super) fn write_native_cell(&mut self, cell: &Cell) {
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
        let clipboard_bytes = clipboard.map_or(0, |clipboard| clipboard.base64().len());
        let start = self.out.len();
        let (max_styled, max_frame) = match self.max_frame_bytes {
            Some(max) => (max, max),
            None => (
                MAX_STYLED_BYTES - clipboard_bytes,
                MAX_FRAME_BYTES - clipboard_bytes,
            ),
        };
        let end = start + max_frame;
        self.unstyled_from = start + max_styled;
        for row in rows {
            if self.out.len() >= end {
                break;
            }
            let old = if unwraps(row) { &blank } else { scrolled(row) };
            let wrap_into = row > 0
                && self.cursor.position == CursorPosition::WrapPending(row - 1)
                && new.is_wrapped(row - 1);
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
        self.unstyled_from = usize::MAX;
        self.move_or_reprint(new.row(new.cursor.row), new.cursor);
    }
}

struct RowPainter<'a, 'out> {
    writer: &'a mut Writer<'out>,
    old: &'a Row,
    new: &'a Row,
    row: u16,
    columns: u16,
    /// Left of this column, the target's cells may no longer match `old`.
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

    /// Completes the pending wrap from the row above by printing in the first column. Returns the
    /// next column to paint.
    fn wrap_into(&mut self) -> u16 {
        let cell = self.new.cell(0);
        self.writer.cursor.relative_row = self.writer.cursor.relative_row.and(Some(self.row));
        if self.max_width_if_uncertain(cell).is_none() {
            self.writer.cursor.position = CursorPosition::At(self.at(0));
            return self.print(0);
        }
        self.writer.bytes(b" ");
        self.writer.cursor.position = CursorPosition::Unknown;
        self.damaged_until = 1;
        0
    }

    /// The column from which the rest of the row can be painted with one EL.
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

    /// Paints one cell or a run of blanks, and returns its width in columns.
    fn paint_from(&mut self, column: u16) -> u16 {
        let cell = self.new.cell(column);
        if cell.is_erased() {
            // Leave out the last column: it must be printed, not erased, if the row wraps.
            let same = (column..self.columns - 1).take_while(|&next| self.new.cell(next) == cell);
            let count = same.count() as u16;
            if count >= MIN_ERASED_RUN {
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
        if let Some(max_width) = self.max_width_if_uncertain(cell) {
            return self.print_uncertain_width(column, column + max_width);
        }
        self.prepare(column);
        match self.writer.target {
            NATIVE if !cell.is_ascii() => self.writer.write_native_cell(cell),
            _ => self.print_text(cell),
        }
        self.writer.cursor.position = match after == self.columns {
            true => CursorPosition::WrapPending(self.row),
            false => CursorPosition::At(self.at(after)),
        };
        cell.width()
    }

    /// Prints a cluster whose width the target may measure differently: narrower than we do, or
    /// wide enough to extend to column `reach`. Every cell that it might cover is erased first and
    /// repainted afterwards, and autowrap is off if it might wrap. Returns the number of columns
    /// painted.
    fn print_uncertain_width(&mut self, column: u16, reach: u16) -> u16 {
        let cell = self.new.cell(column);
        self.damaged_until = self.damaged_until.max(reach).min(self.columns);
        // Some terminals go wrong if only half of a wide character is erased.
        self.damaged_until += u16::from(self.old.cell(self.damaged_until).width() == 0);
        self.prepare(column);
        write!(self.writer, "\x1b[{}X", self.damaged_until - column);

        // Paint a following space first. Painted afterwards, it would erase a glyph that the target
        // draws two columns wide.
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
        self.writer.cursor.position = CursorPosition::Unknown;
        done
    }

    fn print_text(&mut self, cell: &Cell) {
        match self.writer.target {
            STOCK if !cell.is_ascii() => self.writer.bytes(stock_text(cell).as_bytes()),
            _ => self.writer.bytes(cell.bytes()),
        }
    }

    fn max_width_if_uncertain(&self, cell: &Cell) -> Option<u16> {
        if cell.is_ascii() || self.writer.target == NATIVE {
            return None;
        }
        unicode::max_width_if_uncertain(cell.text(), cell.width())
    }

    /// Moves the cursor to `column`, and selects that cell's style and hyperlink.
    fn prepare(&mut self, column: u16) {
        self.writer.move_or_reprint(self.new, self.at(column));
        self.writer.select_pen_of(self.new.cell(column));
    }

    fn at(&self, column: u16) -> Position {
        Position {
            row: self.row,
            column,
        }
    }
}

/// The prefix of a cluster that fits in its cell when each code point is measured alone, as stock
/// Mosh does.
fn stock_text(cell: &Cell) -> &str {
    let (text, mut columns) = (cell.text(), 0);
    let excess = text.char_indices().find(|&(index, c)| {
        columns += char_width(c).unwrap_or(0);
        columns > cell.width() || index + c.len_utf8() > MAX_STOCK_CLUSTER_BYTES
    });
    excess.map_or(text, |(index, _)| {
        text[..index].trim_end_matches(unicode::ZERO_WIDTH_JOINER)
    })
}
