//! Screen sizes and positions, in cells.

/// The size of a screen: at least one cell, and at most [`Size::MAX`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size {
    columns: u16,
    rows: u16,
}

impl Size {
    /// The largest screen.
    pub const MAX: Size = Size {
        columns: 2000,
        rows: 500,
    };

    /// The allowed size nearest to the one given.
    pub fn new(columns: u16, rows: u16) -> Size {
        Size {
            columns: columns.clamp(1, Size::MAX.columns),
            rows: rows.clamp(1, Size::MAX.rows),
        }
    }

    /// The width.
    pub const fn columns(self) -> u16 {
        self.columns
    }

    /// The height.
    pub const fn rows(self) -> u16 {
        self.rows
    }

    /// The number of cells.
    pub const fn cells(self) -> usize {
        self.columns as usize * self.rows as usize
    }

    /// Whether a screen of this size has a cell at `position`.
    pub fn contains(self, position: Position) -> bool {
        position.row < self.rows && position.column < self.columns
    }

    pub(super) fn clamp(self, position: Position) -> Position {
        Position {
            row: position.row.min(self.rows - 1),
            column: position.column.min(self.columns - 1),
        }
    }
}

/// The position of a cell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    /// From 0 at the top.
    pub row: u16,
    /// From 0 at the left.
    pub column: u16,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_clamped() {
        assert_eq!(Size::new(0, 0), Size::new(1, 1));
        assert_eq!(Size::new(u16::MAX, u16::MAX), Size::MAX);
    }
}
