//! How much memory a screen can keep alive.

use super::{Cell, Screen};

/// The most that the allocator adds to a small allocation, for its header and alignment.
pub(super) const ALLOCATION_OVERHEAD_BYTES: usize = 24;

impl Screen {
    /// Roughly the bytes that this screen would hold if it shared nothing with any other.
    pub fn memory_size(&self) -> usize {
        let (mut size, mut last_link) = (0, None);
        for cell in self.rows.iter().flat_map(|row| row.cells()) {
            size += size_of::<Cell>() + cell.bytes().len();
            if let Some(link) = cell.link().filter(|&link| last_link != Some(link)) {
                size += link.id().len() + link.uri().len();
                last_link = Some(link);
            }
        }
        let clipboard = self.properties.clipboard.as_ref();
        size + clipboard.map_or(0, |clipboard| clipboard.base64().len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::terminal::{Dialect, Emulator, Size};

    #[test]
    fn an_emulators_estimate_covers_whatever_output_can_fill() {
        let (text, cell) = ("x".repeat(80 * 24), size_of::<Cell>());
        let link = format!("\x1b]8;;{text}\x07x");
        let cluster = format!("x{}", "\u{301}".repeat(30));
        for (output, held) in [
            (text.clone(), 80 * 24 * cell),
            (format!("{text}\x1b[?1049h\x1b[H{text}"), 2 * 80 * 24 * cell),
            (text.repeat(100), 100 * text.len()),
            (link.repeat(1000), 1000 * text.len()),
            (cluster.repeat(1900), 1900 * (cell + cluster.len())),
            (
                format!("\x1b]52;c;{}\x07", text.repeat(99)),
                99 * text.len(),
            ),
            (format!("\x1b]52;c;{}", text.repeat(99)), 99 * text.len()),
        ] {
            let mut emulator = Emulator::new(Size::new(80, 24));
            emulator.keep_history(Some(10_000));
            emulator.write(output.as_bytes());
            let estimate = emulator.memory_size();
            assert!((held..4 * held).contains(&estimate), "{estimate}, {held}");
        }
    }

    #[test]
    fn cells_links_and_the_clipboard_all_count() {
        let size = |output: &str| {
            let mut screen = Screen::new(Size::new(80, 24));
            screen.apply(output.as_bytes(), Dialect::Native);
            screen.memory_size()
        };
        let (text, cells) = ("x".repeat(1000), 1000 * (size_of::<Cell>() + 1));
        assert_eq!(size(&text), cells);
        assert_eq!(size(&format!("\x1b]8;;{text}\x07{text}")), cells + 1000);
        assert_eq!(size(&format!("\x1b]52;c;{text}\x07")), 1000);
    }
}
