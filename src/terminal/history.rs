//! Scrollback: the rows that have scrolled off the top of the primary screen.

use std::collections::VecDeque;

use super::memory::ALLOCATION_OVERHEAD_BYTES;
use super::render::Packer;
use super::row::Row;
use super::{Dialect, Screen, Size};

/// The approximate bytes that a line takes beyond its text, in memory or on the wire.
const LINE_OVERHEAD_BYTES: usize = 8;

/// A backlog may take this many bytes for each line of its limit. It holds fewer lines if they are
/// larger on average.
const MAX_MEAN_LINE_BYTES: usize = 400;

/// The highest position that a backlog is renumbered to. No output can then overflow a position.
const MAX_RENUMBERED_POSITION: u64 = 1 << 62;

/// One row of history, encoded as text. The same row as cells takes about twenty times the memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    /// The native-dialect sequences that draw the line on a blank row. Any bytes are safe to
    /// decode.
    pub text: Box<[u8]>,
    /// The width of the screen that the line scrolled off.
    pub columns: u16,
    /// Whether the text wraps into the next line.
    pub wrapped: bool,
}

impl Line {
    /// The approximate size of the line in bytes, in memory or on the wire.
    pub fn size_bytes(&self) -> usize {
        self.text.len() + LINE_OVERHEAD_BYTES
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

/// An update to the local terminal's history.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct HistoryUpdate {
    /// Whether to erase that history first.
    pub erase: bool,
    /// The lines to add, oldest first. If the last is wrapped, it continues in the screen's top
    /// row.
    pub lines: Vec<Line>,
    /// How many lines between these and the screen's top row have not been delivered yet.
    pub missing: usize,
}

/// A bounded buffer of the most recent history lines. It allocates nothing while it is empty.
///
/// Lines are addressed by *position*: the number of lines ever added before them, plus one for each
/// time that the history was erased.
#[derive(Debug)]
pub struct Backlog {
    lines: VecDeque<Line>,
    start: u64,
    erased: u64,
    bytes: usize,
    max_lines: usize,
    packer: Packer,
}

impl Backlog {
    /// An empty backlog that holds at most `max_lines`.
    pub fn new(max_lines: usize) -> Backlog {
        Backlog {
            lines: VecDeque::new(),
            start: 0,
            erased: 0,
            bytes: 0,
            max_lines,
            packer: Packer::default(),
        }
    }

    /// The position of the oldest line held.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// The position that the next line will have.
    pub fn end(&self) -> u64 {
        self.start.saturating_add(self.lines.len() as u64)
    }

    /// The position just after the latest erasure, or 0. Lines before it do not count as lost.
    pub fn erased(&self) -> u64 {
        self.erased
    }

    /// The lines held from `position` on.
    pub fn since(&self, position: u64) -> impl DoubleEndedIterator<Item = &Line> {
        let index = position.clamp(self.start, self.end()) - self.start;
        self.lines.range(index as usize..)
    }

    /// Whether the backlog has reached half of its limit, in lines or in bytes.
    pub fn is_half_full(&self) -> bool {
        self.lines.len() * 2 >= self.max_lines
            || self.bytes * 2 >= self.max_lines * MAX_MEAN_LINE_BYTES
    }

    /// Adds a line, and drops the oldest ones to make room.
    pub fn push(&mut self, line: Line) {
        self.bytes += line.size_bytes();
        self.lines.push_back(line);
        self.trim();
    }

    /// The limit on the number of lines.
    pub fn max_lines(&self) -> usize {
        self.max_lines
    }

    /// Sets the limit on the number of lines, and drops the oldest lines that exceed it.
    pub fn set_max_lines(&mut self, max_lines: usize) {
        self.max_lines = max_lines;
        self.trim();
    }

    /// Removes and returns the oldest line.
    pub fn pop(&mut self) -> Option<Line> {
        let line = self.lines.pop_front()?;
        self.start = self.start.saturating_add(1);
        self.bytes -= line.size_bytes();
        Some(line)
    }

    /// Drops all lines and continues from `position`. Does nothing unless `position` is past the
    /// end.
    pub fn skip_to(&mut self, position: u64) {
        if position > self.end() {
            (self.lines, self.start, self.bytes) = (VecDeque::new(), position, 0);
        }
    }

    /// Like [`skip_to`](Self::skip_to), and records that the lines before `position` were erased.
    pub fn erase_to(&mut self, position: u64) {
        if position > self.end() {
            self.skip_to(position);
            self.erased = position;
        }
    }

    /// Gives the oldest line held the position `start`, and the latest erasure the position
    /// `erased`, or `start` if that is lower. Any values are safe: both are clamped to 2^62.
    pub fn renumber(&mut self, start: u64, erased: u64) {
        self.start = start.min(MAX_RENUMBERED_POSITION);
        self.erased = erased.min(self.start);
    }

    /// An upper estimate of the bytes that the lines take in memory.
    pub(super) fn memory_size(&self) -> usize {
        let texts = self.bytes + self.lines.len() * ALLOCATION_OVERHEAD_BYTES;
        texts + self.lines.capacity() * size_of::<Line>()
    }

    /// Packs and adds `rows`, from a screen that is `columns` wide.
    pub(super) fn push_rows(&mut self, rows: &[Row], columns: u16) {
        for row in rows {
            let line = Line::pack(row, columns, &mut self.packer);
            self.push(line);
        }
    }

    /// Whether the newest line wraps into the screen's top row.
    pub(super) fn ends_wrapped(&self) -> bool {
        self.lines.back().is_some_and(|line| line.wrapped)
    }

    #[inline]
    fn trim(&mut self) {
        while self.lines.len() > self.max_lines || self.bytes > self.max_lines * MAX_MEAN_LINE_BYTES
        {
            self.pop();
        }
    }
}

impl Screen {
    /// The screen's rows as history lines, from the top down.
    pub fn lines(&self) -> impl Iterator<Item = Line> {
        let (columns, mut packer) = (self.size().columns(), Packer::default());
        let rows = self.rows.iter();
        rows.map(move |row| Line::pack(row, columns, &mut packer))
    }

    /// Whether `row` wrapped before its last column because a wide character did not fit. A diff
    /// fills that gap with a space.
    pub fn has_gap(&self, row: u16) -> bool {
        self.is_wrapped(row) && self.row(row).cells().len() < usize::from(self.size().columns())
    }

    /// The number of rows down to the last one in use.
    pub fn used_rows(&self) -> u16 {
        let is_used = |&row: &u16| self.row(row).end() > 0 || row > 0 && self.is_wrapped(row - 1);
        let last = (0..self.size().rows()).rfind(is_used);
        last.map_or(0, |row| row + 1)
    }

    /// The first row of the logical line that contains the cursor.
    pub(super) fn cursor_line_start(&self) -> u16 {
        let above = (0..self.cursor.row).rfind(|&row| !self.is_wrapped(row));
        above.map_or(0, |row| row + 1)
    }

    /// How many top rows move into the history when the window is resized to `size`.
    /// `top_is_continuation` says whether the newest history line wraps into the top row.
    ///
    /// These are the rows that no longer fit above the cursor, and all rows down to the last one
    /// that a terminal might reflow. The user's terminal has already moved or reflowed them by the
    /// time that we learn of the resize, so both ends treat them as history and never crop them.
    pub(super) fn rows_leaving_on_resize(&self, size: Size, top_is_continuation: bool) -> u16 {
        let reflows = |&row: &u16| {
            let is_continuation = row
                .checked_sub(1)
                .map_or(top_is_continuation, |up| self.is_wrapped(up));
            size.columns() != self.size().columns()
                && (is_continuation || self.row(row).end() > size.columns())
        };
        let reflowed = (0..self.cursor_line_start()).rfind(reflows);
        let excess = (self.cursor.row + 1).saturating_sub(size.rows());
        reflowed.map_or(0, |row| row + 1).max(excess)
    }

    /// Drops the top `count` rows, and moves the other rows and the cursor up.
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
    fn renumbering_keeps_the_lines_and_cannot_overflow() {
        let mut emulator = emulate("a\r\nb\n\n\n");
        emulator.renumber_history(70, 90);
        assert_eq!(history(&emulator), (70, "a\nb\n".into()));
        assert_eq!(emulator.backlog().unwrap().erased(), 70);
        emulator.renumber_history(u64::MAX, u64::MAX);
        emulator.write(b"\x1b[3J");
        assert_eq!(history(&emulator), ((1 << 62) + 3, String::new()));
    }

    #[test]
    fn long_lines_reach_the_byte_limit_first() {
        let mut backlog = Backlog::new(4);
        for _ in 0..4 {
            backlog.push(Line {
                text: [b'x'; MAX_MEAN_LINE_BYTES].into(),
                columns: 2000,
                wrapped: false,
            });
        }
        assert_eq!((backlog.start(), backlog.end()), (1, 4));
    }
}
