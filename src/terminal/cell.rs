//! One cell of a screen.

use std::fmt;
use std::sync::Arc;

use super::{Attributes, Color, Link, Style, Underline, char_width, unicode};

/// The longest cluster, in bytes. The longest emoji takes 35.
const MAX_CLUSTER: usize = 64;

/// A cluster of code points with its style. It never holds a control character.
///
/// A flood of output spends its time storing cells, so the fields are packed into few words.
#[derive(Clone, PartialEq, Eq)]
pub struct Cell {
    /// The first code point in UTF-8, padded with zeros to four bytes; then `WIDTH` and the rest.
    head: [u8; 8],
    /// The foreground in the low half, the background in the high one.
    colors: u64,
    rare: Option<Arc<Rare>>,
}

/// What the cells of a run of plain ASCII have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Look(u128);

const WIDTH: usize = 4;
const ATTRIBUTES: usize = 5;
const UNDERLINE: usize = 6;
const BACKGROUND: u64 = u64::MAX << 32;

/// What few cells have, kept aside so that the others stay small. Never all default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Rare {
    /// The whole text, if it is more than one code point.
    cluster: String,
    underline_color: Color,
    link: Option<Arc<Link>>,
}

pub(super) static BLANK: Cell = Cell {
    head: [b' ', 0, 0, 0, 1, 0, 0, 0],
    colors: 0,
    rare: None,
};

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
        self.head[WIDTH].into()
    }

    /// How the cell looks.
    pub fn style(&self) -> Style {
        Style {
            foreground: Color::from_bits(self.colors as u32),
            background: Color::from_bits((self.colors >> 32) as u32),
            attributes: Attributes(self.head[ATTRIBUTES]),
            underline: Underline::ALL[usize::from(self.head[UNDERLINE])],
            underline_color: self.underline_color(),
        }
    }

    /// Changes how the cell looks.
    pub fn set_style(&mut self, style: Style) {
        if style.underline_color != self.underline_color() {
            self.edit_rare(|rare| rare.underline_color = style.underline_color);
        }
        let [foreground, background] = [style.foreground, style.background].map(Color::to_bits);
        self.colors = u64::from(foreground) | u64::from(background) << 32;
        self.head[ATTRIBUTES] = style.attributes.0;
        self.head[UNDERLINE] = style.underline as u8;
    }

    /// The hyperlink that the cell is part of.
    pub fn link(&self) -> Option<&Arc<Link>> {
        self.rare.as_ref()?.link.as_ref()
    }

    /// Whether the same pen would print both cells.
    pub(super) fn has_same_pen(&self, other: &Cell) -> bool {
        (self.colors, &self.head[ATTRIBUTES..]) == (other.colors, &other.head[ATTRIBUTES..])
            && (self.underline_color(), self.link()) == (other.underline_color(), other.link())
    }

    /// What erasing with this cell as the pen leaves behind.
    pub(super) fn to_erased(&self) -> Cell {
        Cell {
            colors: self.colors & BACKGROUND,
            ..BLANK.clone()
        }
    }

    pub(super) fn is_erased(&self) -> bool {
        *self == self.to_erased()
    }

    /// The cell that stands to the right of this wide one.
    pub(super) fn right_half(&self) -> Cell {
        self.to_erased().with_base(0, 0)
    }

    /// What printing `byte` with this cell as the pen gives.
    #[inline]
    pub(super) fn with_ascii(&self, byte: u8) -> Cell {
        self.with_base(byte.into(), 1)
    }

    /// What printing `c` with this cell as the pen gives.
    #[inline]
    pub(super) fn with_char(&self, c: char, width: u16) -> Cell {
        let mut utf8 = [0; 4];
        let utf8 = c.encode_utf8(&mut utf8).bytes();
        self.with_base(
            utf8.rfold(0, |base, byte| base << 8 | u32::from(byte)),
            width,
        )
    }

    /// [`Cell::text`], without the cost of checking it.
    pub(super) fn bytes(&self) -> &[u8] {
        match &self.rare {
            Some(rare) if !rare.cluster.is_empty() => rare.cluster.as_bytes(),
            _ => {
                let padding = (u64::from_le_bytes(self.head) as u32).leading_zeros() as usize / 8;
                &self.head[..WIDTH - padding]
            }
        }
    }

    /// Whether this is one ASCII character in one column.
    pub(super) fn is_ascii(&self) -> bool {
        self.width() == 1 && self.bytes().len() == 1
    }

    /// All but the text, if this is one ASCII character with nothing rare about it.
    pub(super) fn ascii_look(&self) -> Option<Look> {
        // With the second byte empty, the first is ASCII.
        let is_plain = (self.head[1], self.head[WIDTH]) == (0, 1) && self.rare.is_none();
        is_plain.then(|| self.look())
    }

    /// Whether [`Cell::ascii_look`] is `look`.
    #[inline]
    pub(super) fn has_look(&self, look: Look) -> bool {
        (self.look() == look) & self.rare.is_none()
    }

    fn look(&self) -> Look {
        Look(u128::from(self.colors) << 64 | u128::from(u64::from_le_bytes(self.head) >> 8))
    }

    pub(super) fn first_byte(&self) -> u8 {
        self.head[0]
    }

    /// Adds `c` to the cluster, if there is room.
    pub(super) fn push(&mut self, c: char) {
        if self.bytes().len() + c.len_utf8() <= MAX_CLUSTER {
            let cluster = format!("{}{c}", self.text());
            self.edit_rare(|rare| rare.cluster = cluster);
        }
    }

    pub(super) fn widen(&mut self) {
        self.head[WIDTH] = 2;
    }

    pub(super) fn set_link(&mut self, link: Option<Arc<Link>>) {
        self.edit_rare(|rare| rare.link = link);
    }

    /// Builds the head as one number, which is then stored as one.
    #[inline]
    fn with_base(&self, base: u32, width: u16) -> Cell {
        let style = u64::from_le_bytes(self.head) & u64::MAX << (8 * ATTRIBUTES);
        Cell {
            head: (u64::from(base) | u64::from(width) << (8 * WIDTH) | style).to_le_bytes(),
            ..self.clone()
        }
    }

    fn underline_color(&self) -> Color {
        self.rare
            .as_ref()
            .map_or(Color::Default, |rare| rare.underline_color)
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

impl fmt::Debug for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.text(), self.width(), self.style(), self.link()).fmt(f)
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
