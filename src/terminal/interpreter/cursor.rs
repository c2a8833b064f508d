//! Moving the cursor, within margins and between tab stops.

use std::ops::Range;

use super::print::Charsets;
use super::{Interpreter, Pen};
use crate::terminal::{Position, Size};

/// What DECSC saves.
#[derive(Clone, Default)]
pub(super) struct SavedCursor {
    pub position: Position,
    pub pen: Pen,
    pub charsets: Charsets,
    pub origin: bool,
}

/// The tab stops, as one bit for each column. The default is a stop every eight columns.
pub(super) struct TabStops(pub [u8; Size::MAX.columns().div_ceil(8) as usize]);

impl Default for TabStops {
    fn default() -> TabStops {
        TabStops(std::array::from_fn(|_| 1))
    }
}

impl TabStops {
    pub fn set(&mut self, column: u16, stop: bool) {
        let (byte, bit) = (&mut self.0[usize::from(column / 8)], column % 8);
        *byte = *byte & !(1 << bit) | u8::from(stop) << bit;
    }

    pub fn clear(&mut self) {
        self.0.fill(0);
    }

    fn contains(&self, column: u16) -> bool {
        self.0[usize::from(column / 8)] & 1 << (column % 8) != 0
    }
}

impl Interpreter {
    pub(super) fn place_cursor(&mut self, position: Position) {
        self.screen.set_cursor(position);
        self.pen.wrap_pending = false;
    }

    /// The home position: the top left margin in origin mode (DECOM), or else the screen's corner.
    pub(super) fn origin(&self) -> Position {
        match self.modes.origin {
            true => Position {
                row: self.margins.rows.start,
                column: self.margins.columns.start,
            },
            false => Position::default(),
        }
    }

    pub(super) fn home(&mut self) {
        self.place_cursor(self.origin());
    }

    pub(super) fn move_to_row(&mut self, row: u16) {
        self.set_row(if self.modes.origin {
            offset_within_margins(&self.margins.rows, row)
        } else {
            row
        });
    }

    pub(super) fn move_to_column(&mut self, column: u16) {
        let margins = &self.margins.columns;
        self.set_column(if self.modes.origin {
            offset_within_margins(margins, column)
        } else {
            column
        });
    }

    pub(super) fn move_up(&mut self, count: u16) {
        let row = self.screen.cursor.row;
        self.set_row(
            row.saturating_sub(count)
                .max(lower_limit(&self.margins.rows, row)),
        );
    }

    pub(super) fn move_down(&mut self, count: u16) {
        let row = self.screen.cursor.row;
        let end = upper_limit(&self.margins.rows, row, self.rows());
        self.set_row(row.saturating_add(count).min(end - 1));
    }

    pub(super) fn move_left(&mut self, count: u16) {
        self.set_column(
            self.screen
                .cursor
                .column
                .saturating_sub(count)
                .max(self.line_start()),
        );
    }

    pub(super) fn move_right(&mut self, count: u16) {
        self.set_column(
            self.screen
                .cursor
                .column
                .saturating_add(count)
                .min(self.line_end() - 1),
        );
    }

    pub(super) fn carriage_return(&mut self) {
        self.set_column(self.line_start());
    }

    pub(super) fn backspace(&mut self) {
        let Position { row, column } = self.screen.cursor;
        let reverse_wrap = self.modes.reverse_wrap && self.modes.autowrap;
        if reverse_wrap && self.pen.wrap_pending {
            self.pen.wrap_pending = false;
        } else if reverse_wrap && column == 0 && row > 0 && self.screen.is_wrapped(row - 1) {
            self.set_row(row - 1);
            self.set_column(self.columns() - 1);
        } else {
            self.move_left(1);
        }
    }

    /// IND: moves down a row, or scrolls at the bottom margin.
    pub(super) fn index(&mut self) {
        if self.screen.cursor.row + 1 != self.margins.rows.end {
            self.move_down(1);
        } else if self.margins.columns.contains(&self.screen.cursor.column) {
            self.scroll_up(1);
        }
        self.pen.wrap_pending = false;
    }

    /// RI: moves up a row, or scrolls at the top margin.
    pub(super) fn reverse_index(&mut self) {
        if self.screen.cursor.row != self.margins.rows.start {
            self.move_up(1);
        } else if self.margins.columns.contains(&self.screen.cursor.column) {
            self.scroll_down(1);
        }
        self.pen.wrap_pending = false;
    }

    /// DECBI: moves left a column, or scrolls right at the left margin.
    pub(super) fn back_index(&mut self) {
        match self.screen.cursor.column == self.margins.columns.start {
            true => self.scroll_right(1),
            false => self.move_left(1),
        }
    }

    /// DECFI: moves right a column, or scrolls left at the right margin.
    pub(super) fn forward_index(&mut self) {
        match self.screen.cursor.column + 1 == self.margins.columns.end {
            true => self.scroll_left(1),
            false => self.move_right(1),
        }
    }

    pub(super) fn next_line(&mut self) {
        self.index();
        self.carriage_return();
    }

    /// HT and CHT. Unlike other cursor movements, they do not cancel a pending wrap.
    pub(super) fn tab_forward(&mut self, count: u16) {
        let end = self.line_end();
        let ahead = self.screen.cursor.column + 1..end;
        let stop = ahead
            .filter(|&column| self.tab_stops.contains(column))
            .nth(usize::from(count) - 1);
        let stop = stop.unwrap_or(end - 1);
        self.cells_touched += usize::from(stop.abs_diff(self.screen.cursor.column));
        self.screen.cursor.column = stop;
    }

    pub(super) fn tab_backward(&mut self, count: u16) {
        let start = self.origin().column;
        let behind = (start..self.screen.cursor.column).rev();
        let stop = behind
            .filter(|&column| self.tab_stops.contains(column))
            .nth(usize::from(count) - 1);
        let stop = stop.unwrap_or(start);
        self.cells_touched += usize::from(stop.abs_diff(self.screen.cursor.column));
        self.set_column(stop);
    }

    pub(super) fn save_cursor(&mut self) {
        self.saved_cursor = self.cursor_to_save();
    }

    pub(super) fn cursor_to_save(&self) -> SavedCursor {
        SavedCursor {
            position: self.screen.cursor,
            pen: self.pen.clone(),
            charsets: self.charsets,
            origin: self.modes.origin,
        }
    }

    pub(super) fn restore_cursor(&mut self) {
        let saved = self.saved_cursor.clone();
        self.place_cursor(saved.position);
        // DECRC restores the style but not the hyperlink, which only OSC 8 opens and closes.
        self.pen.cell.set_style(saved.pen.cell.style());
        self.pen.cell.set_protected(saved.pen.cell.is_protected());
        self.count_pen_extra();
        self.pen.wrap_pending =
            saved.pen.wrap_pending && saved.position.column + 1 == self.line_end();
        self.charsets = saved.charsets;
        self.modes.origin = saved.origin;
    }

    /// The column after the last one that the cursor can reach by moving right.
    pub(super) fn line_end(&self) -> u16 {
        upper_limit(
            &self.margins.columns,
            self.screen.cursor.column,
            self.columns(),
        )
    }

    fn line_start(&self) -> u16 {
        lower_limit(&self.margins.columns, self.screen.cursor.column)
    }

    fn set_row(&mut self, row: u16) {
        self.place_cursor(Position {
            row,
            ..self.screen.cursor
        });
    }

    fn set_column(&mut self, column: u16) {
        self.place_cursor(Position {
            column,
            ..self.screen.cursor
        });
    }
}

fn offset_within_margins(margins: &Range<u16>, offset: u16) -> u16 {
    margins.start.saturating_add(offset).min(margins.end - 1)
}

// A margin limits the cursor only if the cursor is not already beyond it.

fn lower_limit(margins: &Range<u16>, from: u16) -> u16 {
    if from >= margins.start {
        margins.start
    } else {
        0
    }
}

fn upper_limit(margins: &Range<u16>, from: u16, edge: u16) -> u16 {
    if from < margins.end {
        margins.end
    } else {
        edge
    }
}
