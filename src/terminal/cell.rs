//! One cell of a screen.

use std::fmt;
use std::sync::Arc;

use super::memory::ALLOCATION_OVERHEAD_BYTES;
use super::{Attributes, Color, Link, Style, Underline, char_width, unicode};

/// The longest grapheme cluster that a cell holds. The longest emoji takes 35 bytes.
const MAX_CLUSTER_BYTES: usize = 64;

/// A grapheme cluster with its style. It never holds a control character.
///
/// Heavy output spends most of its time storing cells, so the fields are packed into three words.
///
/// Cells that look the same are equal, even if only one is protected from erasure.
#[derive(Clone, Eq)]
pub struct Cell {
    /// Bytes 0 to 3 are the first code point in UTF-8, padded with zeros. The `*_BYTE` constants
    /// index the rest.
    packed: [u8; 8],
    /// The foreground colour in the low 32 bits, the background colour in the high 32.
    colors: u64,
    extra: Option<Arc<CellExtra>>,
}

/// The style of an ASCII cell as one integer, so that a run of such cells is compared quickly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct AsciiStyle(u128);

const WIDTH_BYTE: usize = 4;
const ATTRIBUTES_BYTE: usize = 5;
const UNDERLINE_BYTE: usize = 6;
const PROTECTED_BYTE: usize = 7;
const BACKGROUND_MASK: u64 = u64::MAX << 32;

/// The fields that few cells use, stored out of line to keep `Cell` small. A cell whose extra
/// fields are all default has `None` instead, so that equal cells compare equal.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct CellExtra {
    /// The whole text, if it is more than one code point.
    cluster: String,
    underline_color: Color,
    link: Option<Arc<Link>>,
}

/// The most memory that one cell's extra fields take, without the link that they point to.
pub(super) const MAX_CELL_EXTRA_BYTES: usize =
    size_of::<([usize; 2], CellExtra)>() + MAX_CLUSTER_BYTES + 2 * ALLOCATION_OVERHEAD_BYTES;

pub(super) static BLANK: Cell = Cell {
    packed: [b' ', 0, 0, 0, 1, 0, 0, 0],
    colors: 0,
    extra: None,
};

impl Cell {
    /// A cell that shows `cluster` without its control characters, or a space if nothing is left.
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
        self.packed[WIDTH_BYTE].into()
    }

    /// The cell's colours and attributes.
    pub fn style(&self) -> Style {
        Style {
            foreground: Color::from_bits(self.colors as u32),
            background: Color::from_bits((self.colors >> 32) as u32),
            attributes: Attributes::from_bits_retain(self.packed[ATTRIBUTES_BYTE]),
            underline: Underline::ALL[usize::from(self.packed[UNDERLINE_BYTE])],
            underline_color: self.underline_color(),
        }
    }

    /// Sets the cell's colours and attributes. Its text and hyperlink stay.
    pub fn set_style(&mut self, style: Style) {
        if style.underline_color != self.underline_color() {
            self.edit_extra(|extra| extra.underline_color = style.underline_color);
        }
        let [foreground, background] = [style.foreground, style.background].map(Color::to_bits);
        self.colors = u64::from(foreground) | u64::from(background) << 32;
        self.packed[ATTRIBUTES_BYTE] = style.attributes.bits();
        self.packed[UNDERLINE_BYTE] = style.underline as u8;
    }

    /// The hyperlink that the cell is part of.
    pub fn link(&self) -> Option<&Arc<Link>> {
        self.extra.as_ref()?.link.as_ref()
    }

    /// Whether the cell has a cluster of several code points, an underline colour or a hyperlink.
    pub(super) fn has_extra(&self) -> bool {
        self.extra.is_some()
    }

    /// Whether the cell was printed with DECSCA or SPA in effect.
    pub(super) fn is_protected(&self) -> bool {
        self.packed[PROTECTED_BYTE] != 0
    }

    pub(super) fn set_protected(&mut self, protected: bool) {
        self.packed[PROTECTED_BYTE] = protected.into();
    }

    /// Whether both cells have the same style and hyperlink.
    pub(super) fn has_same_pen(&self, other: &Cell) -> bool {
        (self.colors, &self.packed[ATTRIBUTES_BYTE..PROTECTED_BYTE])
            == (other.colors, &other.packed[ATTRIBUTES_BYTE..PROTECTED_BYTE])
            && (self.underline_color(), self.link()) == (other.underline_color(), other.link())
    }

    /// A blank cell with this cell's background colour, as erasing leaves it (`bce`).
    pub(super) fn to_erased(&self) -> Cell {
        Cell {
            colors: self.colors & BACKGROUND_MASK,
            ..BLANK.clone()
        }
    }

    pub(super) fn is_erased(&self) -> bool {
        *self == self.to_erased()
    }

    /// The spacer cell that fills the second column of this wide cell.
    pub(super) fn right_half(&self) -> Cell {
        self.to_erased().with_first_code_point(0, 0)
    }

    /// A cell that shows `byte` with this cell's style and hyperlink.
    #[inline]
    pub(super) fn with_ascii(&self, byte: u8) -> Cell {
        self.with_first_code_point(byte.into(), 1)
    }

    /// A cell that shows `c` with this cell's style and hyperlink.
    #[inline]
    pub(super) fn with_char(&self, c: char, width: u16) -> Cell {
        let mut utf8 = [0; 4];
        let utf8 = c.encode_utf8(&mut utf8).bytes();
        self.with_first_code_point(
            utf8.rfold(0, |base, byte| base << 8 | u32::from(byte)),
            width,
        )
    }

    /// The bytes of [`Cell::text`], without the cost of UTF-8 validation.
    pub(super) fn bytes(&self) -> &[u8] {
        match &self.extra {
            Some(extra) if !extra.cluster.is_empty() => extra.cluster.as_bytes(),
            _ => {
                let padding = (u64::from_le_bytes(self.packed) as u32).leading_zeros() as usize / 8;
                &self.packed[..WIDTH_BYTE - padding]
            }
        }
    }

    /// Whether this is one ASCII character in one column.
    pub(super) fn is_ascii(&self) -> bool {
        self.width() == 1 && self.bytes().len() == 1
    }

    /// The cell's style, if it holds one ASCII character and has no extra fields.
    pub(super) fn ascii_style(&self) -> Option<AsciiStyle> {
        // A UTF-8 encoding whose second byte is padding is ASCII.
        let is_plain = (self.packed[1], self.packed[WIDTH_BYTE]) == (0, 1) && self.extra.is_none();
        is_plain.then(|| self.style_key())
    }

    /// Whether [`Cell::ascii_style`] would return `Some(key)`.
    #[inline]
    pub(super) fn has_ascii_style(&self, key: AsciiStyle) -> bool {
        (self.style_key() == key) & self.extra.is_none()
    }

    fn style_key(&self) -> AsciiStyle {
        AsciiStyle(u128::from(self.colors) << 64 | u128::from(self.visible_bits() >> 8))
    }

    /// `packed` as one integer, without the protection.
    #[inline]
    fn visible_bits(&self) -> u64 {
        u64::from_le_bytes(self.packed) & !(0xff << (8 * PROTECTED_BYTE))
    }

    pub(super) fn first_byte(&self) -> u8 {
        self.packed[0]
    }

    /// Appends `c` to the cluster, unless that would exceed `MAX_CLUSTER_BYTES`.
    pub(super) fn push(&mut self, c: char) {
        if self.bytes().len() + c.len_utf8() <= MAX_CLUSTER_BYTES {
            let cluster = [self.text(), c.encode_utf8(&mut [0; 4])].concat();
            self.edit_extra(|extra| extra.cluster = cluster);
        }
    }

    pub(super) fn widen(&mut self) {
        self.packed[WIDTH_BYTE] = 2;
    }

    pub(super) fn set_link(&mut self, link: Option<Arc<Link>>) {
        self.edit_extra(|extra| extra.link = link);
    }

    /// A copy of this cell with another first code point and width. `packed` is built as one
    /// integer, so that writing it takes a single store.
    #[inline]
    fn with_first_code_point(&self, base: u32, width: u16) -> Cell {
        let style = u64::from_le_bytes(self.packed) & u64::MAX << (8 * ATTRIBUTES_BYTE);
        Cell {
            packed: (u64::from(base) | u64::from(width) << (8 * WIDTH_BYTE) | style).to_le_bytes(),
            ..self.clone()
        }
    }

    fn underline_color(&self) -> Color {
        self.extra
            .as_ref()
            .map_or(Color::Default, |extra| extra.underline_color)
    }

    fn edit_extra(&mut self, edit: impl FnOnce(&mut CellExtra)) {
        let mut extra = self
            .extra
            .take()
            .map(Arc::unwrap_or_clone)
            .unwrap_or_default();
        edit(&mut extra);
        self.extra = (extra != CellExtra::default()).then(|| Arc::new(extra));
    }
}

impl PartialEq for Cell {
    #[inline]
    fn eq(&self, other: &Cell) -> bool {
        (self.visible_bits(), self.colors) == (other.visible_bits(), other.colors)
            && self.extra == other.extra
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
    fn a_cell_drops_control_characters_and_limits_its_length() {
        let new = |text: &str| Cell::new(text, Style::default());
        assert_eq!(new("\x1b\u{9b}"), BLANK);
        assert_eq!(new("\u{301}").text(), " \u{301}");
        assert_eq!(
            new(&"\u{301}".repeat(100)).text().len(),
            MAX_CLUSTER_BYTES - 1
        );
        assert_eq!(new("☺\u{fe0f}").width(), 2);
    }

    #[test]
    fn clearing_the_underline_color_gives_an_equal_cell() {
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
