//! Encodes the state that an application has set, so that another emulator can restore it.

use super::Interpreter;
use crate::terminal::render::{CursorState, RenderTarget, Writer};

/// The DEC modes that a full-screen program sets once, and does not set again when it redraws.
const FULL_SCREEN_MODES: [u16; 15] = [
    1049, 1, 9, 66, 1000, 1001, 1002, 1003, 1004, 1005, 1006, 1007, 1015, 1016, 2004,
];

impl Interpreter {
    pub fn full_screen_modes(&self) -> impl Iterator<Item = u16> {
        let is_full_screen = self.screen.is_alternate();
        let modes = FULL_SCREEN_MODES
            .into_iter()
            .take_while(move |_| is_full_screen);
        modes.filter(|&mode| self.dec_mode(mode) == Some(true))
    }

    /// Sets the pending-wrap flag, which is valid only while the cursor is in the last column.
    pub fn set_wrap_pending(&mut self, pending: bool) {
        self.pen.wrap_pending = pending && self.screen.cursor.column + 1 == self.line_end();
    }

    pub fn settings(&self) -> Vec<u8> {
        let mut out = self.pen.sequences();

        let mut writer = Writer::new(RenderTarget::Terminal, CursorState::default(), &mut out);
        for mode in [1, 6, 7, 45, 69] {
            writer.dec_mode(mode, self.dec_mode(mode) == Some(true));
        }
        for mode in [4, 20] {
            if self.ansi_mode(mode) == Some(true) {
                write!(writer, "\x1b[{mode}h");
            }
        }
        let (rows, columns) = (&self.margins.rows, &self.margins.columns);
        write!(writer, "\x1b[{};{}r", rows.start + 1, rows.end);
        if self.modes.side_margins {
            write!(writer, "\x1b[{};{}s", columns.start + 1, columns.end);
        }
        out
    }
}
