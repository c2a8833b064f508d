//! Text styles, and parsing them from SGR (select graphic rendition) sequences.

use bitflags::bitflags;

use super::{Color, Rgb};

/// The graphic rendition of a cell: its colours and attributes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Style {
    /// The colour of the text.
    pub foreground: Color,
    /// The background colour.
    pub background: Color,
    /// Bold, italic and the like.
    pub attributes: Attributes,
    /// The kind of underline.
    pub underline: Underline,
    /// The underline's colour. The default is the text's colour.
    pub underline_color: Color,
}

bitflags! {
    /// The character attributes that are either on or off.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Attributes: u8 {
        /// Bold.
        const BOLD = 1;
        /// Faint.
        const DIM = 1 << 1;
        /// Italic.
        const ITALIC = 1 << 2;
        /// Blinking.
        const BLINK = 1 << 3;
        /// Foreground and background swapped.
        const INVERSE = 1 << 4;
        /// Invisible.
        const HIDDEN = 1 << 5;
        /// Struck through.
        const STRIKE = 1 << 6;
        /// With a line above.
        const OVERLINE = 1 << 7;
    }
}

/// The kinds of underline, numbered as in `SGR 4:n`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Underline {
    /// No line.
    #[default]
    None,
    /// One straight line.
    Single,
    /// Two straight lines.
    Double,
    /// A wave.
    Curly,
    /// Dots.
    Dotted,
    /// Dashes.
    Dashed,
}

impl Underline {
    /// Every kind, indexed by its `SGR 4:n` number.
    pub(super) const ALL: [Self; 6] = [
        Self::None,
        Self::Single,
        Self::Double,
        Self::Curly,
        Self::Dotted,
        Self::Dashed,
    ];
}

impl Attributes {
    /// Each attribute, with the SGR codes that turn it on and off.
    pub(super) const CODES: [(Self, u16, u16); 8] = [
        (Self::BOLD, 1, 22),
        (Self::DIM, 2, 22),
        (Self::ITALIC, 3, 23),
        (Self::BLINK, 5, 25),
        (Self::INVERSE, 7, 27),
        (Self::HIDDEN, 8, 28),
        (Self::STRIKE, 9, 29),
        (Self::OVERLINE, 53, 55),
    ];

    fn apply_sgr(&mut self, code: u16) {
        for (attribute, on, off) in Self::CODES {
            if code == on {
                self.insert(attribute);
            } else if code == off {
                self.remove(attribute);
            }
        }
    }
}

impl Style {
    /// Applies the parameters of an SGR sequence. Each item is a parameter followed by its
    /// subparameters.
    pub(super) fn apply_sgr<'a>(&mut self, mut params: impl Iterator<Item = &'a [u16]>) {
        while let Some([code, subparams @ ..]) = params.next() {
            let mut or_extended = |color| extended_color(subparams, &mut params).unwrap_or(color);
            match *code {
                0 => *self = Style::default(),
                4 => self.underline = underline(subparams).unwrap_or(self.underline),
                6 => self.attributes.apply_sgr(5),
                21 => self.underline = Underline::Double,
                24 => self.underline = Underline::None,
                30..=37 => self.foreground = Color::Ansi(*code as u8 - 30),
                38 => self.foreground = or_extended(self.foreground),
                39 => self.foreground = Color::Default,
                40..=47 => self.background = Color::Ansi(*code as u8 - 40),
                48 => self.background = or_extended(self.background),
                49 => self.background = Color::Default,
                58 => self.underline_color = or_extended(self.underline_color),
                59 => self.underline_color = Color::Default,
                90..=97 => self.foreground = Color::Ansi(*code as u8 - 90 + 8),
                100..=107 => self.background = Color::Ansi(*code as u8 - 100 + 8),
                code => self.attributes.apply_sgr(code),
            }
        }
    }

    /// The nearest style that stock Mosh knows.
    pub(super) fn for_stock(self) -> Style {
        let unknown = Attributes::DIM | Attributes::STRIKE | Attributes::OVERLINE;
        Style {
            attributes: self.attributes.difference(unknown),
            underline: match self.underline {
                Underline::None => Underline::None,
                _ => Underline::Single,
            },
            underline_color: Color::Default,
            ..self
        }
    }
}

fn underline(subparams: &[u16]) -> Option<Underline> {
    let number = subparams.first().map_or(1, |&number| usize::from(number));
    Underline::ALL.get(number).copied()
}

/// Reads the colour after code 38, 48 or 58: from its subparameters, or else from `rest`.
fn extended_color<'a>(subparams: &[u16], rest: impl Iterator<Item = &'a [u16]>) -> Option<Color> {
    match *subparams {
        [] => color_from(rest.map(|param| param[0])),
        // The ITU-T T.416 form has a colour space ID, which is unused in practice.
        [2, _, red, green, blue, ..] => color_from([2, red, green, blue].into_iter()),
        _ => color_from(subparams.iter().copied()),
    }
}

fn color_from(mut values: impl Iterator<Item = u16>) -> Option<Color> {
    let mut next = || u8::try_from(values.next()?).ok();
    match next()? {
        2 => {
            let (red, green, blue) = (next(), next(), next());
            Some(Color::Rgb(Rgb::new(red?, green?, blue?)))
        }
        5 => next().map(Color::Indexed),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn style(params: &[&[u16]]) -> Style {
        let mut style = Style::default();
        style.apply_sgr(params.iter().copied());
        style
    }

    #[test]
    fn true_colour_is_parsed_in_all_three_forms() {
        let expected = Color::Rgb(Rgb::new(1, 2, 3));
        assert_eq!(style(&[&[38], &[2], &[1], &[2], &[3]]).foreground, expected);
        assert_eq!(style(&[&[48, 2, 1, 2, 3]]).background, expected);
        assert_eq!(style(&[&[58, 2, 0, 1, 2, 3]]).underline_color, expected);
    }

    #[test]
    fn a_bad_colour_is_skipped_whole() {
        let after = style(&[&[38], &[2], &[300], &[1], &[1], &[3]]);
        assert_eq!(after, style(&[&[3]]));
    }

    #[test]
    fn one_code_ends_bold_and_dim() {
        assert_eq!(
            style(&[&[1], &[2], &[9], &[22]]).attributes,
            Attributes::STRIKE
        );
    }
}
