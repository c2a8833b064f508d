//! What applications set with OSC sequences. Each type admits only text that is safe to write
//! inside such a sequence to the user's terminal.

use std::collections::BTreeMap;

use std::sync::Arc;

/// The longest title or icon name, in characters.
const MAX_TITLE: usize = 512;
const MAX_COLOR_SPEC: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Properties {
    pub title: Title,
    pub icon_name: Title,
    /// The colours that the application has redefined.
    pub colors: BTreeMap<ColorSlot, ColorSpec>,
    /// The latest copy.
    pub clipboard: Option<Arc<Clipboard>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Title(String);

impl Title {
    pub fn new(text: &str) -> Title {
        Title(
            text.chars()
                .filter(|c| !c.is_control())
                .take(MAX_TITLE)
                .collect(),
        )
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
    /// The slot that OSC `command` sets, of those that have a command to themselves.
    pub fn of_command(command: u16) -> Option<ColorSlot> {
        match command {
            10 => Some(ColorSlot::Foreground),
            11 => Some(ColorSlot::Background),
            12 => Some(ColorSlot::Cursor),
            _ => None,
        }
    }

    /// How an OSC that sets or reports this slot begins.
    pub fn command(self) -> String {
        match self {
            ColorSlot::Palette(index) => format!("4;{index}"),
            ColorSlot::Foreground => "10".into(),
            ColorSlot::Background => "11".into(),
            ColorSlot::Cursor => "12".into(),
        }
    }

    /// The OSC that gives this slot its own colour back.
    pub fn reset_command(self) -> String {
        match self {
            ColorSlot::Palette(index) => format!("104;{index}"),
            _ => format!("1{}", self.command()),
        }
    }
}

/// An X11 colour. It stays text because only the user's terminal knows the names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct ColorSpec(String);

impl ColorSpec {
    pub fn new(spec: &str) -> Option<ColorSpec> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"#:/. ".contains(&byte);
        let valid = (1..=MAX_COLOR_SPEC).contains(&spec.len()) && spec.bytes().all(allowed);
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
    /// Takes OSC 52's arguments. A request to read, whose data is `?`, is not base64.
    pub fn new(selections: &str, base64: &str) -> Option<Clipboard> {
        let is_base64 = |byte: u8| byte.is_ascii_alphanumeric() || b"+/=".contains(&byte);
        let named = |&name: &char| selections.contains(name);
        let mut selections: String = "cpqs01234567".chars().filter(named).collect();
        if selections.is_empty() {
            // Terminals disagree on what no selection means, but tmux means the clipboard.
            selections.push('c');
        }
        base64.bytes().all(is_base64).then(|| Clipboard {
            selections,
            base64: base64.into(),
        })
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
    fn no_control_gets_through() {
        assert_eq!(Title::new("a\u{9c}\x1b[2J\x7f").as_str(), "a[2J");
        assert_eq!(ColorSpec::new("red\u{9c}"), None);
        assert_eq!(Clipboard::new("c", "b2s=\u{9c}"), None);
        assert_eq!(Clipboard::new("\u{9c}p", "").unwrap().selections(), "p");
    }

    #[test]
    fn nothing_is_a_query() {
        assert_eq!(Clipboard::new("c", "?"), None);
        assert_eq!(ColorSpec::new("?"), None);
    }

    #[test]
    fn lengths_are_limited() {
        assert_eq!(Title::new(&"é".repeat(1000)).as_str().len(), 2 * MAX_TITLE);
        assert_eq!(ColorSpec::new(&"a".repeat(MAX_COLOR_SPEC + 1)), None);
    }
}
