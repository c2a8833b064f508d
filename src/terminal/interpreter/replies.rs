//! Replies to the application's queries. No reply echoes text that the application chose, so output
//! cannot inject input.

use std::io::Write;
use std::{fmt, mem};

use prost::Message;

use super::Interpreter;
use crate::terminal::parser::Terminator;
use crate::terminal::properties::{Clipboard, ColorSlot};
use crate::terminal::{Color, Colors, Rgb};

/// While this many bytes of replies are waiting to be taken, further replies are dropped.
const MAX_REPLY_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(in crate::terminal) struct Replies {
    bytes: Vec<u8>,
    local_colors: Colors,
    /// Colour queries that cannot be answered yet. The session's first program may ask before the
    /// client has reported its terminal's colours.
    deferred_queries: Vec<(ColorSlot, Terminator)>,
}

/// [`Replies`] in a terminal snapshot.
#[derive(Message)]
pub(super) struct RepliesState {
    #[prost(bytes = "vec", tag = "1")]
    bytes: Vec<u8>,
    /// Packed by `Color::to_bits`, like the next.
    #[prost(fixed32, tag = "2")]
    foreground: u32,
    #[prost(fixed32, tag = "3")]
    background: u32,
    /// Three bytes for each: its OSC command, its palette index or 0, and 1 if it ended with BEL.
    #[prost(bytes = "vec", tag = "4")]
    deferred_queries: Vec<u8>,
}

impl Replies {
    pub(super) fn save(&self) -> RepliesState {
        let color = |rgb: Option<Rgb>| rgb.map_or(Color::Default, Color::Rgb).to_bits();
        let query = |&(slot, terminator): &(ColorSlot, Terminator)| {
            let [command, index] = match slot {
                ColorSlot::Palette(index) => [4, index],
                ColorSlot::Foreground => [10, 0],
                ColorSlot::Background => [11, 0],
                ColorSlot::Cursor => [12, 0],
            };
            [
                command,
                index,
                matches!(terminator, Terminator::Bell).into(),
            ]
        };
        RepliesState {
            bytes: self.bytes.clone(),
            foreground: color(self.local_colors.foreground),
            background: color(self.local_colors.background),
            deferred_queries: self.deferred_queries.iter().flat_map(query).collect(),
        }
    }

    pub(super) fn restore(state: &RepliesState) -> Replies {
        let color = |bits| match Color::from_bits(bits) {
            Color::Rgb(rgb) => Some(rgb),
            _ => None,
        };
        let query = |&[command, index, bell]: &[u8; 3]| {
            let slot = ColorSlot::from_osc_command(command.into());
            let terminator = match bell {
                0 => Terminator::String,
                _ => Terminator::Bell,
            };
            (slot.unwrap_or(ColorSlot::Palette(index)), terminator)
        };
        let queries = state.deferred_queries.as_chunks().0.iter();
        Replies {
            // The reply that passes the limit is kept whole.
            bytes: Vec::from_iter(state.bytes.iter().copied().take(2 * MAX_REPLY_BYTES)),
            local_colors: Colors {
                foreground: color(state.foreground),
                background: color(state.background),
            },
            deferred_queries: queries.take(ColorSlot::COUNT).map(query).collect(),
        }
    }

    pub fn take(&mut self) -> Vec<u8> {
        mem::take(&mut self.bytes)
    }

    pub fn memory_size(&self) -> usize {
        self.bytes.capacity() + size_of_val(&self.deferred_queries[..])
    }

    /// Drops the unanswered colour queries. After other input, the application would mistake a late
    /// reply for typing.
    pub fn drop_deferred_queries(&mut self) {
        self.deferred_queries.clear();
    }

    pub fn push(&mut self, reply: fmt::Arguments) {
        self.drop_deferred_queries();
        if self.bytes.len() < MAX_REPLY_BYTES {
            let _ = self.bytes.write_fmt(reply);
        }
    }
}

impl Interpreter {
    pub fn set_local_colors(&mut self, colors: Colors) {
        self.replies.local_colors = colors;
        let deferred_queries = mem::take(&mut self.replies.deferred_queries);
        let (known, unknown): (Vec<_>, _) = deferred_queries
            .into_iter()
            .partition(|&(slot, _)| self.color(slot).is_some());
        for (slot, terminator) in known {
            self.report_color(slot, terminator);
        }
        self.replies.deferred_queries = unknown;
    }

    pub(super) fn report_color(&mut self, slot: ColorSlot, terminator: Terminator) {
        let Some(color) = self.color(slot) else {
            self.replies
                .deferred_queries
                .retain(|&(other, _)| other != slot);
            return self.replies.deferred_queries.push((slot, terminator));
        };
        let end = terminator.as_str();
        self.replies
            .push(format_args!("\x1b]{};{color}{end}", slot.command()));
    }

    /// DA1, primary device attributes: a VT220 with selective erase (6), horizontal scrolling (21),
    /// colour (22), rectangular editing (28) and OSC 52. Sixel (4) is absent.
    pub(super) fn report_device_attributes(&mut self) {
        self.replies.push(format_args!("\x1b[?62;6;21;22;28;52c"));
    }

    /// XTSMGRAPHICS: a failure (3) for colour registers, Sixel and ReGIS, which are items 1 to 3,
    /// and otherwise an unknown item (1).
    pub(super) fn report_no_graphics(&mut self, item: u16) {
        let status = if (1..=3).contains(&item) { 3 } else { 1 };
        self.replies.push(format_args!("\x1b[?{item};{status};0S"));
    }

    /// Answers an OSC 52 query as if the clipboard were empty, so that the application does not
    /// wait. The reply names one selection, as programs expect.
    pub(super) fn report_empty_clipboard(&mut self, selections: &str, terminator: Terminator) {
        let selection = Clipboard::known_selections(selections)
            .next()
            .unwrap_or('c');
        let end = terminator.as_str();
        self.replies.push(format_args!("\x1b]52;{selection};{end}"));
    }

    /// XTVERSION: the terminal's name and version.
    pub(super) fn report_version(&mut self) {
        let version = env!("CARGO_PKG_VERSION");
        self.replies
            .push(format_args!("\x1bP>|mpmosh({version})\x1b\\"));
    }

    /// CPR: cursor position report.
    pub(super) fn report_cursor(&mut self, marker: &str) {
        let (cursor, origin) = (self.screen.cursor, self.origin());
        let row = cursor.row.saturating_sub(origin.row) + 1;
        let column = cursor.column.saturating_sub(origin.column) + 1;
        self.replies
            .push(format_args!("\x1b[{marker}{row};{column}R"));
    }

    /// DECRPM: report a mode as set, reset or, for `None`, not recognised.
    pub(super) fn report_mode(&mut self, marker: &str, mode: u16, state: Option<bool>) {
        let state = state.map_or(0, |on| if on { 1 } else { 2 });
        self.replies
            .push(format_args!("\x1b[{marker}{mode};{state}$y"));
    }

    fn color(&self, slot: ColorSlot) -> Option<Rgb> {
        if let Some(spec) = self.screen.properties.colors.get(&slot) {
            return Rgb::parse(spec.as_str());
        }
        match slot {
            ColorSlot::Palette(index) => Rgb::from_palette(index),
            ColorSlot::Foreground | ColorSlot::Cursor => self.replies.local_colors.foreground,
            ColorSlot::Background => self.replies.local_colors.background,
        }
    }
}
