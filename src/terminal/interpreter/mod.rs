//! What each control and sequence does to a screen, with xterm as the reference.

mod csi;
mod cursor;
mod edit;
mod osc;
mod print;
mod replies;
mod settings;
mod switches;

use std::mem;
use std::ops::Range;

use self::cursor::{SavedCursor, TabStops};
use self::print::{Charset, Charsets, Placement};
use self::replies::Replies;
use self::switches::Flags;
use super::link::Links;
use super::modes::Switch;
use super::properties::Title;
use super::row::Row;
use super::{Backlog, Cell, Dialect, Position, Screen, Size, Style, native};

/// Who wrote the bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    /// An application, whose screen will be sent in this dialect.
    Application(Dialect),
    /// The other end of the session.
    Diff(Dialect),
}

const NATIVE_DIFF: Source = Source::Diff(Dialect::Native);

/// A screen, and the state behind it that the user cannot see.
pub(super) struct Interpreter {
    pub screen: Screen,
    pub source: Source,
    pub pen: Pen,
    pub flags: Flags,
    pub replies: Replies,
    pub backlog: Option<Backlog>,
    /// Roughly how many cells have been worked on in this turn.
    pub effort: usize,
    margins: Margins,
    tab_stops: TabStops,
    charsets: Charsets,
    /// What a native diff has said of its next code point.
    placement: Placement,
    /// What REP repeats, and its width.
    last_printed: Option<(char, u16)>,
    saved_cursor: SavedCursor,
    /// The primary screen while the alternate one shows, and the other way round.
    hidden: HiddenScreen,
    title_stack: Vec<(Title, Title)>,
    links: Links,
}

/// How the next character will be printed.
#[derive(Clone, Debug, Default)]
pub(super) struct Pen {
    /// A space in the current style and link.
    cell: Cell,
    /// The cursor is still on the character that filled the line; the next one starts another.
    pub wrap_pending: bool,
}

/// The part of the screen that scrolls.
struct Margins {
    rows: Range<u16>,
    columns: Range<u16>,
}

impl Margins {
    fn whole(size: Size) -> Margins {
        Margins {
            rows: 0..size.rows(),
            columns: 0..size.columns(),
        }
    }
}

#[derive(Default)]
struct HiddenScreen {
    /// Empty if blank.
    rows: Vec<Row>,
    saved_cursor: SavedCursor,
}

impl Interpreter {
    pub fn new(screen: Screen, source: Source) -> Interpreter {
        Interpreter {
            margins: Margins::whole(screen.size()),
            screen,
            source,
            pen: Pen::default(),
            flags: Flags::default(),
            replies: Replies::default(),
            backlog: None,
            effort: 0,
            tab_stops: TabStops::default(),
            charsets: Charsets::default(),
            placement: Placement::default(),
            last_printed: None,
            saved_cursor: SavedCursor::default(),
            hidden: HiddenScreen::default(),
            title_stack: Vec::new(),
            links: Links::default(),
        }
    }

    /// Runs a C0 control.
    pub fn control(&mut self, byte: u8) {
        match byte {
            _ if self.flags.printer => {}
            native::WIDE if self.source == NATIVE_DIFF => self.placement = Placement::Wide,
            native::JOIN if self.source == NATIVE_DIFF => self.placement = Placement::Joined,
            0x07 => self.screen.bells = self.screen.bells.wrapping_add(1),
            0x08 => self.backspace(),
            b'\t' => self.tab_forward(1),
            b'\n' | 0x0b | 0x0c if self.flags.newline => self.next_line(),
            b'\n' | 0x0b | 0x0c => self.index(),
            b'\r' => self.carriage_return(),
            0x0e => self.charsets.active = 1,
            0x0f => self.charsets.active = 0,
            _ => {}
        }
    }

    /// Runs `ESC marks action`.
    pub fn escape(&mut self, marks: &[u8], action: u8) {
        match (marks, action) {
            ([], b'c') => self.full_reset(),
            _ if self.flags.printer => {}
            ([], b'7') => self.save_cursor(),
            ([], b'8') => self.restore_cursor(),
            ([], b'=' | b'>') => self
                .screen
                .modes
                .turn(Switch::ApplicationKeypad, action == b'='),
            ([], b'D') => self.index(),
            ([], b'E') => self.next_line(),
            ([], b'H') => self.tab_stops.set(self.screen.cursor.column, true),
            ([], b'M') => self.reverse_index(),
            ([], b'N') => self.charsets.single_shift = Some(2),
            ([], b'O') => self.charsets.single_shift = Some(3),
            ([], b'Z') => self.report_identity(),
            // Memory lock and unlock: the rows above the cursor stop scrolling.
            ([], b'l') => {
                self.margins.rows.start = self.screen.cursor.row.min(self.margins.rows.end - 1)
            }
            ([], b'm') => self.margins.rows.start = 0,
            ([], b'n') => self.charsets.active = 2,
            ([], b'o') => self.charsets.active = 3,
            ([b'#'], b'8') => self.alignment_test(),
            (&[slot @ b'('..=b'+'], _) => {
                self.charsets.slots[usize::from(slot - b'(')] = Charset::named(action);
            }
            _ => {}
        }
    }

    pub fn resize(&mut self, size: Size) {
        let old = self.screen.size();
        if size == old {
            return;
        }
        if !self.hidden.rows.is_empty() {
            self.resize_hidden(size);
        }
        self.resize_shown(size);
        if size.columns() > old.columns() && self.pen.wrap_pending {
            self.move_right(1);
        }
    }

    pub fn hidden_primary(&self) -> Option<Screen> {
        let HiddenScreen { rows, saved_cursor } = &self.hidden;
        let size = self.screen.size();
        (self.screen.is_alternate()).then(|| Screen::with_rows(size, rows, saved_cursor.position))
    }

    fn resize_hidden(&mut self, size: Size) {
        let shown = (self.screen.clone(), self.saved_cursor.clone());
        self.swap_screens();
        // Its cursor is the one that was saved on leaving it.
        self.screen.set_cursor(self.saved_cursor.position);
        self.resize_shown(size);
        self.hidden = HiddenScreen {
            rows: mem::replace(&mut self.screen, shown.0).rows,
            saved_cursor: mem::replace(&mut self.saved_cursor, shown.1),
        };
    }

    fn resize_shown(&mut self, size: Size) {
        let excess = match &self.backlog {
            Some(backlog) if !self.screen.is_alternate() => {
                self.screen.rows_leaving(size, backlog.ends_wrapped())
            }
            _ => (self.screen.cursor.row + 1).saturating_sub(size.rows()),
        };
        self.save_rows(excess);
        self.screen.drop_top(excess);
        let saved = &mut self.saved_cursor.position;
        saved.row = saved.row.saturating_sub(excess);
        self.screen.resize(size);
        self.margins = Margins::whole(size);
    }

    /// Goes from the primary screen to the alternate one, or back.
    fn swap_screens(&mut self) {
        self.hidden
            .rows
            .resize(self.screen.rows.len(), Row::default());
        mem::swap(&mut self.screen.rows, &mut self.hidden.rows);
        mem::swap(&mut self.saved_cursor, &mut self.hidden.saved_cursor);
        let alternate = self.screen.is_alternate();
        self.screen.modes.turn(Switch::AlternateScreen, !alternate);
    }

    /// RIS.
    fn full_reset(&mut self) {
        self.save_rows(self.screen.used_rows());
        let blank = Screen::new(self.screen.size());
        let old = mem::replace(self, Interpreter::new(blank, self.source));
        self.effort = old.effort;
        if let Source::Application(_) = self.source {
            // The title stays, as in xterm, and what has happened cannot be undone.
            self.screen.properties = old.screen.properties;
            self.screen.properties_mut().colors.clear();
            (self.screen.bells, self.screen.copies) = (old.screen.bells, old.screen.copies);
            self.replies = old.replies;
            self.backlog = old.backlog;
            self.links = old.links;
        }
    }

    /// DECSTR.
    fn soft_reset(&mut self) {
        self.pen.cell = Cell::default();
        self.flags = Flags::default();
        self.margins = Margins::whole(self.screen.size());
        self.charsets = Charsets::default();
        self.saved_cursor = SavedCursor::default();
        let modes = &mut self.screen.modes;
        modes.cursor_hidden = false;
        modes.cursor_shape = 0;
        modes.turn(Switch::ApplicationKeypad, false);
    }

    /// DECALN.
    fn alignment_test(&mut self) {
        let (mut row, columns) = (Row::default(), self.columns());
        row.fill(0..columns, &Cell::new("E", Style::default()), columns);
        self.screen.rows.fill(row);
        self.margins = Margins::whole(self.screen.size());
        self.place_cursor(Position::default());
    }

    /// Counts the effort of going through every cell of so many rows.
    fn count_rows(&mut self, rows: u16) {
        self.effort += usize::from(rows) * usize::from(self.columns());
    }

    fn columns(&self) -> u16 {
        self.screen.size().columns()
    }

    fn rows(&self) -> u16 {
        self.screen.size().rows()
    }

    fn cursor_row(&mut self) -> &mut Row {
        self.screen.row_mut(self.screen.cursor.row)
    }
}
