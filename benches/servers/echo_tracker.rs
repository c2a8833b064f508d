//! Chooses the keys to type into a session, and times their echoes.

use std::collections::VecDeque;
use std::time::Duration;

use mpmosh::backend::Time;
use mpmosh::internals::terminal::Screen;

/// Keys in a line, of which the last is Enter.
const LINE_LEN: u16 = 60;

/// An echo is recognised by where it leaves the cursor, so it counts only if no key before it in
/// its line was lost or doubled. The cursor must start at the left edge.
#[derive(Default)]
pub struct EchoTracker {
    column: u16,
    /// When each unanswered key was typed, and the column that it leads to.
    unanswered: VecDeque<(Time, u16)>,
}

impl EchoTracker {
    /// Returns the next key to send, and starts timing it.
    pub fn press(&mut self, now: Time) -> u8 {
        self.column = (self.column + 1) % LINE_LEN;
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
