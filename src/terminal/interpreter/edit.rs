//! Erasing, inserting, deleting and scrolling. Vacated cells take the current background colour.

use std::ops::Range;

use super::Interpreter;
use super::protection::EraseKind;
use crate::terminal::Position;
use crate::terminal::row::Row;

impl Interpreter {
    /// ED and DECSED: erase in display.
    pub(super) fn erase_in_display(&mut self, part: u16, kind: EraseKind) {
        let row = self.screen.cursor.row;
        let whole_rows = match part {
            0 => row + 1..self.rows(),
            1 => 0..row,
            2 => {
                self.add_to_history(self.screen.used_rows());
                0..self.rows()
            }
            3 => return self.erase_history(),
            _ => return,
        };
        self.erase_unprotected(whole_rows, 0..self.columns(), kind);
        self.erase_in_line(part, kind);
    }

    /// EL and DECSEL: erase in line.
    pub(super) fn erase_in_line(&mut self, part: u16, kind: EraseKind) {
        let column = self.screen.cursor.column;
        match part {
            // xterm would erase the character that filled the line, and so lose part of what
            // `grep --color` prints. tmux and most others keep it.
            0 if self.pen.wrap_pending && column + 1 == self.columns() => {}
            0 => self.erase_in_cursor_row(column..self.columns(), kind),
            1 => self.erase_in_cursor_row(0..column + 1, kind),
            2 => self.erase_in_cursor_row(0..self.columns(), kind),
            _ => {}
        }
    }

    /// ECH: erase characters.
    pub(super) fn erase_characters(&mut self, count: u16) {
        let column = self.screen.cursor.column;
        let end = column.saturating_add(count).min(self.columns());
        self.erase_in_cursor_row(column..end, EraseKind::Ordinary);
    }

    /// ICH: insert blank characters.
    pub(super) fn insert_characters(&mut self, count: u16) {
        let Position { row, column } = self.screen.cursor;
        if self.margins.columns.contains(&column) {
            self.shift_right(row..row + 1, column, count);
            self.pen.wrap_pending = false;
        }
    }

    /// DCH: delete characters.
    pub(super) fn delete_characters(&mut self, count: u16) {
        let Position { row, column } = self.screen.cursor;
        if self.margins.columns.contains(&column) {
            self.shift_left(row..row + 1, column, count);
            self.pen.wrap_pending = false;
        }
    }

    /// DECIC: insert columns.
    pub(super) fn insert_columns(&mut self, count: u16) {
        self.shift_right(self.rows_of_column_edit(), self.screen.cursor.column, count);
    }

    /// DECDC: delete columns.
    pub(super) fn delete_columns(&mut self, count: u16) {
        self.shift_left(self.rows_of_column_edit(), self.screen.cursor.column, count);
    }

    /// SL: scroll left.
    pub(super) fn scroll_left(&mut self, count: u16) {
        self.shift_left(
            self.rows_of_column_edit(),
            self.margins.columns.start,
            count,
        );
    }

    /// SR: scroll right.
    pub(super) fn scroll_right(&mut self, count: u16) {
        self.shift_right(
            self.rows_of_column_edit(),
            self.margins.columns.start,
            count,
        );
    }

    /// IL: insert lines.
    pub(super) fn insert_lines(&mut self, count: u16) {
        if let Some(rows) = self.rest_of_region() {
            self.shift_down(rows, count);
            self.carriage_return();
        }
    }

    /// DL: delete lines.
    pub(super) fn delete_lines(&mut self, count: u16) {
        if let Some(rows) = self.rest_of_region() {
            self.shift_up(rows, count);
            self.carriage_return();
        }
    }

    pub(super) fn scroll_up(&mut self, count: u16) {
        if self.margins.rows.start == 0 && !self.has_side_margins() {
            self.add_to_history(count.min(self.margins.rows.end));
        }
        self.shift_up(self.margins.rows.clone(), count);
    }

    pub(super) fn scroll_down(&mut self, count: u16) {
        self.shift_down(self.margins.rows.clone(), count);
    }

    /// Adds the top `count` rows to the history. Call it before they are scrolled off or erased.
    pub(super) fn add_to_history(&mut self, count: u16) {
        if let Some(backlog) = &mut self.backlog
            && !self.screen.is_alternate()
        {
            let columns = self.screen.size().columns();
            backlog.push_rows(&self.screen.rows[..count.into()], columns);
            self.count_touched_rows(count);
        }
    }

    fn erase_history(&mut self) {
        if let Some(backlog) = &mut self.backlog
            && !self.screen.is_alternate()
        {
            backlog.erase_to(backlog.end() + 1);
        }
    }

    fn shift_up(&mut self, rows: Range<u16>, count: u16) {
        let count = count.min(rows.end - rows.start);
        if self.has_side_margins() {
            (rows.start..rows.end - count).for_each(|row| self.copy_row(row + count, row));
        } else {
            self.screen.rows[rows.start.into()..rows.end.into()].rotate_left(count.into());
            self.cells_touched += rows.len();
        }
        self.erase(rows.end - count..rows.end, self.margins.columns.clone());
    }

    fn shift_down(&mut self, rows: Range<u16>, count: u16) {
        let count = count.min(rows.end - rows.start);
        if self.has_side_margins() {
            (rows.start..rows.end - count)
                .rev()
                .for_each(|row| self.copy_row(row, row + count));
        } else {
            self.screen.rows[rows.start.into()..rows.end.into()].rotate_right(count.into());
            self.cells_touched += rows.len();
        }
        self.erase(rows.start..rows.start + count, self.margins.columns.clone());
        self.screen.row_mut(self.rows() - 1).set_wrapped(false);
    }

    pub(super) fn has_side_margins(&self) -> bool {
        self.margins.columns != (0..self.columns())
    }

    /// Copies the part of a row that is between the side margins.
    fn copy_row(&mut self, from: u16, to: u16) {
        let (source, span) = (self.screen.row(from).clone(), self.margins.columns.clone());
        let columns = self.columns();
        self.screen
            .row_mut(to)
            .copy(span.start, &source, span, columns);
        self.count_touched_rows(1);
    }

    /// Deletes `count` cells at column `start` in each of `rows`, and pulls in those up to the
    /// right margin.
    fn shift_left(&mut self, rows: Range<u16>, start: u16, count: u16) {
        let end = self.margins.columns.end;
        for row in rows {
            let count = count.min(end - start);
            self.move_cells(row, start + count..end, start);
            self.erase(row..row + 1, end - count..end);
        }
    }

    /// Inserts `count` blanks at column `start` in each of `rows`. Cells that pass the right margin
    /// are lost.
    fn shift_right(&mut self, rows: Range<u16>, start: u16, count: u16) {
        let end = self.margins.columns.end;
        for row in rows {
            let count = count.min(end - start);
            self.move_cells(row, start..end - count, start + count);
            self.erase(row..row + 1, start..start + count);
        }
    }

    fn move_cells(&mut self, row: u16, span: Range<u16>, to: u16) {
        let (source, columns) = (self.screen.row(row).clone(), self.columns());
        self.screen.row_mut(row).copy(to, &source, span, columns);
        self.count_touched_rows(1);
    }

    /// The rows in which columns move: those of the scrolling region, or as in xterm none if the
    /// cursor is outside the margins.
    fn rows_of_column_edit(&self) -> Range<u16> {
        self.rest_of_region()
            .map_or(0..0, |_| self.margins.rows.clone())
    }

    /// The rows from the cursor to the bottom margin. `None` if the cursor is outside the margins.
    fn rest_of_region(&self) -> Option<Range<u16>> {
        let Position { row, column } = self.screen.cursor;
        let inside = self.margins.rows.contains(&row) && self.margins.columns.contains(&column);
        inside.then_some(row..self.margins.rows.end)
    }

    fn erase_in_cursor_row(&mut self, span: Range<u16>, kind: EraseKind) {
        let row = self.screen.cursor.row;
        self.erase_unprotected(row..row + 1, span, kind);
        self.pen.wrap_pending = false;
    }

    /// Erases `span` of each of `rows`, protected or not.
    pub(super) fn erase(&mut self, rows: Range<u16>, span: Range<u16>) {
        let (erased, columns) = (self.pen.cell.to_erased(), self.columns());
        let rows = &mut self.screen.rows[rows.start.into()..rows.end.into()];
        if rows.len() > 1 && span == (0..columns) {
            let mut shared = Row::default();
            shared.fill(span, &erased, columns);
            // Each row copies the shared cells when it is next written to.
            self.cells_touched += rows.len() * shared.cells().len().max(1);
            rows.fill(shared);
        } else {
            rows.iter_mut()
                .for_each(|row| row.fill(span.clone(), &erased, columns));
            // Several rows may each need padding from their left edge.
            self.cells_touched += match rows.len() {
                1 => span.len(),
                count => count * usize::from(columns),
            };
        }
    }
}
