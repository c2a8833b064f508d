//! How much memory a screen can keep alive.

use super::{Cell, Screen};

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
    use crate::terminal::{Dialect, Size};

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
