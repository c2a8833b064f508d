//! Protected cells, which some erasing controls leave alone.
//!
//! Protection is not displayed, so no screen diff carries it, and a snapshot stores it apart.

use std::ops::Range;

use prost::Enumeration;

use super::Interpreter;
use crate::terminal::row::Row;

/// Which standard's control was last used to protect text. As in xterm, that decides for all
/// protected cells which controls spare them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
pub(super) enum Protection {
    /// Neither, since the last reset: nothing is spared.
    Off = 0,
    /// DECSCA: spared by DECSED, DECSEL and DECSERA.
    Dec = 1,
    /// SPA: spared by DECSED, DECSEL, ED, EL and ECH.
    Iso = 2,
}

/// The two families of controls that erase in the display or in a line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum EraseKind {
    /// ED, EL and ECH.
    Ordinary,
    /// DECSED and DECSEL.
    Selective,
}

impl Interpreter {
    /// DECSCA: select character protection attribute.
    pub(super) fn select_protection(&mut self, attribute: u16) {
        self.protection = Protection::Dec;
        if attribute <= 2 {
            self.pen.cell.set_protected(attribute == 1);
        }
    }

    /// SPA: start of protected area.
    pub(super) fn start_protected_area(&mut self) {
        self.protection = Protection::Iso;
        self.pen.cell.set_protected(true);
    }

    /// Erases the cells in `span` of each of `rows` that are not protected from `kind`.
    pub(super) fn erase_unprotected(
        &mut self,
        rows: Range<u16>,
        span: Range<u16>,
        kind: EraseKind,
    ) {
        if let (Protection::Off, _) | (Protection::Dec, EraseKind::Ordinary) =
            (self.protection, kind)
        {
            return self.erase(rows, span);
        }
        let (erased, columns) = (self.pen.cell.to_erased(), self.columns());
        self.count_touched_rows(rows.len() as u16);
        for row in rows {
            let row = self.screen.row_mut(row);
            let mut start = span.start;
            while start < span.end {
                let protected = (start..span.end).find(|&column| row.is_protected(column));
                let end = protected.unwrap_or(span.end);
                if start < end {
                    row.fill(start..end, &erased, columns);
                }
                start = end + 1;
            }
        }
    }

    /// One bit for each cell of the shown screen and then of the hidden one, set if the cell is
    /// protected. It ends with the last byte that is not zero.
    pub(super) fn protection_bitmap(&self) -> Vec<u8> {
        let mut bitmap = Vec::new();
        let row_starts = (0..).step_by(self.columns().into());
        for (cells, row_start) in self.all_rows().map(Row::cells).zip(row_starts) {
            let indexed = (row_start..).zip(cells);
            for (index, _) in indexed.filter(|(_, cell)| cell.is_protected()) {
                bitmap.resize(index / 8 + 1, 0);
                bitmap[index / 8] |= 1 << (index % 8);
            }
        }
        bitmap
    }

    /// Protects the cells that a [`protection_bitmap`](Self::protection_bitmap) names.
    pub(super) fn restore_protection(&mut self, bitmap: &[u8]) {
        let columns = self.columns();
        let mut bits = (bitmap.iter()).flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1 != 0));
        for row in self.screen.rows.iter_mut().chain(&mut self.inactive.rows) {
            for (column, _) in (0..columns).zip(&mut bits).filter(|&(_, bit)| bit) {
                row.protect(column);
            }
        }
    }
}
