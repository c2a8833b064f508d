//! Encodes a row as text for the history. Every row that scrolls off passes through here, so this
//! is a hot path.

use super::{CursorState, NATIVE, Writer};
use crate::terminal::Cell;
use crate::terminal::cell::{AsciiStyle, BLANK};
use crate::terminal::row::Row;

/// A packed row is truncated at about this size. Only a long hyperlink in every cell reaches it.
const MAX_PACKED_BYTES: usize = 128 << 10;

/// How many encoded SGR sequences are cached. Output tends to use few styles.
const SGR_CACHE_ENTRIES: usize = 16;

#[derive(Debug, Default)]
pub(in crate::terminal) struct Packer {
    text: Vec<u8>,
    sgr_cache: Vec<(AsciiStyle, Vec<u8>)>,
}

impl Packer {
    /// The native-dialect sequences that draw `row` on a blank row.
    pub fn pack(&mut self, row: &Row) -> &[u8] {
        if self.pack_ascii(text_cells(row)).is_none() {
            self.pack_any(text_cells(row));
        }
        &self.text
    }

    /// The fast path. Returns `None` at the first cell that is not ASCII or has extra fields.
    fn pack_ascii(&mut self, mut cells: &[Cell]) -> Option<()> {
        self.text.clear();
        let mut pen = BLANK.ascii_style()?;
        loop {
            let length = cells
                .iter()
                .take_while(|cell| cell.has_ascii_style(pen))
                .count();
            let (run, rest) = cells.split_at(length);
            self.text.extend(run.iter().map(Cell::first_byte));
            let Some(next) = rest.first() else {
                return Some(());
            };
            (pen, cells) = (next.ascii_style()?, rest);
            self.write_cached_sgr(pen, next);
        }
    }

    fn write_cached_sgr(&mut self, key: AsciiStyle, cell: &Cell) {
        if let Some((_, sgr)) = self.sgr_cache.iter().find(|(known, _)| *known == key) {
            return self.text.extend_from_slice(sgr);
        }
        let start = self.text.len();
        Writer::new(NATIVE, CursorState::default(), &mut self.text).write_sgr(cell.style());
        self.sgr_cache.truncate(SGR_CACHE_ENTRIES - 1);
        self.sgr_cache.insert(0, (key, self.text[start..].into()));
    }

    fn pack_any(&mut self, cells: &[Cell]) {
        self.text.clear();
        let mut writer = Writer::new(NATIVE, CursorState::default(), &mut self.text);
        for cell in cells.iter().filter(|cell| cell.width() > 0) {
            if writer.out.len() > MAX_PACKED_BYTES {
                break;
            }
            writer.select_pen_of(cell);
            match cell.is_ascii() {
                true => writer.out.push(cell.first_byte()),
                false => writer.write_native_cell(cell),
            }
        }
    }
}

/// The cells of `row` that are part of its text. Trailing blanks count only if the row is wrapped.
pub(super) fn text_cells(row: &Row) -> &[Cell] {
    match row.is_wrapped() {
        true => row.cells(),
        false => &row.cells()[..row.end().into()],
    }
}
