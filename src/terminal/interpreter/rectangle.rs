//! The VT420's rectangular area operations. They ignore the margins, except in origin mode, and
//! leave the cursor alone.

use std::ops::Range;

use super::Interpreter;
use super::protection::Protection;
use crate::terminal::{Attributes, Cell, Style, Underline, char_width};

/// The top, left, bottom and right of a rectangle, as a control sequence gives them: inclusive,
/// counted from 1, and with 0 for the default.
pub(super) type Edges = [u16; 4];

/// Part of the screen, of at least one cell.
struct Rectangle {
    rows: Range<u16>,
    columns: Range<u16>,
}

impl Interpreter {
    /// DECCRA: copy rectangular area. What would land beyond the edge is left out.
    pub(super) fn copy_rectangle(&mut self, source: Edges, top: u16, left: u16) {
        let Some((from, to)) = self
            .rectangle(source)
            .zip(self.rectangle([top, left, 0, 0]))
        else {
            return;
        };
        let width = from.columns.len().min(to.columns.len()) as u16;
        let span = from.columns.start..from.columns.start + width;
        // The two may overlap, so take all source rows before writing any.
        let sources = Vec::from_iter(from.rows.map(|row| self.screen.row(row).clone()));
        let columns = self.columns();
        for (row, source) in to.rows.zip(sources) {
            let row = self.screen.row_mut(row);
            row.copy(to.columns.start, &source, span.clone(), columns);
            self.count_touched_rows(1);
        }
    }

    /// DECFRA: fill rectangular area, in the current style, with a character of one column. In
    /// xterm, DECERA (erase rectangular area) is this with a space.
    pub(super) fn fill_rectangle(&mut self, code_point: u16, edges: Edges) {
        let narrow = char::from_u32(code_point.into()).filter(|&c| char_width(c) == Some(1));
        let Some((c, area)) = narrow.zip(self.rectangle(edges)) else {
            return;
        };
        let (mut cell, columns) = (self.pen.cell.with_char(c, 1), self.columns());
        cell.set_link(None);
        self.cell_extras += usize::from(cell.has_extra());
        for row in area.rows {
            let row = self.screen.row_mut(row);
            row.fill(area.columns.clone(), &cell, columns);
            self.count_touched_rows(1);
        }
    }

    /// DECSERA: selective erase rectangular area. The cells keep their styles.
    pub(super) fn selective_erase_rectangle(&mut self, edges: Edges) {
        let Some(area) = self.rectangle(edges) else {
            return;
        };
        let (spares_protected, columns) = (self.protection == Protection::Dec, self.columns());
        for row in area.rows {
            let row = self.screen.row_mut(row);
            for column in area.columns.clone() {
                let cell = row.cell(column);
                if cell.bytes() == b" " || spares_protected && row.is_protected(column) {
                    continue;
                }
                let mut space = Cell::default();
                space.set_style(cell.style());
                space.set_protected(cell.is_protected());
                let spaces = std::iter::repeat_n(space, cell.width().max(1).into());
                self.cell_extras += usize::from(cell.has_extra());
                row.write(column, spaces, columns);
            }
            self.count_touched_rows(1);
        }
    }

    /// DECCARA: change attributes in rectangular area.
    pub(super) fn change_attributes(&mut self, edges: Edges, codes: impl Iterator<Item = u16>) {
        let mut change = AttributeChange::default();
        for code in codes {
            match code {
                0 => [1, 4, 5, 7]
                    .into_iter()
                    .for_each(|code| change.set(code, false)),
                22 => change.set(1, false),
                24 | 25 | 27 | 28 => change.set(code - 20, false),
                _ => change.set(code, true),
            }
        }
        self.restyle(edges, change);
    }

    /// DECRARA: reverse attributes in rectangular area.
    pub(super) fn reverse_attributes(&mut self, edges: Edges, codes: impl Iterator<Item = u16>) {
        let mut change = AttributeChange::default();
        codes.for_each(|code| change.reverse(code));
        self.restyle(edges, change);
    }

    /// Changes the rectangle or, by default, all text from its first corner to its last (DECSACE).
    fn restyle(&mut self, edges: Edges, change: AttributeChange) {
        let Some(area) = self.rectangle(edges) else {
            return;
        };
        let (line, columns) = (self.addressable_area().columns, self.columns());
        for row in area.rows.clone() {
            let mut span = area.columns.clone();
            if !self.modes.rectangular_extent && row != area.rows.start {
                span.start = line.start;
            }
            if !self.modes.rectangular_extent && row + 1 != area.rows.end {
                span.end = line.end;
            }
            let row = self.screen.row_mut(row);
            row.restyle(span, |style| change.apply(style), columns);
            self.count_touched_rows(1);
        }
    }

    /// The cells within `edges`, clipped to the addressable area.
    fn rectangle(&self, [top, left, bottom, right]: Edges) -> Option<Rectangle> {
        let Rectangle { rows, columns } = self.addressable_area();
        Some(Rectangle {
            rows: clip(top, bottom, rows)?,
            columns: clip(left, right, columns)?,
        })
    }

    /// The screen, or in origin mode the part within the margins.
    fn addressable_area(&self) -> Rectangle {
        let (rows, columns) = match self.modes.origin {
            true => (self.margins.rows.clone(), self.margins.columns.clone()),
            false => (0..self.rows(), 0..self.columns()),
        };
        Rectangle { rows, columns }
    }
}

/// The part of `bounds` from its `first` to its `last` element, or `None` if that is empty.
fn clip(first: u16, last: u16, bounds: Range<u16>) -> Option<Range<u16>> {
    let start = bounds.start.saturating_add(first.saturating_sub(1));
    let end = match last {
        0 => bounds.end,
        _ => bounds.start.saturating_add(last).min(bounds.end),
    };
    (start < end).then_some(start..end)
}

/// The net effect of the codes in a DECCARA or DECRARA, so that the work for each cell does not
/// grow with their number. Clearing comes before reversing, so the two together set an attribute.
#[derive(Clone, Copy, Default)]
struct AttributeChange {
    cleared: Attributes,
    reversed: Attributes,
    clears_underline: bool,
    reverses_underline: bool,
}

impl AttributeChange {
    /// Turns on or off what SGR `code` turns on.
    fn set(&mut self, code: u16, on: bool) {
        if code == 4 {
            (self.clears_underline, self.reverses_underline) = (true, on);
        }
        self.cleared.insert(changeable_attribute(code));
        self.reversed.set(changeable_attribute(code), on);
    }

    /// Reverses what SGR `code` turns on.
    fn reverse(&mut self, code: u16) {
        self.reverses_underline ^= code == 4;
        self.reversed.toggle(changeable_attribute(code));
    }

    fn apply(self, mut style: Style) -> Style {
        style.attributes = (style.attributes - self.cleared) ^ self.reversed;
        if self.clears_underline {
            style.underline = Underline::None;
        }
        if self.reverses_underline {
            style.underline = match style.underline {
                Underline::None => Underline::Single,
                _ => Underline::None,
            };
        }
        style
    }
}

/// The attribute that SGR `code` turns on, if xterm can change it in a rectangle.
fn changeable_attribute(code: u16) -> Attributes {
    match code {
        1 => Attributes::BOLD,
        5 => Attributes::BLINK,
        7 => Attributes::INVERSE,
        8 => Attributes::HIDDEN,
        _ => Attributes::empty(),
    }
}
