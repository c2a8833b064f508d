//! The primary screen while a full-screen program hides it.
//!
//! Its rows come after the history, and the user is left with them if the session ends there.

use crate::terminal::{Dialect, Emulator, Screen, Size};

/// A longer diff might not fit in a message beside the screen's, so the client keeps what it has.
const MAX_DIFF: usize = 256 << 10;

/// A state's hidden primary screen. It counts only while that state shows the alternate one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HiddenPrimary(Option<Box<Screen>>);

impl HiddenPrimary {
    /// What `emulator` hides, if its client takes scrollback.
    pub fn of(emulator: &Emulator) -> Self {
        let hidden = emulator.backlog().and_then(|_| emulator.inactive_primary());
        Self(hidden.map(Box::new))
    }

    /// The primary screen of the state that shows `shown`.
    pub fn or_shown<'a>(&'a self, shown: &'a Screen) -> &'a Screen {
        let hidden = self.0.as_deref().filter(|_| shown.is_alternate());
        hidden.unwrap_or(shown)
    }

    /// See [`Screen::memory_size`].
    pub fn memory_size(&self) -> usize {
        self.0.as_deref().map_or(0, Screen::memory_size)
    }

    /// The diff to this screen from the state that hides `from` and shows `shown`, or `None` if
    /// that state has it already.
    pub fn diff(&self, from: &Self, shown: Option<&Screen>) -> Option<Vec<u8>> {
        let hidden = self.0.as_deref().filter(|_| self != from)?;
        let blank = Screen::new(hidden.size());
        let base = from.or_shown(shown.unwrap_or(&blank)).contents();
        let mut diff = Vec::new();
        hidden.diff(&base, Dialect::Native, &mut diff);
        Some(if diff.len() > MAX_DIFF {
            Vec::new()
        } else {
            diff
        })
    }

    /// Applies such a diff, which leads to a screen of `size`.
    pub fn apply(&mut self, diff: &[u8], shown: &Screen, size: Size) {
        let mut hidden = self.or_shown(shown).contents();
        hidden.resize(size);
        hidden.apply(diff, Dialect::Native);
        self.0 = Some(Box::new(hidden.contents()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_screen_too_rich_to_send_is_left_out() {
        for (cells, is_sent) in [(10, true), (200, false)] {
            let mut emulator = Emulator::new(Size::new(80, 24));
            emulator.keep_history(Some(1));
            for cell in 0..cells {
                emulator.write(format!("\x1b]8;;{cell:u<2000}\x07x").as_bytes());
            }
            emulator.write(b"\x1b[?1049h");
            let diff = HiddenPrimary::of(&emulator).diff(&HiddenPrimary::default(), None);
            assert_eq!(!diff.unwrap().is_empty(), is_sent);
        }
    }
}
