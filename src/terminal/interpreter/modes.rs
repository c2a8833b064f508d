//! Setting and querying ANSI modes (SM, RM) and DEC private modes (DECSET, DECRST).

use super::protection::EraseKind;
use super::{InputKind, Interpreter, Margins};
use crate::terminal::Dialect;

/// The modes that affect only the emulator, and so are not sent to the user's terminal. Each
/// needs a bit in `snapshot::mode_flags`.
#[derive(Clone)]
pub(in crate::terminal) struct InternalModes {
    /// DECCKM: cursor keys send `SS3` sequences instead of `CSI` ones.
    pub application_cursor_keys: bool,
    /// Mode 2026: the application is in the middle of a synchronised update.
    pub synchronized: bool,
    /// DECAWM: printing past the right margin continues on the next row.
    pub autowrap: bool,
    /// Mode 45: backspace at the left edge moves to the end of the row that wrapped.
    pub reverse_wrap: bool,
    /// IRM: printing shifts the rest of the row to the right.
    pub insert: bool,
    /// LNM: a line feed also does a carriage return.
    pub newline: bool,
    /// DECOM: cursor positions are relative to the margins.
    pub origin: bool,
    /// DECLRMM: `CSI s` sets the left and right margins instead of saving the cursor.
    pub side_margins: bool,
    /// Printer controller mode (`CSI 5 i`). There is no printer, so output is discarded.
    pub printer: bool,
    /// DECSACE: DECCARA and DECRARA change a rectangle, not all text between its corners.
    pub rectangular_extent: bool,
}

impl Default for InternalModes {
    fn default() -> InternalModes {
        InternalModes {
            application_cursor_keys: false,
            synchronized: false,
            autowrap: true,
            reverse_wrap: false,
            insert: false,
            newline: false,
            origin: false,
            side_margins: false,
            printer: false,
            rectangular_extent: false,
        }
    }
}

impl Interpreter {
    pub(super) fn ansi_mode(&self, mode: u16) -> Option<bool> {
        match mode {
            4 => Some(self.modes.insert),
            20 => Some(self.modes.newline),
            _ => None,
        }
    }

    pub(super) fn set_ansi_mode(&mut self, mode: u16, on: bool) {
        match mode {
            4 => self.modes.insert = on,
            20 => self.modes.newline = on,
            _ => {}
        }
    }

    pub(super) fn dec_mode(&self, mode: u16) -> Option<bool> {
        match mode {
            1 => Some(self.modes.application_cursor_keys),
            6 => Some(self.modes.origin),
            7 => Some(self.modes.autowrap),
            45 => Some(self.modes.reverse_wrap),
            47 | 1047 => Some(self.screen.is_alternate()),
            69 => Some(self.modes.side_margins),
            2026 => Some(self.modes.synchronized),
            2027 => Some(self.input_kind == InputKind::Application(Dialect::Native)),
            _ => self.screen.modes.get(mode),
        }
    }

    /// A mode's state for DECRQM, or `None` if setting it would have no effect for the user.
    pub(super) fn reported_dec_mode(&self, mode: u16) -> Option<bool> {
        match mode {
            12 | 66 | 1007 | 1016 | 1034 if self.has_stock_client() => None,
            // These two act when they are set or reset, and have no state. The answers are xterm's.
            3 => Some(false),
            1048 => Some(true),
            _ => self.dec_mode(mode),
        }
    }

    pub(super) fn set_dec_mode(&mut self, mode: u16, on: bool) {
        match mode {
            1 => self.modes.application_cursor_keys = on,
            // DECCOLM: the user's window sets the width, so only the side effects apply.
            3 => {
                self.margins = Margins::whole(self.screen.size());
                self.home();
                self.erase_in_display(2, EraseKind::Ordinary);
            }
            6 => {
                self.modes.origin = on;
                self.home();
            }
            7 => self.modes.autowrap = on,
            45 => self.modes.reverse_wrap = on,
            // A diff carries the cells of whichever screen shows, so only the mode changes.
            47 | 1047 | 1049 if self.is_diff() => {
                self.screen.modes.set(mode, on);
            }
            47 => self.show_alternate(on),
            // No server's diff uses side margins, and with them one byte can move every cell.
            69 if self.is_diff() => {}
            69 => {
                self.modes.side_margins = on;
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
                self.erase_in_display(2, EraseKind::Ordinary);
            }
            1049 => {
                self.discard_alternate();
                self.restore_cursor();
            }
            2026 => self.modes.synchronized = on,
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
        self.inactive.rows = Vec::new();
    }
}
