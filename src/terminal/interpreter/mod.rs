//! Applies control characters and sequences to a screen, with xterm as the reference.

mod csi;
mod cursor;
mod dcs;
mod edit;
mod memory;
mod modes;
mod osc;
mod print;
mod protection;
mod rectangle;
mod replies;
mod settings;
mod snapshot;

use std::mem;
use std::ops::Range;

use self::cursor::{SavedCursor, TabStops};
use self::modes::InternalModes;
use self::print::{Charset, Charsets, Placement};
use self::protection::Protection;
use self::replies::Replies;
pub use self::snapshot::{InterpreterState, max_restore_cells};
use super::link::LinkAllocator;
use super::modes::ModeFlags;
use super::properties::Title;
use super::row::Row;
use super::{Backlog, Cell, Dialect, Position, Screen, Size, Style, native};

/// The deepest stack of saved titles, as in xterm.
const MAX_SAVED_TITLES: usize = 10;

/// What the interpreted bytes are. A few sequences behave differently in a diff.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum InputKind {
    /// An application's output. The resulting screen will be sent to the client in this dialect.
    Application(Dialect),
    /// A screen diff from the server, in this dialect.
    Diff(Dialect),
}

const NATIVE_DIFF: InputKind = InputKind::Diff(Dialect::Native);

/// A screen, with the terminal state that is not displayed: margins, tab stops, character sets and
/// so on.
pub(super) struct Interpreter {
    pub screen: Screen,
    pub input_kind: InputKind,
    pub pen: Pen,
    pub modes: InternalModes,
    pub replies: Replies,
    pub backlog: Option<Backlog>,
    /// Roughly how many cells the current
    /// [`advance_bounded`](super::parser::Parser::advance_bounded) call has touched.
    pub cells_touched: usize,
    margins: Margins,
    tab_stops: TabStops,
    charsets: Charsets,
    protection: Protection,
    /// The placement of the next code point, as set by a native diff's `WIDE` or `JOIN` prefix.
    placement: Placement,
    /// What REP repeats, and its width.
    last_printed: Option<(char, u16)>,
    saved_cursor: SavedCursor,
    /// The screen that is not displayed: the primary while the alternate shows, and vice versa.
    inactive: InactiveScreen,
    title_stack: Vec<(Title, Title)>,
    links: LinkAllocator,
    /// No fewer than the allocations of extra fields that the cells of both screens point to.
    cell_extras: usize,
}

/// The current style and hyperlink, and whatever else affects the next character printed.
#[derive(Clone, Debug, Default)]
pub(super) struct Pen {
    /// A space with the current style, link and protection.
    cell: Cell,
    /// DEC's "last column flag": the cursor is still on the character that filled the row, and the
    /// next character wraps.
    pub wrap_pending: bool,
}

/// The scrolling region.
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
struct InactiveScreen {
    /// Empty while this screen is blank, to save memory.
    rows: Vec<Row>,
    saved_cursor: SavedCursor,
}

impl Interpreter {
    pub fn new(screen: Screen, input_kind: InputKind) -> Interpreter {
        Interpreter {
            margins: Margins::whole(screen.size()),
            screen,
            input_kind,
            pen: Pen::default(),
            modes: InternalModes::default(),
            replies: Replies::default(),
            backlog: None,
            cells_touched: 0,
            tab_stops: TabStops::default(),
            charsets: Charsets::default(),
            protection: Protection::Off,
            placement: Placement::default(),
            last_printed: None,
            saved_cursor: SavedCursor::default(),
            inactive: InactiveScreen::default(),
            title_stack: Vec::new(),
            links: LinkAllocator::default(),
            cell_extras: 0,
        }
    }

    /// Runs a C0 control.
    pub fn control(&mut self, byte: u8) {
        match byte {
            _ if self.modes.printer => {}
            native::WIDE if self.input_kind == NATIVE_DIFF => self.placement = Placement::Wide,
            native::JOIN if self.input_kind == NATIVE_DIFF => self.placement = Placement::Joined,
            0x07 => self.screen.bell_count = self.screen.bell_count.wrapping_add(1),
            0x08 => self.backspace(),
            b'\t' => self.tab_forward(1),
            b'\n' | 0x0b | 0x0c if self.modes.newline => self.next_line(),
            b'\n' | 0x0b | 0x0c => self.index(),
            b'\r' => self.carriage_return(),
            0x0e => self.charsets.active = 1,
            0x0f => self.charsets.active = 0,
            _ => {}
        }
    }

    /// Runs the escape sequence `ESC intermediates final`.
    pub fn escape(&mut self, intermediates: &[u8], final_byte: u8) {
        match (intermediates, final_byte) {
            ([], b'c') => self.full_reset(),
            _ if self.modes.printer => {}
            ([], b'6') if !self.is_diff() => self.back_index(),
            ([], b'9') if !self.is_diff() => self.forward_index(),
            ([], b'V') if !self.is_diff() => self.start_protected_area(),
            ([], b'W') => self.pen.cell.set_protected(false),
            ([], b'7') => self.save_cursor(),
            ([], b'8') => self.restore_cursor(),
            ([], b'=' | b'>') => self
                .screen
                .modes
                .flags
                .set(ModeFlags::APPLICATION_KEYPAD, final_byte == b'='),
            ([], b'D') => self.index(),
            ([], b'E') => self.next_line(),
            ([], b'H') => self.tab_stops.set(self.screen.cursor.column, true),
            ([], b'M') => self.reverse_index(),
            ([], b'N') => self.charsets.single_shift = Some(2),
            ([], b'O') => self.charsets.single_shift = Some(3),
            ([], b'Z') => self.report_device_attributes(),
            // Memory lock and unlock: the rows above the cursor stop scrolling.
            ([], b'l') => {
                self.margins.rows.start = self.screen.cursor.row.min(self.margins.rows.end - 1)
            }
            ([], b'm') => self.margins.rows.start = 0,
            ([], b'n') => self.charsets.active = 2,
            ([], b'o') => self.charsets.active = 3,
            ([b'#'], b'8') => self.alignment_test(),
            (&[slot @ b'('..=b'+'], _) => {
                self.charsets.slots[usize::from(slot - b'(')] =
                    Charset::from_final_byte(final_byte);
            }
            _ => {}
        }
    }

    pub fn resize(&mut self, size: Size) {
        let old = self.screen.size();
        if size == old {
            return;
        }
        if !self.inactive.rows.is_empty() {
            self.resize_inactive(size);
        }
        self.resize_active(size);
        if size.columns() > old.columns() && self.pen.wrap_pending {
            self.move_right(1);
        }
    }

    pub fn inactive_primary(&self) -> Option<Screen> {
        let InactiveScreen { rows, saved_cursor } = &self.inactive;
        let size = self.screen.size();
        (self.screen.is_alternate()).then(|| Screen::with_rows(size, rows, saved_cursor.position))
    }

    fn resize_inactive(&mut self, size: Size) {
        let shown = (self.screen.clone(), self.saved_cursor.clone());
        self.swap_screens();
        // The hidden screen's cursor is the one that was saved when it was hidden.
        self.screen.set_cursor(self.saved_cursor.position);
        self.resize_active(size);
        self.inactive = InactiveScreen {
            rows: mem::replace(&mut self.screen, shown.0).rows,
            saved_cursor: mem::replace(&mut self.saved_cursor, shown.1),
        };
    }

    fn resize_active(&mut self, size: Size) {
        let excess = match &self.backlog {
            Some(backlog) if !self.screen.is_alternate() => self
                .screen
                .rows_leaving_on_resize(size, backlog.ends_wrapped()),
            _ => (self.screen.cursor.row + 1).saturating_sub(size.rows()),
        };
        self.add_to_history(excess);
        self.screen.drop_top(excess);
        let saved = &mut self.saved_cursor.position;
        saved.row = saved.row.saturating_sub(excess);
        self.screen.resize(size);
        self.margins = Margins::whole(size);
    }

    /// Switches between the primary screen and the alternate screen.
    fn swap_screens(&mut self) {
        self.inactive
            .rows
            .resize(self.screen.rows.len(), Row::default());
        mem::swap(&mut self.screen.rows, &mut self.inactive.rows);
        mem::swap(&mut self.saved_cursor, &mut self.inactive.saved_cursor);
        let alternate = self.screen.is_alternate();
        self.screen
            .modes
            .flags
            .set(ModeFlags::ALTERNATE_SCREEN, !alternate);
    }

    /// RIS: reset to initial state.
    fn full_reset(&mut self) {
        self.add_to_history(self.screen.used_rows());
        let blank = Screen::new(self.screen.size());
        let old = mem::replace(self, Interpreter::new(blank, self.input_kind));
        self.cells_touched = old.cells_touched + usize::from(self.rows());
        self.links = old.links;
        if let InputKind::Application(_) = self.input_kind {
            // The title survives, as in xterm. So do past events, pending replies and the history.
            self.screen.properties = old.screen.properties;
            self.screen.properties_mut().colors.clear();
            (self.screen.bell_count, self.screen.copy_count) =
                (old.screen.bell_count, old.screen.copy_count);
            self.replies = old.replies;
            self.backlog = old.backlog;
        }
    }

    /// DECSTR: soft terminal reset.
    fn soft_reset(&mut self) {
        self.pen.cell = Cell::default();
        self.modes = InternalModes::default();
        self.margins = Margins::whole(self.screen.size());
        self.charsets = Charsets::default();
        self.protection = Protection::Off;
        self.saved_cursor = SavedCursor::default();
        let modes = &mut self.screen.modes;
        modes.cursor_hidden = false;
        modes.cursor_shape = 0;
        modes.flags.set(ModeFlags::APPLICATION_KEYPAD, false);
    }

    /// DECALN: fill the screen with `E`, for the screen alignment test.
    fn alignment_test(&mut self) {
        let (mut row, columns) = (Row::default(), self.columns());
        row.fill(0..columns, &Cell::new("E", Style::default()), columns);
        self.screen.rows.fill(row);
        self.count_touched_rows(self.rows());
        self.margins = Margins::whole(self.screen.size());
        self.place_cursor(Position::default());
    }

    /// Adds every cell of `rows` rows to `cells_touched`.
    fn count_touched_rows(&mut self, rows: u16) {
        self.cells_touched += usize::from(rows) * usize::from(self.columns());
    }

    fn is_diff(&self) -> bool {
        matches!(self.input_kind, InputKind::Diff(_))
    }

    /// Whether the screen goes to the client in the stock dialect, which lacks some features.
    fn has_stock_client(&self) -> bool {
        self.input_kind == InputKind::Application(Dialect::Stock)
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
