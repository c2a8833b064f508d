//! Printing: character sets, clusters and wrapping.

use std::mem;

use super::{InputKind, Interpreter, NATIVE_DIFF};
use crate::terminal::{Cell, Dialect, Position, Size, char_width, unicode};

/// The largest repeat count: enough to fill any row.
const MAX_REPEAT: u16 = Size::MAX.columns();

/// The DEC Special Graphics set, which replaces the characters from `_` to `~`.
const LINE_DRAWING: [char; 32] = [
    ' ', '◆', '▒', '␉', '␌', '␍', '␊', '°', '±', '␤', '␋', '┘', '┐', '┌', '└', '┼', '⎺', '⎻', '─',
    '⎼', '⎽', '├', '┤', '┴', '┬', '│', '≤', '≥', 'π', '≠', '£', '·',
];

/// How a code point is laid out: in a new cell of one or two columns, or in the previous cell.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Placement {
    #[default]
    Narrow,
    Wide,
    /// Appended to the cluster in the cell before the cursor.
    Joined,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Charset {
    #[default]
    Ascii,
    British,
    LineDrawing,
}

impl Charset {
    pub fn final_byte(self) -> u8 {
        match self {
            Charset::LineDrawing => b'0',
            Charset::British => b'A',
            Charset::Ascii => b'B',
        }
    }

    pub fn from_final_byte(final_byte: u8) -> Charset {
        match final_byte {
            b'0' => Charset::LineDrawing,
            b'A' => Charset::British,
            _ => Charset::Ascii,
        }
    }
}

/// G0 to G3, and which of them is in use.
#[derive(Clone, Copy, Default)]
pub(super) struct Charsets {
    pub slots: [Charset; 4],
    pub active: usize,
    /// The slot that SS2 or SS3 selected for the next character only.
    pub single_shift: Option<usize>,
}

impl Charsets {
    fn is_ascii(&self) -> bool {
        self.slots[self.active] == Charset::Ascii && self.single_shift.is_none()
    }

    fn translate(&mut self, c: char) -> char {
        match (
            self.slots[self.single_shift.take().unwrap_or(self.active)],
            c,
        ) {
            (Charset::LineDrawing, '_'..='~') => LINE_DRAWING[c as usize - '_' as usize],
            (Charset::British, '#') => '£',
            _ => c,
        }
    }
}

impl Interpreter {
    /// Prints a run of printable ASCII.
    pub fn print_ascii(&mut self, run: &[u8]) {
        if self.modes.printer || self.placement != Placement::Narrow || !self.charsets.is_ascii() {
            return run.iter().for_each(|&byte| self.print(byte.into()));
        }
        self.last_printed = run.last().map(|&byte| (byte.into(), 1));
        self.lay_out(run.len(), 1, |pen, offset| pen.with_ascii(run[offset]));
    }

    /// Prints any code point. Control characters, including C1, are dropped.
    pub fn print(&mut self, c: char) {
        if c.is_control() || self.modes.printer {
            return;
        }
        let c = self.charsets.translate(c);
        let width = match self.placement_of(c) {
            Placement::Joined => return self.join(c),
            Placement::Narrow => 1,
            Placement::Wide => 2,
        };
        self.last_printed = Some((c, width));
        self.repeat(1);
    }

    /// REP: repeat the last character printed.
    pub(super) fn repeat(&mut self, count: u16) {
        let Some((c, width)) = self.last_printed else {
            return;
        };
        let total = usize::from(count.min(MAX_REPEAT) * width);
        self.cells_touched += total;
        self.lay_out(total, width, |pen, offset| {
            match width == 2 && offset % 2 == 1 {
                true => pen.right_half(),
                false => pen.with_char(c, width),
            }
        });
    }

    fn placement_of(&mut self, c: char) -> Placement {
        // A native diff states each placement, so the two ends' Unicode tables need not agree.
        if self.input_kind == NATIVE_DIFF {
            return mem::take(&mut self.placement);
        }
        let continues =
            |previous| unicode::continues_cluster(self.screen.cell(previous).bytes(), c);
        match char_width(c) {
            Some(0) => Placement::Joined,
            _ if self.measures_clusters() && self.previous_cell().is_some_and(continues) => {
                Placement::Joined
            }
            Some(2) => Placement::Wide,
            _ => Placement::Narrow,
        }
    }

    /// Whether widths are measured by grapheme cluster. Stock Mosh measures each code point
    /// instead.
    fn measures_clusters(&self) -> bool {
        self.input_kind == InputKind::Application(Dialect::Native)
    }

    /// Prints `total` columns of characters that are each `width` wide, a row at a time. `cell`
    /// makes each column's cell from the pen and the column's offset.
    #[inline]
    fn lay_out(&mut self, total: usize, width: u16, cell: impl Fn(&Cell, usize) -> Cell) {
        let room = |this: &Self| (this.line_end() - this.screen.cursor.column) & !(width - 1);
        let mut done = 0;
        while done < total {
            let full = self.pen.wrap_pending || room(self) == 0;
            if full && self.modes.autowrap {
                self.wrap();
            } else if full {
                // Without autowrap each character overwrites the one before, so skip to the last.
                done = total - usize::from(width);
            }
            let mut count = (total - done).min(room(self).into());
            if count == 0 {
                return;
            }
            if self.modes.insert {
                // Insert mode applies only from the left margin on, so print one character at a
                // time until the cursor gets there.
                if self.screen.cursor.column < self.margins.columns.start {
                    count = width.into();
                }
                self.insert_characters(count as u16);
            }
            let (Position { row, column }, columns) = (self.screen.cursor, self.columns());
            let cells = (done..done + count).map(|offset| cell(&self.pen.cell, offset));
            self.screen.row_mut(row).write(column, cells, columns);
            self.advance(count as u16);
            done += count;
        }
    }

    fn join(&mut self, c: char) {
        // At the left edge nothing comes before, so as in xterm the cursor's own cell takes it.
        let previous = self.previous_cell();
        let Some(position) = previous.or((!self.is_diff()).then_some(self.screen.cursor)) else {
            return;
        };
        let mut cell = self.screen.cell(position).clone();
        cell.push(c);
        self.cell_extras += 1;
        // A cluster that turns out to be wide takes the cursor's cell too, if the row has one left.
        let can_grow = cell.width() == 1 && !self.pen.wrap_pending && self.measures_clusters();
        if can_grow && previous.is_some() && unicode::is_wide(cell.text()) {
            if self.modes.insert {
                self.insert_characters(1);
            }
            cell.widen();
            self.advance(1);
        }
        self.screen.set_cell(position, cell);
    }

    /// The position of the character before the cursor, which a combining character would join.
    fn previous_cell(&self) -> Option<Position> {
        let mut position = self.screen.cursor;
        if !self.pen.wrap_pending {
            position.column = position.column.checked_sub(1)?;
        }
        if self.screen.cell(position).width() == 0 {
            position.column -= 1;
        }
        Some(position)
    }

    /// Moves past `width` columns that were just printed.
    fn advance(&mut self, width: u16) {
        let (after, end) = (self.screen.cursor.column + width, self.line_end());
        self.screen.cursor.column = after.min(end - 1);
        self.pen.wrap_pending = after == end;
        if after == self.columns() {
            self.cursor_row().set_wrapped(false);
        }
    }

    fn wrap(&mut self) {
        let below = self.screen.cursor.row + 1;
        let has_next_row = below < self.rows() || below == self.margins.rows.end;
        if has_next_row && !self.has_side_margins() {
            self.cursor_row().set_wrapped(true);
        }
        self.next_line();
    }
}
