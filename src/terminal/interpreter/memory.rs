//! Estimates an interpreter's memory without visiting its cells.

use super::Interpreter;
use crate::terminal::Backlog;
use crate::terminal::cell::MAX_CELL_EXTRA_BYTES;
use crate::terminal::row::Row;

impl Interpreter {
    /// An upper estimate of the bytes that the interpreter has allocated.
    pub fn memory_size(&self) -> usize {
        let cells: usize = self.all_rows().map(|row| row.cells().len()).sum();
        let titles = self.title_stack.iter();
        let titles = titles.map(|(icon_name, title)| icon_name.memory_size() + title.memory_size());
        self.all_rows().map(Row::memory_size).sum::<usize>()
            + self.cell_extras.min(cells) * MAX_CELL_EXTRA_BYTES
            + self.links.memory_size()
            + self.backlog.as_ref().map_or(0, Backlog::memory_size)
            + self.screen.properties.memory_size()
            + titles.sum::<usize>()
            + self.replies.memory_size()
    }

    /// Call this after replacing a screen with one that this interpreter did not draw.
    pub fn recount_cell_extras(&mut self) {
        let cells = self.all_rows().flat_map(Row::cells);
        self.cell_extras = cells.filter(|cell| cell.has_extra()).count();
        self.count_pen_extra();
    }

    /// Call this after changing the pen. The cells that it then prints share its extra fields.
    #[inline]
    pub(super) fn count_pen_extra(&mut self) {
        self.cell_extras += usize::from(self.pen.cell.has_extra());
    }

    pub(super) fn all_rows(&self) -> impl Iterator<Item = &Row> {
        self.screen.rows.iter().chain(&self.inactive.rows)
    }
}
