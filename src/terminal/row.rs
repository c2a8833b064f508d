//! One row of cells, shared between snapshots until it is written to.

use std::iter;
use std::ops::Range;

// `triomphe::Arc` has no weak count, so checking that a row is unshared is a plain load, not an
// atomic write.
use triomphe::Arc;

use super::Style;
use super::cell::{BLANK, Cell};
use super::memory::ALLOCATION_OVERHEAD_BYTES;

/// A copy-on-write row of any width. A blank row allocates nothing.
///
/// Every wide cell is followed by its right half. An edit that would separate them erases both.
#[derive(Clone, Debug, Default)]
pub(super) struct Row(Option<Arc<RowData>>);

#[derive(Clone, Debug, Default)]
struct RowData {
    /// All cells past these are blank.
    cells: Vec<Cell>,
    wrapped: bool,
}

impl Row {
    /// The stored cells, from the left edge. All cells beyond them are blank.
    pub fn cells(&self) -> &[Cell] {
        self.0.as_ref().map_or(&[], |data| &data.cells)
    }

    pub fn cell(&self, column: u16) -> &Cell {
        self.cells().get(usize::from(column)).unwrap_or(&BLANK)
    }

    /// The column after the last cell that is not blank.
    pub fn end(&self) -> u16 {
        let last = self.cells().iter().rposition(|cell| *cell != BLANK);
        last.map_or(0, |last| last as u16 + 1)
    }

    /// Whether the text wrapped at the right edge and continues in the next row.
    pub fn is_wrapped(&self) -> bool {
        self.0.as_ref().is_some_and(|data| data.wrapped)
    }

    pub fn set_wrapped(&mut self, wrapped: bool) {
        if self.is_wrapped() != wrapped {
            self.edit().wrapped = wrapped;
        }
    }

    /// The bytes that the row would take if it were not shared, without its cells' extra fields.
    pub fn memory_size(&self) -> usize {
        let overhead = size_of::<(usize, RowData)>() + 2 * ALLOCATION_OVERHEAD_BYTES;
        let allocated = |data: &Arc<RowData>| overhead + data.cells.capacity() * size_of::<Cell>();
        size_of::<Row>() + self.0.as_ref().map_or(0, allocated)
    }

    /// Overwrites the cells from `column` on. `columns` is the screen's width, which they must fit.
    #[inline]
    pub fn write(
        &mut self,
        column: u16,
        mut new: impl ExactSizeIterator<Item = Cell>,
        columns: u16,
    ) {
        let data = self.edit();
        let (start, end) = (usize::from(column), usize::from(column) + new.len());
        data.reserve(end, columns);
        if start < data.cells.len() {
            data.erase_wide_cell_across(start);
            data.erase_wide_cell_across(end);
            let overwritten = data.cells[start..].iter_mut().zip(&mut new);
            overwritten.for_each(|(cell, new)| *cell = new);
        } else if start > data.cells.len() {
            data.cells.resize(start, Cell::default());
        }
        data.cells.extend(new);
    }

    /// Writes a narrow or wide cell.
    pub fn put(&mut self, column: u16, cell: Cell, columns: u16) {
        match cell.width() {
            2 => {
                let right = cell.right_half();
                self.write(column, [cell, right].into_iter(), columns);
            }
            _ => self.write(column, iter::once(cell), columns),
        }
    }

    /// Fills `span` with copies of a narrow cell. If `span` reaches the right edge, the row is no
    /// longer wrapped.
    pub fn fill(&mut self, span: Range<u16>, with: &Cell, columns: u16) {
        if span.end == columns {
            self.truncate(span.start);
        }
        if *with != BLANK || with.is_protected() || usize::from(span.start) < self.cells().len() {
            self.write(span.start, span.map(|_| with.clone()), columns);
        }
    }

    /// Blanks the cells from `column` on, and clears the wrapped flag.
    pub fn truncate(&mut self, column: u16) {
        let column = usize::from(column);
        if column == 0 {
            // Reuse the buffer if it is unshared, so that scrolling does not allocate.
            match self.0.as_mut().and_then(Arc::get_mut) {
                Some(data) => data.truncate(0),
                None => self.0 = None,
            }
        } else if column < self.cells().len() || self.is_wrapped() {
            self.edit().truncate(column);
        }
    }

    /// Stores `length` cells, or as many more as it takes to keep those that are not blank. Equal
    /// rows may store different numbers, which matters once they wrap: the stored blanks are then
    /// part of the line's text.
    pub fn set_stored_length(&mut self, length: u16) {
        let length = usize::from(length.max(self.end()));
        if length != self.cells().len() {
            let cells = &mut self.edit().cells;
            cells.reserve_exact(length.saturating_sub(cells.len()));
            cells.resize(length, Cell::default());
        }
    }

    /// Copies `span` of `source` to `column`. A wide cell that is only half inside `span` is copied
    /// as a blank.
    pub fn copy(&mut self, column: u16, source: &Row, span: Range<u16>, columns: u16) {
        let cells = span.clone().map(|from| match source.cell(from) {
            cell if cell.width() == 0 && from == span.start => cell.to_erased(),
            cell if from + cell.width() > span.end => cell.to_erased(),
            cell => cell.clone(),
        });
        if !span.is_empty() {
            self.write(column, cells, columns);
        }
    }

    /// Changes the style of each cell that starts in `span`. `change` must keep the background,
    /// which a wide cell shares with its right half.
    pub fn restyle(&mut self, span: Range<u16>, change: impl Fn(Style) -> Style, columns: u16) {
        let (data, end) = (self.edit(), usize::from(span.end));
        data.reserve(end, columns);
        data.cells
            .resize(end.max(data.cells.len()), Cell::default());
        let cells = data.cells[span.start.into()..end].iter_mut();
        for cell in cells.filter(|cell| cell.width() > 0) {
            cell.set_style(change(cell.style()));
        }
    }

    /// Whether the character that covers `column` is protected from erasure.
    pub fn is_protected(&self, column: u16) -> bool {
        let is_right_half = self.cell(column).width() == 0;
        self.cell(column - u16::from(is_right_half)).is_protected()
    }

    /// Protects the cell at `column` from erasure, if it is stored.
    pub fn protect(&mut self, column: u16) {
        if let Some(cell) = self.edit().cells.get_mut(usize::from(column)) {
            cell.set_protected(true);
        }
    }

    #[inline]
    fn edit(&mut self) -> &mut RowData {
        Arc::make_mut(self.0.get_or_insert_default())
    }
}

impl PartialEq for Row {
    fn eq(&self, other: &Row) -> bool {
        if self.0.as_ref().map(Arc::as_ptr) == other.0.as_ref().map(Arc::as_ptr) {
            return true;
        }
        let (ours, theirs) = (self.cells(), other.cells());
        let common = ours.len().min(theirs.len());
        let mut rest = ours[common..].iter().chain(&theirs[common..]);
        self.is_wrapped() == other.is_wrapped()
            && rest.all(|cell| *cell == BLANK)
            && ours[..common] == theirs[..common]
    }
}

impl RowData {
    /// Grows by doubling, but never past the screen's width.
    fn reserve(&mut self, length: usize, columns: u16) {
        if length > self.cells.capacity() {
            let capacity = length.next_power_of_two().min(columns.into()).max(length);
            self.cells.reserve_exact(capacity - self.cells.len());
        }
    }

    fn truncate(&mut self, column: usize) {
        self.erase_wide_cell_across(column);
        self.cells.truncate(column);
        self.wrapped = false;
    }

    /// Erases the wide cell, if any, whose right half is at `column`.
    fn erase_wide_cell_across(&mut self, column: usize) {
        if self.cells.get(column).is_some_and(|cell| cell.width() == 0) {
            let erased = self.cells[column].to_erased();
            self.cells[column - 1..=column].fill(erased);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(row: &Row) -> String {
        row.cells().iter().map(Cell::text).collect()
    }

    #[test]
    fn overwriting_half_of_a_wide_cell_erases_the_other() {
        let mut row = Row::default();
        row.put(0, BLANK.with_char('漢', 2), 8);
        row.put(2, BLANK.with_char('字', 2), 8);
        row.put(1, BLANK.with_char('中', 2), 8);
        assert_eq!(text(&row), " 中 ");
    }

    #[test]
    fn a_copy_keeps_its_cells() {
        let mut row = Row::default();
        row.put(0, BLANK.with_ascii(b'a'), 8);
        let copy = row.clone();
        row.put(0, Cell::default(), 8);
        assert_eq!(text(&copy), "a");
        assert_eq!(row, Row::default());
    }

    #[test]
    fn clearing_keeps_a_buffer_no_wider_than_the_screen() {
        let mut row = Row::default();
        (0..80).for_each(|column| row.put(column, BLANK.with_ascii(b'a'), 80));
        row.truncate(0);
        assert_eq!(row.edit().cells.capacity(), 80);
    }
}
