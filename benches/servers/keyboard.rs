//! What is typed into a session that echoes, and which of it has come back.

use std::collections::VecDeque;
use std::time::Duration;

use mpmosh::backend::Time;
use mpmosh::internals::terminal::Screen;

/// Every so many keys, one is Enter.
const LINE: u16 = 60;

/// An echo is known by where it leaves the cursor, so it counts only if no key before it in its
/// line was lost or doubled. The cursor must start at the left edge.
#[derive(Default)]
pub struct Keyboard {
    column: u16,
    /// When each unanswered key was typed, and the column that it leads to.
    unanswered: VecDeque<(Time, u16)>,
}

impl Keyboard {
    pub fn press(&mut self, now: Time) -> u8 {
        self.column = (self.column + 1) % LINE;
        self.unanswered.push_back((now, self.column));
        match self.column {
            0 => b'\r',
            column => b'a' + (column % 26) as u8,
        }
    }

    /// How long each key took that `screen` is the first to show.
    pub fn echoes(&mut self, now: Time, screen: &Screen) -> impl Iterator<Item = Duration> {
        let shown = |&(_, column): &(Time, u16)| column == screen.cursor().column;
        let newest = self.unanswered.iter().position(shown);
        let answered = self.unanswered.drain(..newest.map_or(0, |index| index + 1));
        answered.map(move |(typed, _)| now - typed)
    }
}
