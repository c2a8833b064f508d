//! Saves and restores all of an interpreter's state that a repaint of its screen leaves out.
//!
//! These messages are part of the terminal snapshot, so they may only gain fields. Any user can
//! write one: restoring checks each value, and no field is a list of messages, which could decode
//! to a hundred times its size.

use std::ops::Range;

use prost::Message;

use super::cursor::{SavedCursor, TabStops};
use super::modes::InternalModes;
use super::print::{Charset, Charsets};
use super::protection::Protection;
use super::replies::{Replies, RepliesState};
use super::{InputKind, Interpreter, MAX_SAVED_TITLES, Margins, NATIVE_DIFF, Pen};
use crate::terminal::parser::Parser;
use crate::terminal::properties::Title;
use crate::terminal::render::{self, Packer};
use crate::terminal::row::Row;
use crate::terminal::{Cell, Dialect, Position, Screen, Size};

/// How often a repaint may touch each cell. A real one prints or erases it about once.
const MAX_TOUCHES_PER_CELL: usize = 8;

/// An interpreter in a terminal snapshot, without its shown screen, primary screen and history.
#[derive(Message)]
pub struct InterpreterState {
    /// The cursor, in the form in which DECSC would save it.
    #[prost(message, required, tag = "1")]
    cursor: CursorRecord,
    #[prost(message, required, tag = "2")]
    saved_cursor: CursorRecord,
    #[prost(message, required, tag = "3")]
    inactive_saved_cursor: CursorRecord,
    /// One bit for each of [`mode_flags`], from the lowest.
    #[prost(uint32, tag = "4")]
    modes: u32,
    #[prost(message, required, tag = "5")]
    margin_rows: Span,
    #[prost(message, required, tag = "6")]
    margin_columns: Span,
    /// One bit for each column. Empty for the default stops.
    #[prost(bytes = "vec", tag = "7")]
    tab_stops: Vec<u8>,
    #[prost(uint32, optional, tag = "8")]
    last_printed: Option<u32>,
    #[prost(bool, tag = "9")]
    last_printed_is_wide: bool,
    /// Each icon name and title, oldest first, with a line feed after each.
    #[prost(string, tag = "10")]
    title_stack: String,
    #[prost(message, required, tag = "11")]
    replies: RepliesState,
    #[prost(bool, tag = "12")]
    stock_layout: bool,
    /// A repaint of the alternate screen, if it is hidden and has not been discarded.
    #[prost(bytes = "vec", optional, tag = "13")]
    hidden_alternate: Option<Vec<u8>>,
    /// How many cells each row stores, in 16 bits, little-endian: the shown screen's rows, and then
    /// the hidden one's.
    #[prost(bytes = "vec", tag = "14")]
    row_lengths: Vec<u8>,
    #[prost(enumeration = "Protection", tag = "15")]
    protection: i32,
    /// See [`Interpreter::protection_bitmap`].
    #[prost(bytes = "vec", tag = "16")]
    protected_cells: Vec<u8>,
}

#[derive(Message)]
struct CursorRecord {
    #[prost(uint32, tag = "1")]
    row: u32,
    #[prost(uint32, tag = "2")]
    column: u32,
    /// See [`Pen::sequences`].
    #[prost(bytes = "vec", tag = "3")]
    pen: Vec<u8>,
    #[prost(bool, tag = "4")]
    wrap_pending: bool,
    #[prost(bool, tag = "5")]
    origin: bool,
    /// The final bytes that designate G0 to G3.
    #[prost(bytes = "vec", tag = "6")]
    charsets: Vec<u8>,
    #[prost(uint32, tag = "7")]
    active_charset: u32,
    #[prost(uint32, optional, tag = "8")]
    single_shift: Option<u32>,
    #[prost(bool, tag = "9")]
    protected: bool,
}

#[derive(Message)]
struct Span {
    #[prost(uint32, tag = "1")]
    start: u32,
    #[prost(uint32, tag = "2")]
    end: u32,
}

impl Interpreter {
    /// `max_screen_bytes` limits the hidden alternate screen, as in [`render::repaint`].
    pub fn save(&self, max_screen_bytes: Option<usize>) -> InterpreterState {
        // Every field is named, so that a new one cannot be forgotten.
        let Interpreter {
            screen,
            input_kind,
            pen: _,
            charsets: _,
            modes,
            replies,
            margins,
            tab_stops,
            protection,
            last_printed,
            saved_cursor,
            inactive,
            title_stack,
            // The snapshot holds the history apart. Only a diff sets the placement.
            backlog: _,
            placement: _,
            // These are counted afresh.
            cells_touched: _,
            links: _,
            cell_extras: _,
        } = self;
        let hides_alternate = !screen.is_alternate() && !inactive.rows.is_empty();
        let hidden = || Screen::with_rows(screen.size(), &inactive.rows, Position::default());
        let titles = title_stack.iter().flat_map(|(icon, title)| [icon, title]);
        let row_length = |row: &Row| (row.cells().len() as u16).to_le_bytes();
        let flags = mode_flags(&mut modes.clone()).map(|on| u32::from(*on));
        InterpreterState {
            cursor: (&self.cursor_to_save()).into(),
            saved_cursor: saved_cursor.into(),
            inactive_saved_cursor: (&inactive.saved_cursor).into(),
            modes: flags.iter().rfold(0, |bits, on| bits << 1 | on),
            margin_rows: (&margins.rows).into(),
            margin_columns: (&margins.columns).into(),
            tab_stops: match tab_stops.0 == TabStops::default().0 {
                true => Vec::new(),
                false => tab_stops.0.into(),
            },
            last_printed: last_printed.map(|(c, _)| c.into()),
            last_printed_is_wide: matches!(last_printed, Some((_, 2))),
            title_stack: titles.flat_map(|title| [title.as_str(), "\n"]).collect(),
            replies: replies.save(),
            stock_layout: *input_kind == InputKind::Application(Dialect::Stock),
            hidden_alternate: hides_alternate.then(|| render::repaint(&hidden(), max_screen_bytes)),
            row_lengths: self.all_rows().flat_map(row_length).collect(),
            protection: (*protection).into(),
            protected_cells: self.protection_bitmap(),
        }
    }

    /// Restores what [`save`](Self::save) returned, once the shown screen and the hidden primary
    /// screen are in place. `None` if `state` is corrupt.
    pub fn restore(&mut self, state: &InterpreterState) -> Option<()> {
        let size = self.screen.size();
        let cursor = self.restore_saved_cursor(&state.cursor)?;
        (self.pen, self.charsets) = (cursor.pen, cursor.charsets);
        self.saved_cursor = self.restore_saved_cursor(&state.saved_cursor)?;
        self.inactive.saved_cursor = self.restore_saved_cursor(&state.inactive_saved_cursor)?;
        for (bit, on) in mode_flags(&mut self.modes).into_iter().enumerate() {
            *on = state.modes >> bit & 1 != 0;
        }
        self.margins = Margins {
            // Memory lock can leave a region of one row.
            rows: state.margin_rows.within(size.rows(), 1)?,
            columns: state.margin_columns.within(size.columns(), 2)?,
        };
        self.tab_stops = (state.tab_stops[..].try_into()).map_or(TabStops::default(), TabStops);
        let last_printed = state.last_printed.and_then(char::from_u32);
        let width = 1 + u16::from(state.last_printed_is_wide);
        self.last_printed = last_printed.filter(|c| !c.is_control()).map(|c| (c, width));
        let mut titles = state.title_stack.split_terminator('\n').map(Title::new);
        let pairs = std::iter::from_fn(|| titles.next().zip(titles.next()));
        self.title_stack = pairs.take(MAX_SAVED_TITLES).collect();
        self.replies = Replies::restore(&state.replies);
        if state.stock_layout {
            self.input_kind = InputKind::Application(Dialect::Stock);
        }
        if let Some(repaint) = &state.hidden_alternate {
            self.inactive.rows = self.paint(size, repaint)?.rows;
        }
        let rows = self.screen.rows.iter_mut().chain(&mut self.inactive.rows);
        for (row, &length) in rows.zip(state.row_lengths.as_chunks().0) {
            row.set_stored_length(u16::from_le_bytes(length).min(size.columns()));
        }
        self.protection = state.protection.try_into().ok()?;
        self.restore_protection(&state.protected_cells);
        Some(())
    }

    /// The screen that the native diff `repaint` draws, with its links counted as this
    /// interpreter's. `None` if that takes more work than any real repaint does.
    pub fn paint(&self, size: Size, repaint: &[u8]) -> Option<Screen> {
        let mut painter = Interpreter::new(Screen::new(size), NATIVE_DIFF);
        painter.links = self.links.clone();
        Parser::default().advance_within(&mut painter, repaint, max_restore_cells(size))?;
        Some(painter.screen)
    }

    fn restore_saved_cursor(&self, state: &CursorRecord) -> Option<SavedCursor> {
        let sample = self.paint(Size::new(1, 1), &state.pen)?;
        let (sample, mut cell) = (sample.cell(Position::default()), Cell::default());
        cell.set_style(sample.style());
        cell.set_link(sample.link().cloned());
        cell.set_protected(state.protected);
        let slot = |index: u32| (index < 4).then_some(index as usize);
        let designators: [u8; 4] = state.charsets[..].try_into().ok()?;
        Some(SavedCursor {
            // It may lie outside a screen that has shrunk, and may grow again.
            position: Size::MAX.clamp(Position {
                row: state.row.try_into().ok()?,
                column: state.column.try_into().ok()?,
            }),
            pen: Pen {
                cell,
                wrap_pending: state.wrap_pending,
            },
            charsets: Charsets {
                slots: designators.map(Charset::from_final_byte),
                active: slot(state.active_charset)?,
                single_shift: state.single_shift.and_then(slot),
            },
            origin: state.origin,
        })
    }
}

/// How many cells one part of a snapshot may touch on a screen of `size`.
pub fn max_restore_cells(size: Size) -> usize {
    MAX_TOUCHES_PER_CELL * size.cells()
}

/// The modes in the order of their bits in a snapshot. A new one goes last.
fn mode_flags(modes: &mut InternalModes) -> [&mut bool; 10] {
    [
        &mut modes.application_cursor_keys,
        &mut modes.synchronized,
        &mut modes.autowrap,
        &mut modes.reverse_wrap,
        &mut modes.insert,
        &mut modes.newline,
        &mut modes.origin,
        &mut modes.side_margins,
        &mut modes.printer,
        &mut modes.rectangular_extent,
    ]
}

impl Pen {
    /// The sequences that select this style and hyperlink and then print a space. Empty for the
    /// default pen.
    pub(super) fn sequences(&self) -> Vec<u8> {
        let mut sample = Row::default();
        sample.put(0, self.cell.clone(), 1);
        Packer::default().pack(&sample).to_vec()
    }
}

impl From<&SavedCursor> for CursorRecord {
    fn from(cursor: &SavedCursor) -> CursorRecord {
        let SavedCursor {
            position,
            pen,
            charsets,
            origin,
        } = cursor;
        CursorRecord {
            row: position.row.into(),
            column: position.column.into(),
            pen: pen.sequences(),
            wrap_pending: pen.wrap_pending,
            origin: *origin,
            charsets: charsets.slots.map(Charset::final_byte).into(),
            active_charset: charsets.active as u32,
            single_shift: charsets.single_shift.map(|slot| slot as u32),
            protected: pen.cell.is_protected(),
        }
    }
}

impl From<&Range<u16>> for Span {
    fn from(range: &Range<u16>) -> Span {
        Span {
            start: range.start.into(),
            end: range.end.into(),
        }
    }
}

impl Span {
    /// The span, if it ends by `edge` and is `min_len` long or covers all up to `edge`.
    fn within(&self, edge: u16, min_len: u16) -> Option<Range<u16>> {
        let span: Range<u16> = self.start.try_into().ok()?..self.end.try_into().ok()?;
        (span.end <= edge && span.len() >= min_len.min(edge).into()).then_some(span)
    }
}
