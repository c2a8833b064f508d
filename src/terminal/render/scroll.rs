//! Finds rows that have moved, so that they can be scrolled instead of repainted.

use std::ops::Range;

use super::writer::{CursorPosition, Writer};
use crate::terminal::Position;
use crate::terminal::row::Row;

/// How many changed rows are searched for in the old screen. The limit keeps the search linear in
/// the number of rows.
const MAX_SEARCHED_ROWS: usize = 6;
/// Roughly the bytes that it takes to scroll.
const SCROLL_COST_BYTES: usize = 12;

/// A scroll: the rows of `region` move by `distance`, and blank rows fill the vacated space.
#[derive(Debug, PartialEq)]
pub(super) struct Scroll {
    region: Range<usize>,
    /// In rows. Positive is up.
    distance: isize,
}

impl Scroll {
    /// The scroll that saves the most painting, if any is worth it.
    pub fn find(old: &[Row], new: &[Row]) -> Option<Scroll> {
        // A scroll changes at least two rows, so the echo of a key returns here.
        let changed = |&row: &usize| old[row] != new[row];
        let mut rows = 0..new.len();
        let span = rows.find(changed)?..rows.rfind(changed)? + 1;
        let filled = span.clone().filter(|&row| new[row].end() > 0);
        let candidates: Vec<usize> = filled.filter(changed).collect();
        let stride = candidates.len().div_ceil(MAX_SEARCHED_ROWS).max(1);

        let (mut best, mut best_saving) = (None::<Scroll>, SCROLL_COST_BYTES);
        for row in candidates.into_iter().step_by(stride) {
            let fits = |&source: &usize| old[source] == new[row];
            if best
                .as_ref()
                .and_then(|best| best.source(row))
                .filter(fits)
                .is_some()
            {
                continue;
            }
            let sources = span.clone().filter(fits);
            let Some(source) = sources.min_by_key(|source| source.abs_diff(row)) else {
                continue;
            };
            let scroll = Scroll::around(row, source, old, new);
            let saving = scroll.saving(old, new);
            if saving > best_saving {
                (best, best_saving) = (Some(scroll), saving);
            }
        }
        best
    }

    /// The scroll that moves `source` to `row`. Its region extends over neighbouring rows until it
    /// meets one that is already correct and that scrolling would spoil.
    fn around(row: usize, source: usize, old: &[Row], new: &[Row]) -> Scroll {
        let distance = source as isize - row as isize;
        let matching_source = |row: usize| {
            let source = row.checked_add_signed(distance)?;
            (*old.get(source)? == new[row]).then_some(source)
        };
        let can_scroll = |&row: &usize| matching_source(row).is_some() || old[row] != new[row];
        let start = row - (0..row).rev().take_while(can_scroll).count();
        let end = row + (row..new.len()).take_while(can_scroll).count();
        let sources = (start..end).filter_map(matching_source);
        let region = sources.fold(start..end, |region, source| {
            region.start.min(source)..region.end.max(source + 1)
        });
        Scroll { region, distance }
    }

    /// Roughly how many fewer cells need painting after this scroll.
    fn saving(&self, old: &[Row], new: &[Row]) -> usize {
        let (mut before, mut after) = (0, 0);
        for row in self.region.clone() {
            let moved = self.source(row).map(|source| &old[source]);
            let cells = new[row].cells().len() + 2;
            before += if old[row] == new[row] { 0 } else { cells };
            after += if moved == Some(&new[row]) { 0 } else { cells };
        }
        before.saturating_sub(after)
    }

    /// The old row that this scroll moves to `row`, or `None` if `row` becomes blank.
    pub fn source(&self, row: usize) -> Option<usize> {
        if !self.region.contains(&row) {
            return Some(row);
        }
        row.checked_add_signed(self.distance)
            .filter(|source| self.region.contains(source))
    }

    /// Writes the scroll with LF or RI, which every terminal supports. `rows` is the screen's
    /// height.
    pub fn write(&self, writer: &mut Writer, rows: usize) {
        let Range { start, end } = self.region;
        let partial = self.region != (0..rows);
        writer.reset_pen();
        if partial {
            write!(writer, "\x1b[{};{end}r", start + 1);
            writer.cursor.position = CursorPosition::Unknown;
        }
        let (edge, step) = if self.distance > 0 {
            (end - 1, "\n")
        } else {
            (start, "\x1bM")
        };
        writer.move_to(Position {
            row: edge as u16,
            column: 0,
        });
        (0..self.distance.abs()).for_each(|_| writer.bytes(step.as_bytes()));
        if partial {
            writer.bytes(b"\x1b[r");
            writer.cursor.position = CursorPosition::Unknown;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::terminal::cell::BLANK;

    /// A screen with a row full of each letter.
    fn rows(letters: &str) -> Vec<Row> {
        let row = |letter| {
            let mut row = Row::default();
            row.fill(0..20, &BLANK.with_ascii(letter), 20);
            row
        };
        letters.bytes().map(row).collect()
    }

    fn find(old: &str, new: &str) -> Option<(Range<usize>, isize)> {
        Scroll::find(&rows(old), &rows(new)).map(|scroll| (scroll.region, scroll.distance))
    }

    #[test]
    fn finds_whole_and_partial_scrolls_both_ways() {
        assert_eq!(find("abcdef", "cdeXgh"), Some((0..6, 2)));
        assert_eq!(find("TabcdS", "TbcdeS"), Some((1..5, 1)));
        assert_eq!(find("TabcdS", "TzabcS"), Some((1..5, -1)));
        assert_eq!(find("abcdef", "fghijk"), Some((0..6, 5)));
    }

    #[test]
    fn finds_no_scroll_unless_it_saves_painting() {
        assert_eq!(find("abcdef", "abcdeX"), None);
        assert_eq!(find("abcdef", "uvwxyz"), None);
        assert_eq!(find("abcdef", "fbcdeX"), None);
    }
}
