//! Prints rows as ordinary output, without cursor positioning.

use super::Writer;
use super::pack::text_cells;
use crate::terminal::row::Row;
use crate::terminal::{Cell, unicode};

/// Prints rows, starting at the beginning of a blank row, and lets the terminal wrap and scroll as
/// it would for an application. The terminal therefore knows which rows form one logical line,
/// whatever width they were laid out for.
pub(in crate::terminal) struct LinePrinter<'a, 'out> {
    writer: &'a mut Writer<'out>,
    columns: u16,
    /// How many columns of the terminal's current row are filled.
    column: u16,
    /// How many blank columns ended the previous row before it wrapped. They are not printed yet.
    gap: u16,
    /// By how many columns the terminal's cursor may be left of `column`, if it measures some
    /// clusters differently.
    column_uncertainty: u16,
    /// Whether the terminal has wrapped this line, and so may have filled the new row with the
    /// current background colour.
    has_wrapped: bool,
    /// Whether the previous row was wrapped, so that its logical line has not ended.
    is_mid_line: bool,
}

impl<'a, 'out> LinePrinter<'a, 'out> {
    pub fn new(writer: &'a mut Writer<'out>, columns: u16) -> Self {
        LinePrinter {
            writer,
            columns,
            column: 0,
            gap: 0,
            column_uncertainty: 0,
            has_wrapped: false,
            is_mid_line: false,
        }
    }

    /// Prints a row from a screen that was `width` columns wide.
    pub fn print(&mut self, row: &Row, width: u16) {
        // The gap left by a wide character that did not fit is not part of the text.
        if (self.gap, row.cell(0).width()) != (1, 2) {
            self.fill_gap();
        }
        let (cells, last) = (text_cells(row), row.cell(width.saturating_sub(1)));
        if row.is_wrapped() {
            cells.iter().for_each(|cell| self.put(cell));
            self.gap = width.saturating_sub(cells.len() as u16);
            self.is_mid_line = true;
        } else {
            let rest = Some(last).filter(|last| last.is_erased());
            let end = cells.iter().rposition(|cell| Some(cell) != rest);
            let text = &cells[..end.map_or(0, |end| end + 1)];
            text.iter().for_each(|cell| self.put(cell));
            self.end_line(rest.unwrap_or(&Cell::default()));
        }
    }

    /// Moves to the start of a new row. Returns whether the terminal treats that row as a
    /// continuation of the last line, as it does if that line was wrapped and reaches the right
    /// edge.
    pub fn finish(mut self) -> bool {
        self.fill_gap();
        let continues = self.is_mid_line && self.column == self.columns;
        if continues {
            self.writer.reset_pen();
            let spaces = self.column_uncertainty.saturating_add(1).min(self.columns);
            write!(self.writer, "{:1$}\r", "", usize::from(spaces));
        } else if self.is_mid_line {
            self.end_line(&Cell::default());
        }
        continues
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
        if !cell.is_ascii() && unicode::max_width_if_uncertain(cell.text(), cell.width()).is_some()
        {
            self.column_uncertainty = self.column_uncertainty.saturating_add(1);
        }
        self.writer.select_pen_of(cell);
        self.writer.bytes(cell.bytes());
        self.column += cell.width();
    }

    /// Fills the rest of the row with the erased cell `rest`, and starts the next.
    fn end_line(&mut self, rest: &Cell) {
        let differs = self.has_wrapped || *rest != Cell::default();
        // In a full row, EL would erase the last character.
        if differs && self.column.saturating_add(self.column_uncertainty) < self.columns {
            self.writer.select_pen_of(rest);
            self.writer.bytes(b"\x1b[K");
        }
        self.writer.reset_pen();
        self.writer.bytes(b"\r\n");
        (self.column, self.gap, self.column_uncertainty) = (0, 0, 0);
        (self.has_wrapped, self.is_mid_line) = (false, false);
    }
}
