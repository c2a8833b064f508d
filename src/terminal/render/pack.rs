//! Spells a row for the history. Every row of a flood comes here, so this has to be quick.

use super::{Head, NATIVE, Writer};
use crate::terminal::Cell;
use crate::terminal::cell::{BLANK, Look};
use crate::terminal::row::Row;

/// A packed row is cut off at about this many bytes. Only a long link in each cell gets there.
const MAX_PACKED: usize = 128 << 10;

/// Output tends to have few styles, so this many are kept spelled.
const MAX_STYLES: usize = 16;

#[derive(Debug, Default)]
pub(in crate::terminal) struct Packer {
    text: Vec<u8>,
    styles: Vec<(Look, Vec<u8>)>,
}

impl Packer {
    /// What draws `row` on a blank row, in the native dialect.
    pub fn pack(&mut self, row: &Row) -> &[u8] {
        if self.pack_ascii(text_of(row)).is_none() {
            self.pack_any(text_of(row));
        }
        &self.text
    }

    /// Gives up at the first cell that is not plain ASCII.
    fn pack_ascii(&mut self, mut cells: &[Cell]) -> Option<()> {
        self.text.clear();
        let mut pen = BLANK.ascii_look()?;
        loop {
            let length = cells.iter().take_while(|cell| cell.has_look(pen)).count();
            let (run, rest) = cells.split_at(length);
            self.text.extend(run.iter().map(Cell::first_byte));
            let Some(next) = rest.first() else {
                return Some(());
            };
            (pen, cells) = (next.ascii_look()?, rest);
            self.spell_style(pen, next);
        }
    }

    fn spell_style(&mut self, look: Look, cell: &Cell) {
        if let Some((_, spelled)) = self.styles.iter().find(|(known, _)| *known == look) {
            return self.text.extend_from_slice(spelled);
        }
        let start = self.text.len();
        Writer::new(NATIVE, Head::default(), &mut self.text).spell_style(cell.style());
        self.styles.truncate(MAX_STYLES - 1);
        self.styles.insert(0, (look, self.text[start..].into()));
    }

    fn pack_any(&mut self, cells: &[Cell]) {
        self.text.clear();
        let mut writer = Writer::new(NATIVE, Head::default(), &mut self.text);
        for cell in cells.iter().filter(|cell| cell.width() > 0) {
            if writer.out.len() > MAX_PACKED {
                break;
            }
            writer.take_pen_of(cell);
            match cell.is_ascii() {
                true => writer.out.push(cell.first_byte()),
                false => writer.native_cell(cell),
            }
        }
    }
}

/// The cells that count. At the end of a row, spaces do only if the line goes on.
pub(super) fn text_of(row: &Row) -> &[Cell] {
    match row.is_wrapped() {
        true => row.cells(),
        false => &row.cells()[..row.end().into()],
    }
}
