//! Spells out what an application has set, for another emulator to take up.

use super::Interpreter;
use crate::terminal::render::{Head, Packer, Reader, Writer};
use crate::terminal::row::Row;

/// The DEC modes that a full-screen program sets once, and does not set again when it redraws.
const PROGRAM_MODES: [u16; 15] = [
    1049, 1, 9, 66, 1000, 1001, 1002, 1003, 1004, 1005, 1006, 1007, 1015, 1016, 2004,
];

impl Interpreter {
    pub fn program_modes(&self) -> impl Iterator<Item = u16> {
        let runs = self.screen.is_alternate();
        let modes = PROGRAM_MODES.into_iter().take_while(move |_| runs);
        modes.filter(|&mode| self.dec_mode(mode) == Some(true))
    }

    /// Only a cursor at the end of its line can be about to wrap.
    pub fn set_wrap_pending(&mut self, pending: bool) {
        self.pen.wrap_pending = pending && self.screen.cursor.column + 1 == self.line_end();
    }

    pub fn settings(&self) -> Vec<u8> {
        // A cell printed with the pen leaves that pen behind.
        let mut sample = Row::default();
        sample.put(0, self.pen.cell.clone(), 1);
        let mut out = Packer::default().pack(&sample).to_vec();

        let mut writer = Writer::new(Reader::Terminal, Head::default(), &mut out);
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
        if self.flags.side_margins {
            write!(writer, "\x1b[{};{}s", columns.start + 1, columns.end);
        }
        out
    }
}
