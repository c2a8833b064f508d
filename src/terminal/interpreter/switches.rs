//! Setting and reading modes.

use super::{Interpreter, Margins, Source};
use crate::terminal::Dialect;

/// The modes that the user's terminal need not know.
pub(in crate::terminal) struct Flags {
    pub application_cursor_keys: bool,
    pub synchronized: bool,
    pub autowrap: bool,
    pub reverse_wrap: bool,
    pub insert: bool,
    /// A line feed also returns the carriage.
    pub newline: bool,
    /// Positions count from the margins.
    pub origin: bool,
    /// `CSI s` sets left and right margins.
    pub side_margins: bool,
    /// Output is meant for a printer, of which there is none, and not for the screen.
    pub printer: bool,
}

impl Default for Flags {
    fn default() -> Flags {
        Flags {
            application_cursor_keys: false,
            synchronized: false,
            autowrap: true,
            reverse_wrap: false,
            insert: false,
            newline: false,
            origin: false,
            side_margins: false,
            printer: false,
        }
    }
}

impl Interpreter {
    pub(super) fn ansi_mode(&self, mode: u16) -> Option<bool> {
        match mode {
            4 => Some(self.flags.insert),
            20 => Some(self.flags.newline),
            _ => None,
        }
    }

    pub(super) fn set_ansi_mode(&mut self, mode: u16, on: bool) {
        match mode {
            4 => self.flags.insert = on,
            20 => self.flags.newline = on,
            _ => {}
        }
    }

    pub(super) fn dec_mode(&self, mode: u16) -> Option<bool> {
        match mode {
            1 => Some(self.flags.application_cursor_keys),
            6 => Some(self.flags.origin),
            7 => Some(self.flags.autowrap),
            45 => Some(self.flags.reverse_wrap),
            47 | 1047 => Some(self.screen.is_alternate()),
            69 => Some(self.flags.side_margins),
            2026 => Some(self.flags.synchronized),
            2027 => Some(self.source == Source::Application(Dialect::Native)),
            _ => self.screen.modes.get(mode),
        }
    }

    pub(super) fn set_dec_mode(&mut self, mode: u16, on: bool) {
        match mode {
            1 => self.flags.application_cursor_keys = on,
            // The width is the user's to choose, so only the side effects of 132 columns remain.
            3 => {
                self.margins = Margins::whole(self.screen.size());
                self.home();
                self.erase_in_display(2);
            }
            6 => {
                self.flags.origin = on;
                self.home();
            }
            7 => self.flags.autowrap = on,
            45 => self.flags.reverse_wrap = on,
            // A diff brings the cells of whichever screen shows, and this only says which.
            47 | 1047 | 1049 if matches!(self.source, Source::Diff(_)) => {
                self.screen.modes.set(mode, on);
            }
            47 => self.show_alternate(on),
            // No server's diff has side margins, between which one byte can move every cell.
            69 if matches!(self.source, Source::Diff(_)) => {}
            69 => {
                self.flags.side_margins = on;
                if !on {
                    self.margins.columns = 0..self.columns();
                }
            }
            1047 if on => self.show_alternate(true),
            1047 => self.discard_alternate(),
            1048 if on => self.save_cursor(),
            1048 => self.restore_cursor(),
            1049 if on => {
                self.save_cursor();
                self.show_alternate(true);
                self.erase_in_display(2);
            }
            1049 => {
                self.discard_alternate();
                self.restore_cursor();
            }
            2026 => self.flags.synchronized = on,
            _ => self.screen.modes.set(mode, on),
        }
    }

    fn show_alternate(&mut self, alternate: bool) {
        if self.screen.is_alternate() != alternate {
            self.swap_screens();
        }
    }

    fn discard_alternate(&mut self) {
        self.show_alternate(false);
        self.hidden.rows = Vec::new();
    }
}
