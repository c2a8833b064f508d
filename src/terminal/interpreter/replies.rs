//! Answers to the application's queries. None repeats text that the application chose.

use std::io::Write;
use std::{fmt, mem};

use super::Interpreter;
use crate::terminal::parser::Terminator;
use crate::terminal::properties::ColorSlot;
use crate::terminal::{Colors, Rgb};

/// Once this many bytes wait to be taken, further answers are dropped.
const MAX_REPLIES: usize = 16 << 10;

#[derive(Default)]
pub(in crate::terminal) struct Replies {
    bytes: Vec<u8>,
    local_colors: Colors,
    /// A program that the session starts with may ask for colours before the client has told them.
    waiting: Vec<(ColorSlot, Terminator)>,
}

impl Replies {
    pub fn take(&mut self) -> Vec<u8> {
        mem::take(&mut self.bytes)
    }

    /// Gives up on unanswered queries: after other input, an answer would be taken for typing.
    pub fn stop_waiting(&mut self) {
        self.waiting.clear();
    }

    pub fn push(&mut self, reply: fmt::Arguments) {
        self.stop_waiting();
        if self.bytes.len() < MAX_REPLIES {
            let _ = self.bytes.write_fmt(reply);
        }
    }
}

impl Interpreter {
    pub fn set_local_colors(&mut self, colors: Colors) {
        self.replies.local_colors = colors;
        let waiting = mem::take(&mut self.replies.waiting);
        let (known, unknown): (Vec<_>, _) = waiting
            .into_iter()
            .partition(|&(slot, _)| self.color(slot).is_some());
        for (slot, terminator) in known {
            self.report_color(slot, terminator);
        }
        self.replies.waiting = unknown;
    }

    pub(super) fn report_color(&mut self, slot: ColorSlot, terminator: Terminator) {
        let Some(color) = self.color(slot) else {
            self.replies.waiting.retain(|&(other, _)| other != slot);
            return self.replies.waiting.push((slot, terminator));
        };
        let end = match terminator {
            Terminator::Bell => "\x07",
            Terminator::String => "\x1b\\",
        };
        self.replies
            .push(format_args!("\x1b]{};{color}{end}", slot.command()));
    }

    /// DA1: a VT220 with colour, and OSC 52.
    pub(super) fn report_identity(&mut self) {
        self.replies.push(format_args!("\x1b[?62;22;52c"));
    }

    /// XTVERSION.
    pub(super) fn report_version(&mut self) {
        let version = env!("CARGO_PKG_VERSION");
        self.replies
            .push(format_args!("\x1bP>|mpmosh({version})\x1b\\"));
    }

    /// CPR.
    pub(super) fn report_cursor(&mut self, marker: &str) {
        let (cursor, origin) = (self.screen.cursor, self.origin());
        let row = cursor.row.saturating_sub(origin.row) + 1;
        let column = cursor.column.saturating_sub(origin.column) + 1;
        self.replies
            .push(format_args!("\x1b[{marker}{row};{column}R"));
    }

    /// DECRPM.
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
            ColorSlot::Palette(index) => Rgb::of_palette(index),
            ColorSlot::Foreground | ColorSlot::Cursor => self.replies.local_colors.foreground,
            ColorSlot::Background => self.replies.local_colors.background,
        }
    }
}
