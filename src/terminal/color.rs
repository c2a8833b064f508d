//! The colours of cells, and the default colours of the user's terminal.

use std::fmt;

/// The colour of text, its background or its underline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Color {
    /// The default colour of the user's terminal.
    #[default]
    Default,
    /// One of the 16 colours with an SGR code of their own. Unlike the palette entries of the same
    /// number, terminals may brighten these in bold text.
    Ansi(u8),
    /// An entry of the 256-colour palette.
    Indexed(u8),
    /// True colour.
    Rgb(Rgb),
}

/// A colour by its components.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rgb {
    /// Red.
    pub red: u8,
    /// Green.
    pub green: u8,
    /// Blue.
    pub blue: u8,
}

/// The default colours of the user's terminal. Each is `None` until the terminal has reported it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Colors {
    /// The default foreground colour (OSC 10).
    pub foreground: Option<Rgb>,
    /// The default background colour (OSC 11).
    pub background: Option<Rgb>,
}

impl Color {
    /// Packs the colour for storage in a cell. [`Color::Default`] packs to 0.
    pub(super) fn to_bits(self) -> u32 {
        u32::from_le_bytes(match self {
            Color::Default => [0; 4],
            Color::Ansi(index) => [1, index, 0, 0],
            Color::Indexed(index) => [2, index, 0, 0],
            Color::Rgb(Rgb { red, green, blue }) => [3, red, green, blue],
        })
    }

    pub(super) fn from_bits(bits: u32) -> Color {
        match bits.to_le_bytes() {
            [0, ..] => Color::Default,
            [1, index, ..] => Color::Ansi(index),
            [2, index, ..] => Color::Indexed(index),
            [_, red, green, blue] => Color::Rgb(Rgb::new(red, green, blue)),
        }
    }
}

impl Rgb {
    /// A colour from its components.
    pub const fn new(red: u8, green: u8, blue: u8) -> Rgb {
        Rgb { red, green, blue }
    }

    /// Reads X11's `rgb:r/g/b` and `#rgb`, with one to four hex digits a component. An alpha
    /// component, which some terminals add under the name `rgba:`, is dropped.
    pub(super) fn parse(spec: &str) -> Option<Rgb> {
        if let Some(digits) = spec.strip_prefix('#') {
            let each = Some(digits.len() / 3).filter(|each| each * 3 == digits.len())?;
            // In the `#` form the digits are a component's high bits; in `rgb:` they are scaled.
            let component = |index: usize| {
                let value = hex(digits.get(index * each..(index + 1) * each)?)?;
                Some((value << (16 - 4 * each) >> 8) as u8)
            };
            return Some(Rgb::new(component(0)?, component(1)?, component(2)?));
        }
        let fractions = spec.strip_prefix("rgb:").or(spec.strip_prefix("rgba:"))?;
        let mut components = fractions.split('/').map(|digits| {
            let value = hex(digits)? * 0xffff / ((1 << (4 * digits.len())) - 1);
            Some((value >> 8) as u8)
        });
        let mut next = || components.next().flatten();
        Some(Rgb::new(next()?, next()?, next()?))
    }

    /// The value of palette entry `index`, if all terminals agree on it: the colour cube and the
    /// greys, from 16 to 255.
    pub(super) fn from_palette(index: u8) -> Option<Rgb> {
        let level = |step: u8| if step == 0 { 0 } else { 55 + 40 * step };
        match index.checked_sub(16)? {
            cube @ ..216 => Some(Rgb::new(
                level(cube / 36),
                level(cube / 6 % 6),
                level(cube % 6),
            )),
            step => {
                let grey = 8 + 10 * (step - 216);
                Some(Rgb::new(grey, grey, grey))
            }
        }
    }
}

/// Formats as `rgb:rrrr/gggg/bbbb`, as xterm reports colours.
impl fmt::Display for Rgb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [red, green, blue] = [self.red, self.green, self.blue].map(|c| u16::from(c) * 0x101);
        write!(f, "rgb:{red:04x}/{green:04x}/{blue:04x}")
    }
}

fn hex(digits: &str) -> Option<u32> {
    u32::from_str_radix(digits, 16)
        .ok()
        .filter(|_| digits.len() <= 4)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_the_x11_forms() {
        let orange = Some(Rgb::new(0xff, 0x88, 0));
        for spec in [
            "rgb:f/8/0",
            "rgb:ff/88/00",
            "rgba:ffff/8888/0000/ffff",
            "#ff8800",
        ] {
            assert_eq!(Rgb::parse(spec), orange, "{spec}");
        }
        assert_eq!(Rgb::parse("#f80"), Some(Rgb::new(0xf0, 0x80, 0)));
        for spec in [
            "",
            "#",
            "#12",
            "#é1",
            "rgb:1/2",
            "rgb://",
            "rgb:12345/0/0",
            "red",
        ] {
            assert_eq!(Rgb::parse(spec), None, "{spec}");
        }
    }

    #[test]
    fn knows_the_fixed_part_of_the_palette() {
        assert_eq!(Rgb::from_palette(15), None);
        assert_eq!(Rgb::from_palette(208), Some(Rgb::new(255, 135, 0)));
        assert_eq!(Rgb::from_palette(255), Some(Rgb::new(238, 238, 238)));
    }
}
