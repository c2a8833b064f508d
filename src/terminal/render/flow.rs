//! Writes rows as running text, with no regard for where on a screen they land.

use super::Writer;
use super::pack::text_of;
use crate::terminal::row::Row;
use crate::terminal::{Cell, unicode};

/// Prints rows from the start of a blank row on, and lets the terminal wrap and scroll as it would
/// for an application. So it knows which rows make one line, whatever width they were made for.
pub(in crate::terminal) struct Flow<'a, 'out> {
    writer: &'a mut Writer<'out>,
    columns: u16,
    /// How much of the terminal's current row is filled.
    column: u16,
    /// The blanks that the last row ended in before it wrapped.
    gap: u16,
    /// By how many columns the terminal may be short of `column`, if it measures text otherwise.
    doubt: u16,
    /// Whether the terminal has wrapped this line, and so may have filled a row with the pen.
    has_wrapped: bool,
    is_in_line: bool,
}

impl<'a, 'out> Flow<'a, 'out> {
    pub fn new(writer: &'a mut Writer<'out>, columns: u16) -> Self {
        Flow {
            writer,
            columns,
            column: 0,
            gap: 0,
            doubt: 0,
            has_wrapped: false,
            is_in_line: false,
        }
    }

    /// Prints a row from a screen that was `width` columns wide.
    pub fn print(&mut self, row: &Row, width: u16) {
        // A wide character that did not fit leaves a gap that is no part of the text.
        if (self.gap, row.cell(0).width()) != (1, 2) {
            self.fill_gap();
        }
        let (cells, last) = (text_of(row), row.cell(width.saturating_sub(1)));
        if row.is_wrapped() {
            cells.iter().for_each(|cell| self.put(cell));
            self.gap = width.saturating_sub(cells.len() as u16);
            self.is_in_line = true;
        } else {
            let rest = Some(last).filter(|last| last.is_erased());
            let end = cells.iter().rposition(|cell| Some(cell) != rest);
            let text = &cells[..end.map_or(0, |end| end + 1)];
            text.iter().for_each(|cell| self.put(cell));
            self.end_line(rest.unwrap_or(&Cell::default()));
        }
    }

    /// Goes to the start of a fresh row. Returns whether the terminal takes that row for the rest
    /// of the last line, as it does if that was wrapped and reaches the right edge.
    pub fn finish(mut self) -> bool {
        self.fill_gap();
        let joins = self.is_in_line && self.column == self.columns;
        if joins {
            self.writer.reset_pen();
            let spaces = self.doubt.saturating_add(1).min(self.columns);
            write!(self.writer, "{:1$}\r", "", usize::from(spaces));
        } else if self.is_in_line {
            self.end_line(&Cell::default());
        }
        joins
    }

    fn fill_gap(&mut self) {
        (0..std::mem::take(&mut self.gap)).for_each(|_| self.put(&Cell::default()));
    }

    fn put(&mut self, cell: &Cell) {
        if cell.width() == 0 {
            return;
        }
        if self.column + cell.width() > self.columns {
            (self.column, self.has_wrapped) = (0, true);
        }
        if !cell.is_ascii() && unicode::disputed_width(cell.text(), cell.width()).is_some() {
            self.doubt = self.doubt.saturating_add(1);
        }
        self.writer.take_pen_of(cell);
        self.writer.bytes(cell.bytes());
        self.column += cell.width();
    }

    /// Fills the rest of the row with the erased cell `rest`, and starts the next.
    fn end_line(&mut self, rest: &Cell) {
        let differs = self.has_wrapped || *rest != Cell::default();
        // In a full row, erasing would take the last character.
        if differs && self.column.saturating_add(self.doubt) < self.columns {
            self.writer.take_pen_of(rest);
            self.writer.bytes(b"\x1b[K");
        }
        self.writer.reset_pen();
        self.writer.bytes(b"\r\n");
        (self.column, self.gap, self.doubt) = (0, 0, 0);
        (self.has_wrapped, self.is_in_line) = (false, false);
    }
}
