//! What applications set with OSC sequences. Each type admits only text that is safe to write
//! inside such a sequence to the user's terminal.

use std::collections::BTreeMap;
use std::sync::Arc;

/// The longest title or icon name, in characters.
const MAX_TITLE_CHARS: usize = 512;
const MAX_COLOR_SPEC_BYTES: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Properties {
    pub title: Title,
    pub icon_name: Title,
    /// The colours that the application has redefined.
    pub colors: BTreeMap<ColorSlot, ColorSpec>,
    /// The clipboard contents that OSC 52 set last.
    pub clipboard: Option<Arc<Clipboard>>,
}

impl Properties {
    /// An upper estimate of the bytes that the titles, the colours and the clipboard take.
    pub fn memory_size(&self) -> usize {
        // A B-tree's nodes may be half empty.
        let color = 2 * (size_of::<(ColorSlot, ColorSpec)>() + MAX_COLOR_SPEC_BYTES);
        let clipboard = self.clipboard.as_ref().map_or(0, |it| it.base64.len());
        let titles = self.title.memory_size() + self.icon_name.memory_size();
        size_of::<Properties>() + titles + self.colors.len() * color + clipboard
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Title(String);

impl Title {
    pub fn new(text: &str) -> Title {
        Title(
            text.chars()
                .filter(|c| !c.is_control())
                .take(MAX_TITLE_CHARS)
                .collect(),
        )
    }

    pub fn memory_size(&self) -> usize {
        size_of::<Title>() + self.0.capacity()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A colour of the terminal that can be redefined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ColorSlot {
    Palette(u8),
    Foreground,
    Background,
    Cursor,
}

impl ColorSlot {
    /// The palette and the three dynamic colours.
    pub const COUNT: usize = 256 + 3;

    /// The dynamic colour that OSC `command` sets, for 10, 11 and 12.
    pub fn from_osc_command(command: u16) -> Option<ColorSlot> {
        match command {
            10 => Some(ColorSlot::Foreground),
            11 => Some(ColorSlot::Background),
            12 => Some(ColorSlot::Cursor),
            _ => None,
        }
    }

    /// The leading arguments of the OSC that sets or reports this colour.
    pub fn command(self) -> String {
        match self {
            ColorSlot::Palette(index) => format!("4;{index}"),
            ColorSlot::Foreground => "10".into(),
            ColorSlot::Background => "11".into(),
            ColorSlot::Cursor => "12".into(),
        }
    }

    /// The arguments of the OSC that resets this colour to its default.
    pub fn reset_command(self) -> String {
        match self {
            ColorSlot::Palette(index) => format!("104;{index}"),
            _ => format!("1{}", self.command()),
        }
    }
}

/// An X11 colour specification. It stays as text, because only the user's terminal knows the colour
/// names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct ColorSpec(String);

impl ColorSpec {
    pub fn new(spec: &str) -> Option<ColorSpec> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"#:/. ".contains(&byte);
        let valid = (1..=MAX_COLOR_SPEC_BYTES).contains(&spec.len()) && spec.bytes().all(allowed);
        valid.then(|| ColorSpec(spec.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Clipboard {
    selections: String,
    base64: String,
}

impl Clipboard {
    /// Parses the arguments of OSC 52. A query, whose data is `?`, is rejected because that is not
    /// base64.
    pub fn new(selections: &str, base64: &str) -> Option<Clipboard> {
        let is_base64 = |byte: u8| byte.is_ascii_alphanumeric() || b"+/=".contains(&byte);
        let mut selections: String = Clipboard::known_selections(selections).collect();
        if selections.is_empty() {
            // Terminals disagree on what an empty selection means. tmux sends one to mean the
            // clipboard.
            selections.push('c');
        }
        base64.bytes().all(is_base64).then(|| Clipboard {
            selections,
            base64: base64.into(),
        })
    }

    /// The selections that xterm defines and that `names` holds, each once and in a fixed order.
    pub fn known_selections(names: &str) -> impl Iterator<Item = char> {
        "cpqs01234567".chars().filter(|&name| names.contains(name))
    }

    pub fn selections(&self) -> &str {
        &self.selections
    }

    pub fn base64(&self) -> &str {
        &self.base64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_rejected() {
        assert_eq!(Title::new("a\u{9c}\x1b[2J\x7f").as_str(), "a[2J");
        assert_eq!(ColorSpec::new("red\u{9c}"), None);
        assert_eq!(Clipboard::new("c", "b2s=\u{9c}"), None);
        assert_eq!(Clipboard::new("\u{9c}p", "").unwrap().selections(), "p");
    }

    #[test]
    fn queries_are_rejected() {
        assert_eq!(Clipboard::new("c", "?"), None);
        assert_eq!(ColorSpec::new("?"), None);
    }

    #[test]
    fn lengths_are_limited() {
        assert_eq!(
            Title::new(&"é".repeat(1000)).as_str().len(),
            2 * MAX_TITLE_CHARS
        );
        assert_eq!(ColorSpec::new(&"a".repeat(MAX_COLOR_SPEC_BYTES + 1)), None);
    }
}
