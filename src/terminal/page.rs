//! The primary screen of the user's terminal, where the session's lines become its own history.
//!
//! No sequence writes to a terminal's history. A line gets there by being drawn and scrolled off,
//! so nothing else may ever scroll here.
//!
//! The page starts on the cursor's row, wherever that is, and takes rows below as it needs them.
//! Until it has the whole window it *floats*: its place is known only from the cursor's. It floats
//! again after a resize, since terminals then move their rows about but keep the cursor with them.
//!
//! A window that shrinks drops rows below the cursor, and then moves rows from its top into the
//! history. So whatever must not go there is kept below the cursor.

use std::collections::VecDeque;
use std::mem;

use super::render::{Flow, Head, Reader, Writer};
use super::{Attributes, Line, Position, Screen, Scrolled, Size};

#[derive(Default)]
pub(super) struct Page {
    /// Absent until the first frame, and after closing.
    sheet: Option<Sheet>,
    pending: Scrolled,
    /// How many lines are still to come before the screen. The first may be `ahead`.
    missing: usize,
    /// The screen to paint while the alternate one covers the page, or on closing.
    primary: Option<Screen>,
    /// The rows that were left to the terminal before they came as history. They are above the
    /// page already, so they are not drawn again, in either form.
    ahead: VecDeque<Line>,
}

/// The rows of the window that are ours. Between frames the pen is the default one.
struct Sheet {
    /// What they show, and where the cursor is.
    shown: Screen,
    /// How many there are.
    height: u16,
    /// The top one is the rest of the line above it.
    joined: bool,
    /// Only the cursor's row is certain.
    stale: bool,
}

impl Page {
    pub fn add_history(
        &mut self,
        Scrolled {
            erase,
            lines,
            missing,
        }: Scrolled,
    ) {
        self.missing = missing;
        if erase {
            self.pending.erase = true;
            self.pending.lines.clear();
            self.ahead.clear();
        }
        for line in lines {
            if !self
                .ahead
                .pop_front()
                .is_some_and(|ahead| same(&ahead, &line))
            {
                self.ahead.clear();
                self.pending.lines.push(line);
            }
        }
    }

    pub fn set_primary(&mut self, screen: Screen) {
        self.primary = Some(screen);
    }

    pub fn has_history(&self) -> bool {
        self.pending != Scrolled::default()
    }

    /// Follows what the terminal has done to its rows on taking this size.
    pub fn resize(&mut self, size: Size) {
        let Some(sheet) = self.sheet.as_mut().filter(|it| it.shown.size() != size) else {
            return;
        };
        let shown = &mut sheet.shown;
        // Rows that wrap anew below the cursor's line push any number of others off the top.
        let mut below = shown.rows.iter().skip(usize::from(shown.cursor.row) + 1);
        let pushes = below.any(|row| row.end() > size.columns());
        let pushed = if pushes { shown.cursor_line() } else { 0 };
        let leaving = shown.rows_leaving(size, sheet.joined).max(pushed);
        if leaving > 0 {
            self.ahead.extend(shown.lines().take(leaving.into()));
            sheet.joined = shown.is_wrapped(leaving - 1);
            shown.drop_top(leaving);
        }
        // The cursor's line may have been wrapped anew, or not. To take it for the shorter of the
        // two can leave a stray row, but erases none.
        let (first, Position { row, column }) = (shown.cursor_line(), shown.cursor);
        let offset = u32::from(row - first) * u32::from(shown.size().columns()) + u32::from(column);
        let reflowed = u16::try_from(offset / u32::from(size.columns())).unwrap_or(u16::MAX);
        shown.cursor.row = first + reflowed.min(row - first);
        shown.resize(size);
        sheet.height = shown.cursor.row + 1;
        sheet.stale = true;
    }

    /// Takes the rows that the terminal already has off the top of `screen`. If the cursor's is
    /// not then among the first `rows`, more lines go into the history early, where they can.
    pub fn crop(&mut self, screen: &mut Screen, rows: u16) {
        if screen.is_alternate() || needs_window(screen) {
            return;
        }
        let pairs = self.ahead.iter().skip(self.missing).zip(screen.lines());
        let mut known = pairs.take_while(|(ahead, line)| same(ahead, line)).count() as u16;
        let excess = (screen.cursor.row + 1).saturating_sub(rows);
        let is_next = self.ahead.len().checked_sub(self.missing) == Some(known.into());
        if excess > known
            && is_next
            && let Some(end) = (excess..=screen.cursor.row).find(|row| !screen.is_wrapped(row - 1))
        {
            for line in screen.lines().take(end.into()).skip(known.into()) {
                self.pending.lines.push(line.clone());
                self.ahead.push_back(line);
            }
            known = end;
        }
        screen.drop_top(screen.cursor.row.min(known));
    }

    /// While the history lags, no row of `screen` may enter it. This is `screen` with the cursor
    /// hidden at the top, and a cell in reverse video to stand for it.
    pub fn parked(&self, screen: &Screen) -> Option<Screen> {
        let lags = self.missing > self.ahead.len();
        let mut screen = (lags && !screen.is_alternate()).then(|| screen.clone())?;
        // Not in the rest of a line of the history, whose start a wider window puts beside it.
        let joined = self.sheet.as_ref().is_some_and(|sheet| sheet.joined);
        let starts_line = |&row: &u16| {
            row.checked_sub(1)
                .map_or(!joined, |up| !screen.is_wrapped(up))
        };
        let row = (0..=screen.cursor.row).find(starts_line)?;
        let cursor = mem::replace(&mut screen.cursor, start_of(row));
        if !mem::replace(&mut screen.modes.cursor_hidden, true) {
            let mut cell = screen.cell(cursor).clone();
            let mut style = cell.style();
            style.attributes = style.attributes | Attributes::INVERSE;
            cell.set_style(style);
            screen.set_cell(cursor, cell);
        }
        Some(screen)
    }

    pub fn invalidate(&mut self) {
        self.sheet.iter_mut().for_each(|sheet| sheet.stale = true);
    }

    /// Moves the pending lines into the terminal's history.
    pub fn print_history(&mut self, size: Size, out: &mut Vec<u8>) {
        let Scrolled { erase, lines, .. } = mem::take(&mut self.pending);
        let sheet = self.sheet(size, out);
        if erase {
            sheet.joined = false;
            sheet.print(&[], out);
            out.extend_from_slice(b"\x1b[3J");
        }
        if !lines.is_empty() && !sheet.scroll(&lines, out) {
            sheet.print(&lines, out);
        }
    }

    pub fn paint(&mut self, screen: &Screen, out: &mut Vec<u8>) {
        self.sheet(screen.size(), out).paint(screen, out);
    }

    /// Paints what the alternate screen is about to cover.
    pub fn paint_primary(&mut self, out: &mut Vec<u8>) {
        if let Some(primary) = &self.primary {
            let primary = self.parked(primary).unwrap_or_else(|| primary.clone());
            self.paint(&primary, out);
        }
    }

    /// Leaves the cursor at the start of a row, below all that was drawn.
    pub fn close(&mut self, out: &mut Vec<u8>) {
        if let Some(primary) = self.primary.take() {
            self.paint(&primary, out);
        }
        let Some(sheet) = self.sheet.take() else {
            return;
        };
        let shown = &sheet.shown;
        let rows = shown.used_rows().max(shown.cursor.row).min(sheet.height);
        let mut writer = sheet.writer(out);
        writer.move_to(start_of(rows.saturating_sub(1)));
        writer.bytes(if rows > 0 { b"\r\n" } else { b"" });
        let finished = shown.lines().take(shown.cursor_line().into());
        self.ahead.extend(finished);
    }

    fn sheet(&mut self, size: Size, out: &mut Vec<u8>) -> &mut Sheet {
        self.resize(size);
        self.sheet.get_or_insert_with(|| {
            // These spaces reach the next row only if there is something before the cursor.
            out.extend(std::iter::repeat_n(b' ', size.columns().into()));
            Sheet {
                shown: Screen::new(size),
                height: 1,
                joined: false,
                stale: true,
            }
        })
    }
}

impl Sheet {
    fn paint(&mut self, screen: &Screen, out: &mut Vec<u8>) {
        // tmux takes the clearing of a whole row to end the line above too, which `wipe` avoids.
        let mut pairs = self.shown.rows.iter().zip(&screen.rows);
        if self.stale
            || self.joined && self.shown.row(0) != screen.row(0)
            || pairs.any(|(old, new)| old.is_wrapped() && !new.is_wrapped())
        {
            self.wipe(out);
        }
        if self.floats() {
            let height = match needs_window(screen) {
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

    /// Scrolls `lines` off, if they are just what the top rows show. That is the usual case.
    fn scroll(&mut self, lines: &[Line], out: &mut Vec<u8>) -> bool {
        let shown = self.shown.lines().take(lines.len());
        let is_whole = |line: &Line| !line.wrapped;
        if self.stale
            || self.floats()
            || !lines.iter().all(is_whole)
            || !lines.iter().cloned().eq(shown)
        {
            return false;
        }
        self.feed(lines.len() as u16, out);
        self.shown.drop_top(lines.len() as u16);
        self.shown.cursor = start_of(self.height - 1);
        self.joined = false;
        true
    }

    /// Prints `lines` in place of the sheet, and scrolls until the window is blank.
    fn print(&mut self, lines: &[Line], out: &mut Vec<u8>) {
        self.wipe(out);
        let size = self.shown.size();
        let mut writer = self.writer(out);
        let mut flow = Flow::new(&mut writer, size.columns());
        for line in lines {
            flow.print(&line.unpack(), line.columns);
        }
        self.joined = flow.finish();
        self.height = 1;
        self.grow(size.rows(), out);
        self.wipe(out);
    }

    /// Blanks the sheet and all below it.
    fn wipe(&mut self, out: &mut Vec<u8>) {
        let mut writer = self.writer(out);
        writer.move_to(start_of(0));
        writer.bytes(if self.stale { b"\x1b[0m" } else { b"" });
        writer.bytes(if self.joined { b"\x1b[X" } else { b"\x1b[K" });
        // From the second column, because some terminals move a cleared screen into their history.
        writer.bytes(b"\x1b[C\x1b[J\r");
        self.shown = Screen::new(self.shown.size());
        self.stale = false;
    }

    fn grow(&mut self, height: u16, out: &mut Vec<u8>) {
        if height > self.height {
            self.feed(height - self.height, out);
            self.height = height;
            self.shown.cursor = start_of(height - 1);
        }
    }

    /// Sends line feeds from the last row.
    fn feed(&self, count: u16, out: &mut Vec<u8>) {
        self.writer(out).move_to(start_of(self.height - 1));
        out.extend(std::iter::repeat_n(b'\n', count.into()));
    }

    fn floats(&self) -> bool {
        self.height < self.shown.size().rows()
    }

    fn writer<'a>(&self, out: &'a mut Vec<u8>) -> Writer<'a> {
        let mut head = match self.stale {
            true => Head::default(),
            false => Head::at(self.shown.cursor),
        };
        head.floating_row = self.floats().then_some(self.shown.cursor.row);
        Writer::new(Reader::Terminal, head, out)
    }
}

/// Whether `screen` must start on the window's top row, from which the mouse's place is counted.
fn needs_window(screen: &Screen) -> bool {
    screen.modes.mouse_tracking.is_some()
}

/// Whether two lines are one, but for the window's width and the filling of a gap.
fn same(a: &Line, b: &Line) -> bool {
    a == b || a.unpack() == b.unpack()
}

fn start_of(row: u16) -> Position {
    Position { row, column: 0 }
}
