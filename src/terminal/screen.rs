//! The screen state that is synchronised from the server to the client.

use std::sync::Arc;

use unicode_segmentation::UnicodeSegmentation;

use super::cell::BLANK;
use super::interpreter::{InputKind, Interpreter, Pen};
use super::modes::{ModeFlags, ScreenModes};
use super::parser::Parser;
use super::properties::Properties;
use super::row::Row;
use super::{Cell, Dialect, Position, Size, Style, render};

/// Everything that the user sees, and the modes that their terminal must follow. Clones share their
/// rows, so snapshots are cheap to take, keep and compare. The diff between equal screens is empty.
#[derive(Clone, Debug)]
pub struct Screen {
    size: Size,
    /// The last row is never wrapped, since no row follows it.
    pub(super) rows: Vec<Row>,
    pub(super) cursor: Position,
    pub(super) modes: ScreenModes,
    pub(super) properties: Arc<Properties>,
    /// How many times the bell has rung. State sync carries states, not events, so events are
    /// counted.
    pub(super) bell_count: u64,
    /// How many times the clipboard has been set.
    pub(super) copy_count: u64,
    /// The pen that the previous diff left. A stock server's next diff continues with it.
    stock_pen: Pen,
}

impl Screen {
    /// A blank screen, with the cursor at the top left.
    pub fn new(size: Size) -> Screen {
        Screen {
            size,
            rows: vec![Row::default(); size.rows().into()],
            cursor: Position::default(),
            modes: ScreenModes::default(),
            properties: Arc::default(),
            bell_count: 0,
            copy_count: 0,
            stock_pen: Pen::default(),
        }
    }

    /// The cells and the cursor, with no mode, title or event.
    pub fn contents(&self) -> Screen {
        Screen::with_rows(self.size, &self.rows, self.cursor)
    }

    /// The size.
    pub fn size(&self) -> Size {
        self.size
    }

    /// Crops or pads at the right and the bottom, and keeps the cursor inside.
    pub fn resize(&mut self, size: Size) {
        if size == self.size {
            return;
        }
        self.rows.resize(size.rows().into(), Row::default());
        if size.columns() != self.size.columns() {
            self.rows
                .iter_mut()
                .for_each(|row| row.truncate(size.columns()));
        }
        self.size = size;
        self.row_mut(size.rows() - 1).set_wrapped(false);
        self.set_cursor(self.cursor);
        self.stock_pen.wrap_pending = false;
    }

    /// Appends to `out` the diff that turns `from` into this screen. If their sizes differ, the
    /// receiver must [resize](Screen::resize) first, and all cells are repainted.
    pub fn diff(&self, from: &Screen, dialect: Dialect, out: &mut Vec<u8>) {
        render::diff(from, self, dialect, out);
    }

    /// Appends to `out` a diff that turns any screen of this size into this one.
    pub fn repaint(&self, dialect: Dialect, out: &mut Vec<u8>) {
        out.extend_from_slice(b"\x1bc");
        self.diff(&Screen::new(self.size), dialect, out);
    }

    /// Applies a diff. Any bytes are safe: invalid sequences are skipped.
    pub fn apply(&mut self, diff: &[u8], dialect: Dialect) {
        let mut interpreter = Interpreter::new(self.clone(), InputKind::Diff(dialect));
        if dialect == Dialect::Stock {
            interpreter.pen = self.stock_pen.clone();
        }
        Parser::default().advance(&mut interpreter, diff);
        *self = interpreter.screen;
        self.stock_pen = interpreter.pen;
    }

    /// Where the cursor is.
    pub fn cursor(&self) -> Position {
        self.cursor
    }

    /// Moves the cursor to the cell nearest to `position`.
    pub fn set_cursor(&mut self, position: Position) {
        self.cursor = self.size.clamp(position);
    }

    /// Whether the cursor shows.
    #[cfg(any(test, feature = "internals"))]
    pub fn cursor_visible(&self) -> bool {
        !self.modes.cursor_hidden
    }

    /// Shows or hides the cursor.
    pub fn set_cursor_visible(&mut self, visible: bool) {
        self.modes.cursor_hidden = !visible;
    }

    /// The cell at `position`, or a blank cell if that is outside the screen.
    pub fn cell(&self, position: Position) -> &Cell {
        let row = self.rows.get(usize::from(position.row));
        row.map_or(&BLANK, |row| row.cell(position.column))
    }

    /// Puts `cell` at `position`, if it fits. A wide cell also writes its right half; a right half
    /// on its own is ignored.
    pub fn set_cell(&mut self, position: Position, cell: Cell) {
        let columns = self.size.columns();
        if self.size.contains(position) && (1..=columns - position.column).contains(&cell.width()) {
            self.row_mut(position.row)
                .put(position.column, cell, columns);
        }
    }

    /// Writes `text` from `position` as far as the right edge, and returns the column after it.
    /// Control characters become spaces. The cursor stays.
    pub fn put(&mut self, mut position: Position, text: &str, style: Style) -> u16 {
        for cluster in text.graphemes(true) {
            let cell = Cell::new(cluster, style);
            let end = position.column.saturating_add(cell.width());
            if end > self.size.columns() {
                break;
            }
            self.set_cell(position, cell);
            position.column = end;
        }
        position.column
    }

    /// Whether the text of `row` wrapped at the right edge and continues in the next row.
    pub fn is_wrapped(&self, row: u16) -> bool {
        self.rows.get(usize::from(row)).is_some_and(Row::is_wrapped)
    }

    /// Whether the application has switched to the alternate screen.
    pub fn is_alternate(&self) -> bool {
        self.modes.flags.contains(ModeFlags::ALTERNATE_SCREEN)
    }

    /// Marks this as the alternate screen, so that a display keeps it out of the terminal's
    /// history.
    pub fn mark_alternate(&mut self) {
        self.modes.flags.set(ModeFlags::ALTERNATE_SCREEN, true);
    }

    /// The window title that the application set.
    pub fn title(&self) -> &str {
        self.properties.title.as_str()
    }

    /// The text of one row, without trailing spaces.
    pub fn row_text(&self, row: u16) -> String {
        let cells = (0..self.size.columns()).map(|column| self.cell(Position { row, column }));
        let text: String = cells.map(Cell::text).collect();
        text.trim_end_matches(' ').into()
    }

    /// The text of all rows, joined by line feeds, without trailing empty lines.
    #[cfg(any(test, feature = "internals"))]
    pub fn text(&self) -> String {
        let rows: Vec<String> = (0..self.size.rows())
            .map(|row| self.row_text(row))
            .collect();
        rows.join("\n").trim_end_matches('\n').into()
    }

    pub(super) fn with_rows(size: Size, rows: &[Row], cursor: Position) -> Screen {
        let mut screen = Screen::new(size);
        let pairs = screen.rows.iter_mut().zip(rows);
        pairs.for_each(|(blank, row)| blank.clone_from(row));
        screen.set_cursor(cursor);
        screen
    }

    pub(super) fn clear_bell_and_clipboard(&mut self) {
        (self.bell_count, self.copy_count) = (0, 0);
        if self.properties.clipboard.is_some() {
            self.properties_mut().clipboard = None;
        }
    }

    pub(super) fn row(&self, row: u16) -> &Row {
        &self.rows[usize::from(row)]
    }

    pub(super) fn row_mut(&mut self, row: u16) -> &mut Row {
        &mut self.rows[usize::from(row)]
    }

    pub(super) fn properties_mut(&mut self) -> &mut Properties {
        Arc::make_mut(&mut self.properties)
    }
}

impl PartialEq for Screen {
    fn eq(&self, other: &Screen) -> bool {
        (self.size, self.cursor, self.modes) == (other.size, other.cursor, other.modes)
            && (self.bell_count, self.copy_count) == (other.bell_count, other.copy_count)
            && self.properties == other.properties
            && self.rows == other.rows
    }
}

impl Eq for Screen {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlays_stop_at_the_edge() {
        let mut screen = Screen::new(Size::new(5, 1));
        let at = |row, column| Position { row, column };
        assert_eq!(screen.put(at(0, 0), "a\x1b漢字", Style::default()), 4);
        screen.put(at(1, 0), "off", Style::default());
        screen.put(at(0, u16::MAX), "off", Style::default());
        screen.set_cell(at(0, 4), screen.cell(at(0, 2)).clone());
        screen.set_cell(at(0, 0), screen.cell(at(0, 3)).clone());
        assert_eq!(screen.text(), "a 漢");
    }

    #[test]
    fn growing_does_not_restore_cropped_cells() {
        let mut screen = Screen::new(Size::new(4, 2));
        screen.apply("ab漢cd".as_bytes(), Dialect::Stock);
        screen.resize(Size::new(3, 1));
        assert_eq!(screen.cursor(), Position { row: 0, column: 2 });
        screen.resize(Size::new(4, 2));
        assert_eq!(screen.text(), "ab");
        assert!(!screen.is_wrapped(0));
    }

    #[test]
    fn stock_diffs_inherit_the_pen_and_a_pending_wrap() {
        let mut screen = Screen::new(Size::new(2, 2));
        screen.apply(b"\x1b[0;1mab", Dialect::Stock);
        screen.apply(b"a", Dialect::Stock);
        assert_eq!(screen.row(1).cell(0), screen.row(0).cell(0));
        assert!(screen.is_wrapped(0));
    }
}
