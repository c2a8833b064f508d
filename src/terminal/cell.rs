//! One cell of a screen.

use std::sync::Arc;

use super::{Attributes, Color, Link, Style, Underline, char_width, unicode};

/// The longest cluster, in bytes. The longest emoji takes 35.
const MAX_CLUSTER: usize = 64;

/// A cluster of code points with its style. It never holds a control character.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cell {
    /// The first code point in UTF-8, padded with zeros.
    base: [u8; 4],
    width: u8,
    foreground: Color,
    background: Color,
    attributes: Attributes,
    underline: Underline,
    rare: Option<Arc<Rare>>,
}

/// What few cells have, kept aside so that the others stay small. Never all default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Rare {
    /// The whole text, if it is more than one code point.
    cluster: String,
    underline_color: Color,
    link: Option<Arc<Link>>,
}

pub(super) static BLANK: Cell = Cell::erased(Color::Default);

impl Cell {
    /// A cell that shows `cluster`, less any control characters. With nothing to show, a space.
    pub fn new(cluster: &str, style: Style) -> Cell {
        let mut chars = cluster.chars().filter(|c| !c.is_control()).peekable();
        let base = chars.next_if(|&c| char_width(c) != Some(0)).unwrap_or(' ');
        let mut cell = BLANK.with_char(base, 1);
        chars.for_each(|c| cell.push(c));
        if unicode::is_wide(cell.text()) {
            cell.widen();
        }
        cell.set_style(style);
        cell
    }

    /// The cluster: a space in a blank cell, and nothing in the right half of a wide one.
    pub fn text(&self) -> &str {
        std::str::from_utf8(self.bytes()).unwrap_or_default()
    }

    /// The columns taken: 1 or 2, and 0 for the right half of a wide cell.
    pub fn width(&self) -> u16 {
        self.width.into()
    }

    /// How the cell looks.
    pub fn style(&self) -> Style {
        Style {
            foreground: self.foreground,
            background: self.background,
            attributes: self.attributes,
            underline: self.underline,
            underline_color: self
                .rare
                .as_ref()
                .map_or(Color::Default, |rare| rare.underline_color),
        }
    }

    /// Changes how the cell looks.
    pub fn set_style(&mut self, style: Style) {
        if style.underline_color != self.style().underline_color {
            self.edit_rare(|rare| rare.underline_color = style.underline_color);
        }
        self.foreground = style.foreground;
        self.background = style.background;
        self.attributes = style.attributes;
        self.underline = style.underline;
    }

    /// The hyperlink that the cell is part of.
    pub fn link(&self) -> Option<&Arc<Link>> {
        self.rare.as_ref()?.link.as_ref()
    }

    /// What erasing leaves behind.
    pub(super) const fn erased(background: Color) -> Cell {
        Cell {
            base: [b' ', 0, 0, 0],
            width: 1,
            foreground: Color::Default,
            background,
            attributes: Attributes::NONE,
            underline: Underline::None,
            rare: None,
        }
    }

    /// What erasing with this cell as the pen leaves behind.
    pub(super) fn to_erased(&self) -> Cell {
        Cell::erased(self.background)
    }

    pub(super) fn is_erased(&self) -> bool {
        *self == self.to_erased()
    }

    /// The cell that stands to the right of this wide one.
    pub(super) fn right_half(&self) -> Cell {
        Cell {
            base: [0; 4],
            width: 0,
            ..self.to_erased()
        }
    }

    /// What printing `byte` with this cell as the pen gives.
    #[inline]
    pub(super) fn with_ascii(&self, byte: u8) -> Cell {
        Cell {
            base: [byte, 0, 0, 0],
            ..self.clone()
        }
    }

    /// What printing `c` with this cell as the pen gives.
    pub(super) fn with_char(&self, c: char, width: u16) -> Cell {
        let mut base = [0; 4];
        c.encode_utf8(&mut base);
        Cell {
            base,
            width: width as u8,
            ..self.clone()
        }
    }

    /// [`Cell::text`], without the cost of checking it.
    pub(super) fn bytes(&self) -> &[u8] {
        match &self.rare {
            Some(rare) if !rare.cluster.is_empty() => rare.cluster.as_bytes(),
            _ => &self.base[..self.base.iter().take_while(|&&byte| byte != 0).count()],
        }
    }

    /// Whether this is one ASCII character in one column.
    pub(super) fn is_ascii(&self) -> bool {
        self.width == 1 && self.bytes().len() == 1
    }

    /// Adds `c` to the cluster, if there is room.
    pub(super) fn push(&mut self, c: char) {
        if self.bytes().len() + c.len_utf8() <= MAX_CLUSTER {
            let cluster = format!("{}{c}", self.text());
            self.edit_rare(|rare| rare.cluster = cluster);
        }
    }

    pub(super) fn widen(&mut self) {
        self.width = 2;
    }

    pub(super) fn set_link(&mut self, link: Option<Arc<Link>>) {
        self.edit_rare(|rare| rare.link = link);
    }

    fn edit_rare(&mut self, edit: impl FnOnce(&mut Rare)) {
        let mut rare = self
            .rare
            .take()
            .map(Arc::unwrap_or_clone)
            .unwrap_or_default();
        edit(&mut rare);
        self.rare = (rare != Rare::default()).then(|| Arc::new(rare));
    }
}

impl Default for Cell {
    fn default() -> Cell {
        BLANK.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_screen_of_cells_is_under_50_kib() {
        assert!(80 * 24 * size_of::<Cell>() < 50 * 1024);
    }

    #[test]
    fn a_cell_holds_no_control_and_is_bounded() {
        let new = |text: &str| Cell::new(text, Style::default());
        assert_eq!(new("\x1b\u{9b}"), BLANK);
        assert_eq!(new("\u{301}").text(), " \u{301}");
        assert_eq!(new(&"\u{301}".repeat(100)).text().len(), MAX_CLUSTER - 1);
        assert_eq!(new("☺\u{fe0f}").width(), 2);
    }

    #[test]
    fn undoing_a_rare_style_gives_an_equal_cell() {
        let mut cell = Cell::default();
        cell.set_style(Style {
            underline_color: Color::Indexed(1),
            ..Style::default()
        });
        assert_ne!(cell, BLANK);
        cell.set_style(Style::default());
        assert_eq!(cell, BLANK);
    }
}
