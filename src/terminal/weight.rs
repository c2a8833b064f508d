//! How much memory a screen can keep alive.

use super::{Cell, Screen};

impl Screen {
    /// Roughly the bytes that this screen would hold if it shared nothing with any other.
    pub fn weight(&self) -> usize {
        let (mut weight, mut last_link) = (0, None);
        for cell in self.rows.iter().flat_map(|row| row.cells()) {
            weight += size_of::<Cell>() + cell.bytes().len();
            if let Some(link) = cell.link().filter(|&link| last_link != Some(link)) {
                weight += link.id().len() + link.uri().len();
                last_link = Some(link);
            }
        }
        let clipboard = self.properties.clipboard.as_ref();
        weight + clipboard.map_or(0, |copy| copy.base64().len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::terminal::{Dialect, Size};

    #[test]
    fn cells_links_and_the_clipboard_all_count() {
        let weight = |output: &str| {
            let mut screen = Screen::new(Size::new(80, 24));
            screen.apply(output.as_bytes(), Dialect::Native);
            screen.weight()
        };
        let (text, cells) = ("x".repeat(1000), 1000 * (size_of::<Cell>() + 1));
        assert_eq!(weight(&text), cells);
        assert_eq!(weight(&format!("\x1b]8;;{text}\x07{text}")), cells + 1000);
        assert_eq!(weight(&format!("\x1b]52;c;{text}\x07")), 1000);
    }
}
