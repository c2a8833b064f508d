//! Draws the session inline on the primary screen of the user's terminal, so that its lines can
//! enter that terminal's own history.
//!
//! No control sequence writes to a terminal's history. A line gets there only by being drawn and
//! scrolled off, so this module must never scroll for any other purpose.
//!
//! The *viewport* is the part of the window that the session draws in. It starts at the cursor's
//! row and grows downwards as needed. Until it fills the window, its absolute position is unknown,
//! so cursor movements are relative. The same holds after a resize, when terminals move their rows
//! but keep the cursor with its text.
//!
//! A shrinking window first drops rows below the cursor, and then moves rows from its top into the
//! history. So anything that must stay out of the history is drawn below the cursor.

use std::collections::VecDeque;
use std::mem;

use super::render::{CursorState, LinePrinter, RenderTarget, Writer};
use super::{Attributes, HistoryUpdate, Line, Position, Screen, Size};

#[derive(Default)]
pub(super) struct InlineDisplay {
    /// `None` before the first frame, and after closing.
    viewport: Option<Viewport>,
    /// The history to print with the next frame.
    pending: HistoryUpdate,
    /// How many history lines above the screen's top row have not been delivered yet. The first of
    /// them may be in `already_in_history`.
    missing: usize,
    /// The remote primary screen, to paint before the alternate screen covers it, and on closing.
    primary: Option<Screen>,
    /// Rows that moved above the viewport, as in a resize, before the server sent them as history.
    /// They are not drawn again, either as history or as part of the screen.
    already_in_history: VecDeque<Line>,
}

/// The rows of the window that the session draws in. Between frames the default style is selected.
struct Viewport {
    /// The viewport's cells and cursor.
    shown: Screen,
    /// The viewport's height in rows.
    height: u16,
    /// Whether the line above the viewport wraps into its top row.
    top_is_continuation: bool,
    /// Whether the cells, the style and the cursor's column are unknown. The cursor's row is always
    /// known.
    stale: bool,
}

impl InlineDisplay {
    pub fn add_history(
        &mut self,
        HistoryUpdate {
            erase,
            lines,
            missing,
        }: HistoryUpdate,
    ) {
        self.missing = missing;
        if erase {
            self.pending.erase = true;
            self.pending.lines.clear();
            self.already_in_history.clear();
        }
        for line in lines {
            if !self
                .already_in_history
                .pop_front()
                .is_some_and(|early| have_same_cells(&early, &line))
            {
                self.already_in_history.clear();
                self.pending.lines.push(line);
            }
        }
    }

    pub fn set_primary(&mut self, screen: Screen) {
        self.primary = Some(screen);
    }

    pub fn has_history(&self) -> bool {
        self.pending != HistoryUpdate::default()
    }

    /// Updates the viewport to match what the terminal did to its rows when it was resized to
    /// `size`.
    pub fn resize(&mut self, size: Size) {
        let Some(viewport) = self.viewport.as_mut().filter(|it| it.shown.size() != size) else {
            return;
        };
        let shown = &mut viewport.shown;
        // If rows below the cursor reflow, they push an unknown number of rows off the top.
        let mut below = shown.rows.iter().skip(usize::from(shown.cursor.row) + 1);
        let pushes = below.any(|row| row.end() > size.columns());
        let pushed = if pushes { shown.cursor_line_start() } else { 0 };
        let leaving = shown
            .rows_leaving_on_resize(size, viewport.top_is_continuation)
            .max(pushed);
        if leaving > 0 {
            self.already_in_history
                .extend(shown.lines().take(leaving.into()));
            viewport.top_is_continuation = shown.is_wrapped(leaving - 1);
            shown.drop_top(leaving);
        }
        // The terminal may or may not have reflowed the cursor's line. Assuming whichever takes
        // fewer rows can leave a stray row behind, but never erases one.
        let (first, Position { row, column }) = (shown.cursor_line_start(), shown.cursor);
        let offset = u32::from(row - first) * u32::from(shown.size().columns()) + u32::from(column);
        let reflowed = u16::try_from(offset / u32::from(size.columns())).unwrap_or(u16::MAX);
        shown.cursor.row = first + reflowed.min(row - first);
        shown.resize(size);
        viewport.height = shown.cursor.row + 1;
        viewport.stale = true;
    }

    /// Drops from the top of `screen` the rows that are already in the terminal's history. If the
    /// cursor is then still not within the first `rows` rows, moves further whole lines into the
    /// history early, provided that this keeps the history in order.
    pub fn crop(&mut self, screen: &mut Screen, rows: u16) {
        if screen.is_alternate() || needs_whole_window(screen) {
            return;
        }
        let pairs = self
            .already_in_history
            .iter()
            .skip(self.missing)
            .zip(screen.lines());
        let mut saved_rows = pairs
            .take_while(|(early, line)| have_same_cells(early, line))
            .count() as u16;
        let excess = (screen.cursor.row + 1).saturating_sub(rows);
        let is_next =
            self.already_in_history.len().checked_sub(self.missing) == Some(saved_rows.into());
        if excess > saved_rows
            && is_next
            && let Some(end) = (excess..=screen.cursor.row).find(|row| !screen.is_wrapped(row - 1))
        {
            for line in screen.lines().take(end.into()).skip(saved_rows.into()) {
                self.pending.lines.push(line.clone());
                self.already_in_history.push_back(line);
            }
            saved_rows = end;
        }
        screen.drop_top(screen.cursor.row.min(saved_rows));
    }

    /// While history lines are missing, no row of `screen` may enter the history ahead of them. In
    /// that case returns `screen` with the real cursor hidden at the top, where a shrinking window
    /// saves no rows, and with a cell in reverse video to mark the cursor's position.
    pub fn with_parked_cursor(&self, screen: &Screen) -> Option<Screen> {
        let is_history_missing = self.missing > self.already_in_history.len();
        let mut screen = (is_history_missing && !screen.is_alternate()).then(|| screen.clone())?;
        // Avoid rows that continue a history line: a wider window would reflow its start onto them.
        let top_is_continuation = self
            .viewport
            .as_ref()
            .is_some_and(|viewport| viewport.top_is_continuation);
        let starts_line = |&row: &u16| {
            row.checked_sub(1)
                .map_or(!top_is_continuation, |up| !screen.is_wrapped(up))
        };
        let row = (0..=screen.cursor.row).find(starts_line)?;
        let cursor = mem::replace(&mut screen.cursor, start_of(row));
        if !mem::replace(&mut screen.modes.cursor_hidden, true) {
            let mut cell = screen.cell(cursor).clone();
            let mut style = cell.style();
            style.attributes.insert(Attributes::INVERSE);
            cell.set_style(style);
            screen.set_cell(cursor, cell);
        }
        Some(screen)
    }

    pub fn invalidate(&mut self) {
        self.viewport
            .iter_mut()
            .for_each(|viewport| viewport.stale = true);
    }

    /// Prints the pending lines, and scrolls them into the terminal's history.
    pub fn print_history(&mut self, size: Size, out: &mut Vec<u8>) {
        let HistoryUpdate { erase, lines, .. } = mem::take(&mut self.pending);
        let viewport = self.viewport(size, out);
        if erase {
            viewport.top_is_continuation = false;
            viewport.print(&[], out);
            out.extend_from_slice(b"\x1b[3J");
        }
        if !lines.is_empty() && !viewport.scroll(&lines, out) {
            viewport.print(&lines, out);
        }
    }

    pub fn paint(&mut self, screen: &Screen, out: &mut Vec<u8>) {
        self.viewport(screen.size(), out).paint(screen, out);
    }

    /// Paints what the alternate screen is about to cover.
    pub fn paint_primary(&mut self, out: &mut Vec<u8>) {
        if let Some(primary) = &self.primary {
            let primary = self
                .with_parked_cursor(primary)
                .unwrap_or_else(|| primary.clone());
            self.paint(&primary, out);
        }
    }

    /// Leaves the cursor at the start of a row, below all that was drawn.
    pub fn close(&mut self, out: &mut Vec<u8>) {
        if let Some(primary) = self.primary.take() {
            self.paint(&primary, out);
        }
        let Some(viewport) = self.viewport.take() else {
            return;
        };
        let shown = &viewport.shown;
        let rows = shown.used_rows().max(shown.cursor.row).min(viewport.height);
        let mut writer = viewport.writer(out);
        writer.move_to(start_of(rows.saturating_sub(1)));
        writer.bytes(if rows > 0 { b"\r\n" } else { b"" });
        let finished = shown.lines().take(shown.cursor_line_start().into());
        self.already_in_history.extend(finished);
    }

    fn viewport(&mut self, size: Size, out: &mut Vec<u8>) -> &mut Viewport {
        self.resize(size);
        self.viewport.get_or_insert_with(|| {
            // Start on a new row unless the cursor is in the first column: a row's worth of spaces
            // wraps only if there is text before the cursor.
            out.extend(std::iter::repeat_n(b' ', size.columns().into()));
            Viewport {
                shown: Screen::new(size),
                height: 1,
                top_is_continuation: false,
                stale: true,
            }
        })
    }
}

impl Viewport {
    fn paint(&mut self, screen: &Screen, out: &mut Vec<u8>) {
        // In tmux, erasing a whole row also unwraps the row above it. `clear` avoids that.
        let mut pairs = self.shown.rows.iter().zip(&screen.rows);
        if self.stale
            || self.top_is_continuation && self.shown.row(0) != screen.row(0)
            || pairs.any(|(old, new)| old.is_wrapped() && !new.is_wrapped())
        {
            self.clear(out);
        }
        if self.is_partial() {
            let height = match needs_whole_window(screen) {
                true => screen.size().rows(),
                false => screen.used_rows().max(screen.cursor.row + 1),
            };
            self.grow(height, out);
        }
        let mut writer = self.writer(out);
        writer.paint_in_place(&self.shown.rows, screen);
        writer.reset_pen();
        self.shown = screen.clone();
    }

    /// The fast path: if the top rows already show `lines`, scrolls them off and returns true.
    fn scroll(&mut self, lines: &[Line], out: &mut Vec<u8>) -> bool {
        let shown = self.shown.lines().take(lines.len());
        let is_unwrapped = |line: &Line| !line.wrapped;
        if self.stale
            || self.is_partial()
            || !lines.iter().all(is_unwrapped)
            || !lines.iter().cloned().eq(shown)
        {
            return false;
        }
        self.write_line_feeds(lines.len() as u16, out);
        self.shown.drop_top(lines.len() as u16);
        self.shown.cursor = start_of(self.height - 1);
        self.top_is_continuation = false;
        true
    }

    /// Prints `lines` over the viewport, and scrolls until the window is blank.
    fn print(&mut self, lines: &[Line], out: &mut Vec<u8>) {
        self.clear(out);
        let size = self.shown.size();
        let mut writer = self.writer(out);
        let mut printer = LinePrinter::new(&mut writer, size.columns());
        for line in lines {
            printer.print(&line.unpack(), line.columns);
        }
        self.top_is_continuation = printer.finish();
        self.height = 1;
        self.grow(size.rows(), out);
        self.clear(out);
    }

    /// Erases the viewport and everything below it.
    fn clear(&mut self, out: &mut Vec<u8>) {
        let mut writer = self.writer(out);
        writer.move_to(start_of(0));
        writer.bytes(if self.stale { b"\x1b[0m" } else { b"" });
        writer.bytes(if self.top_is_continuation {
            b"\x1b[X"
        } else {
            b"\x1b[K"
        });
        // From the second column, because some terminals move a cleared screen into their history.
        writer.bytes(b"\x1b[C\x1b[J\r");
        self.shown = Screen::new(self.shown.size());
        self.stale = false;
    }

    fn grow(&mut self, height: u16, out: &mut Vec<u8>) {
        if height > self.height {
            self.write_line_feeds(height - self.height, out);
            self.height = height;
            self.shown.cursor = start_of(height - 1);
        }
    }

    /// Writes `count` line feeds from the viewport's last row.
    fn write_line_feeds(&self, count: u16, out: &mut Vec<u8>) {
        self.writer(out).move_to(start_of(self.height - 1));
        out.extend(std::iter::repeat_n(b'\n', count.into()));
    }

    /// Whether the viewport is shorter than the window, so that its absolute position is unknown.
    fn is_partial(&self) -> bool {
        self.height < self.shown.size().rows()
    }

    fn writer<'a>(&self, out: &'a mut Vec<u8>) -> Writer<'a> {
        let mut cursor = match self.stale {
            true => CursorState::default(),
            false => CursorState::at(self.shown.cursor),
        };
        cursor.relative_row = self.is_partial().then_some(self.shown.cursor.row);
        Writer::new(RenderTarget::Terminal, cursor, out)
    }
}

/// Whether `screen` must start on the window's top row, because mouse reports count rows from
/// there.
fn needs_whole_window(screen: &Screen) -> bool {
    screen.modes.mouse_tracking.is_some()
}

/// Whether two lines have the same cells, ignoring the screen's width and the gap before a wrapped
/// wide character.
fn have_same_cells(a: &Line, b: &Line) -> bool {
    a == b || a.unpack() == b.unpack()
}

fn start_of(row: u16) -> Position {
    Position { row, column: 0 }
}
