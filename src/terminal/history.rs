//! The rows that have left by the top of the primary screen.

use std::collections::VecDeque;

use super::render::Packer;
use super::row::Row;
use super::{Dialect, Screen, Size};

/// What a line costs beyond its text, in memory or on the wire.
const LINE_OVERHEAD: usize = 8;

/// A backlog of lines that cost more than this on average holds fewer of them.
const MAX_MEAN_COST: usize = 400;

/// One row, packed. A row of cells takes some twenty times as much.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    /// What draws it on a blank row, in the native dialect. Any bytes are safe.
    pub text: Box<[u8]>,
    /// The width of the screen that it left.
    pub columns: u16,
    /// Whether it goes on in the next.
    pub wrapped: bool,
}

impl Line {
    /// Roughly the bytes that it takes to keep or to send.
    pub fn cost(&self) -> usize {
        self.text.len() + LINE_OVERHEAD
    }

    pub(super) fn unpack(&self) -> Row {
        let mut screen = Screen::new(Size::new(self.columns, 1));
        screen.apply(&self.text, Dialect::Native);
        let mut row = screen.rows.swap_remove(0);
        row.set_wrapped(self.wrapped);
        row
    }

    fn pack(row: &Row, columns: u16, packer: &mut Packer) -> Line {
        Line {
            text: packer.pack(row).into(),
            columns,
            wrapped: row.is_wrapped(),
        }
    }
}

/// What is to be added to the local terminal's history.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Scrolled {
    /// Whether to erase that history first.
    pub erase: bool,
    /// Oldest first. If the last is wrapped, it goes on in the screen's top row.
    pub lines: Vec<Line>,
    /// How many lines are still to come between these and the screen.
    pub missing: usize,
}

/// The newest part of an ever longer list of lines. It takes no memory while it is empty.
///
/// A position in the list counts the lines before it, and the times that they were erased.
#[derive(Debug)]
pub struct Backlog {
    lines: VecDeque<Line>,
    start: u64,
    erased: u64,
    cost: usize,
    max_lines: usize,
    packer: Packer,
}

impl Backlog {
    /// An empty list, of which at most `max_lines` will be held.
    pub fn new(max_lines: usize) -> Backlog {
        Backlog {
            lines: VecDeque::new(),
            start: 0,
            erased: 0,
            cost: 0,
            max_lines,
            packer: Packer::default(),
        }
    }

    /// The position of the oldest line held.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// The position of the next line to come.
    pub fn end(&self) -> u64 {
        self.start.saturating_add(self.lines.len() as u64)
    }

    /// The position after the latest erasure, or 0. Lines before it are not missed.
    pub fn erased(&self) -> u64 {
        self.erased
    }

    /// The lines held from `position` on.
    pub fn since(&self, position: u64) -> impl DoubleEndedIterator<Item = &Line> {
        let index = position.clamp(self.start, self.end()) - self.start;
        self.lines.range(index as usize..)
    }

    /// Whether it holds half as much as it can.
    pub fn is_half_full(&self) -> bool {
        self.lines.len() * 2 >= self.max_lines || self.cost * 2 >= self.max_lines * MAX_MEAN_COST
    }

    /// Adds a line, and drops the oldest ones to make room.
    pub fn push(&mut self, line: Line) {
        self.cost += line.cost();
        self.lines.push_back(line);
        self.trim();
    }

    /// The most lines that it holds.
    pub fn max_lines(&self) -> usize {
        self.max_lines
    }

    /// Changes that, and drops the oldest lines if there are now too many.
    pub fn set_max_lines(&mut self, max_lines: usize) {
        self.max_lines = max_lines;
        self.trim();
    }

    /// Takes the oldest line out.
    pub fn pop(&mut self) -> Option<Line> {
        let line = self.lines.pop_front()?;
        self.start = self.start.saturating_add(1);
        self.cost -= line.cost();
        Some(line)
    }

    /// Drops all lines and goes on from `position`, if that is past the end.
    pub fn skip_to(&mut self, position: u64) {
        if position > self.end() {
            (self.lines, self.start, self.cost) = (VecDeque::new(), position, 0);
        }
    }

    /// Records an erasure that ends at `position`, if that is past the end.
    pub fn erase_to(&mut self, position: u64) {
        if position > self.end() {
            self.skip_to(position);
            self.erased = position;
        }
    }

    pub(super) fn push_rows(&mut self, rows: &[Row], columns: u16) {
        for row in rows {
            let line = Line::pack(row, columns, &mut self.packer);
            self.push(line);
        }
    }

    /// Whether the last line goes on in the screen's top row.
    pub(super) fn ends_wrapped(&self) -> bool {
        self.lines.back().is_some_and(|line| line.wrapped)
    }

    #[inline]
    fn trim(&mut self) {
        while self.lines.len() > self.max_lines || self.cost > self.max_lines * MAX_MEAN_COST {
            self.pop();
        }
    }
}

impl Screen {
    /// The rows from the top down, packed.
    pub fn lines(&self) -> impl Iterator<Item = Line> {
        let (columns, mut packer) = (self.size().columns(), Packer::default());
        let rows = self.rows.iter();
        rows.map(move |row| Line::pack(row, columns, &mut packer))
    }

    /// Whether `row` wrapped early, before a wide character. A diff fills such a gap with a space.
    pub fn has_gap(&self, row: u16) -> bool {
        self.is_wrapped(row) && self.row(row).cells().len() < usize::from(self.size().columns())
    }

    /// How many rows there are down to the last that holds anything.
    pub(super) fn used_rows(&self) -> u16 {
        let is_used = |&row: &u16| self.row(row).end() > 0 || row > 0 && self.is_wrapped(row - 1);
        let last = (0..self.size().rows()).rfind(is_used);
        last.map_or(0, |row| row + 1)
    }

    /// The first row of the line that the cursor is in.
    pub(super) fn cursor_line(&self) -> u16 {
        let above = (0..self.cursor.row).rfind(|&row| !self.is_wrapped(row));
        above.map_or(0, |row| row + 1)
    }

    /// How many rows become history when the window takes on `size`. `joined` says whether the top
    /// row goes on from the history.
    ///
    /// These are the rows that no longer fit above the cursor, and all down to the last that a
    /// terminal might wrap anew. The user's terminal has dealt with them in its own way by the time
    /// that we hear of it, so both ends leave them to it, and they are never cropped.
    pub(super) fn rows_leaving(&self, size: Size, joined: bool) -> u16 {
        let reflows = |&row: &u16| {
            let goes_on = row.checked_sub(1).map_or(joined, |up| self.is_wrapped(up));
            size.columns() != self.size().columns()
                && (goes_on || self.row(row).end() > size.columns())
        };
        let reflowed = (0..self.cursor_line()).rfind(reflows);
        let excess = (self.cursor.row + 1).saturating_sub(size.rows());
        reflowed.map_or(0, |row| row + 1).max(excess)
    }

    /// Moves everything up by `count` rows, the cursor too.
    pub(super) fn drop_top(&mut self, count: u16) {
        self.rows.drain(..usize::from(count));
        self.rows.resize(self.size().rows().into(), Row::default());
        self.cursor.row = self.cursor.row.saturating_sub(count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::terminal::Emulator;

    fn emulate(output: &str) -> Emulator {
        let mut emulator = Emulator::new(Size::new(6, 3));
        emulator.keep_history(Some(4));
        emulator.write(output.as_bytes());
        emulator
    }

    /// The backlog's start, and its lines with a `+` after those that wrap.
    fn history(emulator: &Emulator) -> (u64, String) {
        let backlog = emulator.backlog().unwrap();
        let text = |line: &Line| {
            let end = if line.wrapped { "+" } else { "\n" };
            format!("{}{end}", String::from_utf8_lossy(&line.text))
        };
        (backlog.start(), backlog.since(0).map(text).collect())
    }

    #[test]
    fn only_what_leaves_the_top_of_the_primary_screen_is_kept() {
        for (output, start, kept) in [
            ("a\r\nb\r\nc", 0, ""),
            ("abcdefg\r\n\n\n", 0, "abcdef+g\n"),
            (
                "1\r\n2\r\n3\r\n4\r\n5\r\n6\r\n7\r\n8\r\n",
                2,
                "3\n4\n5\n6\n",
            ),
            ("\x1b[1;2ra\n\n", 0, "a\n"),
            ("a\x1b[2;3r\n\n\n\n", 0, ""),
            ("a\x1b[M", 0, ""),
            ("\x1b[?1049ha\n\n\n\n\x1b[2J", 0, ""),
            ("a\r\nb\x1b[2J", 0, "a\nb\n"),
            ("a\n\n\n\rb\x1b[H\x1b[2J\x1b[3J", 5, ""),
            ("a\n\n\n\x1bcb\x1bc", 0, "a\nb\n"),
        ] {
            let expected = (start, kept.to_owned());
            assert_eq!(history(&emulate(output)), expected, "{output:?}");
        }
    }

    #[test]
    fn resizing_crops_no_line_above_the_cursor() {
        for (output, (columns, rows), kept, screen) in [
            ("a\r\nb\r\nc", (3, 3), "", "a\nb\nc"),
            ("a\r\nb\r\nc", (6, 2), "a\n", "b\nc"),
            ("abcde\r\nb\r\nc", (3, 3), "abcde\n", "b\nc"),
            ("abcdefg\r\nc", (9, 3), "abcdef+g\n", "c"),
            ("abcde\r\nc\x1b[?1049h\rvi", (3, 3), "abcde\n", "\nvi"),
        ] {
            let mut emulator = emulate(output);
            emulator.resize(Size::new(columns, rows));
            assert_eq!(history(&emulator).1, kept, "{output:?}");
            assert_eq!(emulator.screen().text(), screen, "{output:?}");
        }
    }

    #[test]
    fn packing_loses_nothing() {
        for output in [
            "\x1b[1;38;2;1;2;3ma\x1b]8;;x:y\x07漢e\u{301}\x1b[0;44m\x1b[K",
            "a\x1b[31mb\x1b[mc\x1b[31md\x1b[4me",
            "a\x1b[31mbé\x1b[58:5:9md",
        ] {
            let emulator = emulate(output);
            let line = emulator.screen().lines().next().unwrap();
            assert_eq!(&line.unpack(), emulator.screen().row(0), "{output:?}");
        }
    }

    #[test]
    fn long_lines_count_for_more() {
        let mut backlog = Backlog::new(4);
        for _ in 0..4 {
            backlog.push(Line {
                text: [b'x'; MAX_MEAN_COST].into(),
                columns: 2000,
                wrapped: false,
            });
        }
        assert_eq!((backlog.start(), backlog.end()), (1, 4));
    }
}
