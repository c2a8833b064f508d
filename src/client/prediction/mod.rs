//! Predictive echo, without I/O: shows what keys will do before the server says so.
//!
//! The predictor keeps the keys that the server's screen does not reflect yet, and plays them on a
//! copy of it. Each new screen is compared with the steps of that replay, which tells how many
//! keys it has echoed. Nothing is shown until an echo has proved that the application behaves like
//! a line editor, and any key of unknown effect, Enter above all, calls for a new proof.

mod editor;
mod key;
mod lag;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use super::Prediction;
use super::session::Session;
use crate::multipath::Time;
use crate::sync::StateNumber;
use crate::terminal::{Dialect, Position, Screen};
use editor::{Editor, Margin};
use key::{Key, KeyReader};
use lag::Lag;

/// Keys past this many are not predicted, which bounds memory and the cost of a replay.
const MAX_PENDING: usize = 256;

/// How many cells before the cursor tell one state of a line from another. Those further off may
/// belong to another pane.
const CONTEXT: u16 = 16;

/// What the client knows of the server.
#[derive(Clone, Copy)]
pub struct Remote<'a> {
    screen: &'a Screen,
    /// The newest state whose keys have had their time to show on `screen`.
    echo_ack: StateNumber,
    /// The state that keys typed now will travel in.
    next_number: StateNumber,
    srtt: Option<Duration>,
}

impl<'a> From<&'a mut Session> for Remote<'a> {
    fn from(session: &'a mut Session) -> Self {
        Self {
            srtt: session.endpoint().conditions().map(|link| link.srtt),
            screen: session.screen(),
            echo_ack: session.echo_ack(),
            next_number: session.next_number(),
        }
    }
}

pub struct Predictor {
    mode: Prediction,
    reader: KeyReader,
    editor: Editor,
    lag: Lag,
    /// The server's screen before any of the pending keys. `None` until a key is typed.
    base: Option<Screen>,
    pending: VecDeque<Pending>,
    trust: Trust,
}

/// A key that has neither been echoed nor had its time.
struct Pending {
    key: Key,
    number: StateNumber,
    typed: Time,
}

/// What echoes have proved in this epoch, which is since the last key that was not foreseen.
/// A prompt that shows asterisks can earn all but the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Trust {
    Nothing,
    Moves,
    Erasures,
    Text,
}

impl Predictor {
    /// With `overwrite`, characters replace those under the cursor instead of pushing them right.
    pub fn new(mode: Prediction, overwrite: bool) -> Self {
        Self {
            mode,
            reader: KeyReader::default(),
            editor: Editor {
                overwrite,
                margin: Margin::AtNextEcho,
            },
            lag: Lag::default(),
            base: None,
            pending: VecDeque::new(),
            trust: Trust::Nothing,
        }
    }

    /// Takes one read's worth of bytes that are about to be sent.
    pub fn handle_keys(&mut self, now: Time, bytes: &[u8], remote: Remote) {
        if self.mode == Prediction::Never {
            return;
        }
        self.catch_up(now, remote);
        // Whatever moved the cursor by itself may have been a password prompt.
        if !(self.base.as_ref()).is_some_and(|base| same_place(base, remote.screen)) {
            self.trust = Trust::Nothing;
        }
        if self.pending.is_empty() {
            self.base = Some(remote.screen.clone());
        }
        for key in self.reader.read(bytes) {
            self.push(now, key, remote.next_number);
        }
    }

    /// Withdraws all predictions, because a new size is about to be sent.
    pub fn handle_resize(&mut self, now: Time, remote: Remote) {
        self.trust = Trust::Nothing;
        if !self.pending.is_empty() {
            // Their echoes are still to come, and must not be taken for those of later keys.
            self.pending.clear();
            self.push(now, Key::Other, remote.next_number);
        }
    }

    /// The server's screen as it is expected to become, or `None` if there is nothing to add.
    pub fn predict(&mut self, now: Time, remote: Remote) -> Option<Screen> {
        if self.pending.is_empty() {
            return None;
        }
        self.catch_up(now, remote);
        if self.mode == Prediction::Adaptive && !self.lag.is_felt() {
            return None;
        }
        // A frame caught half drawn may have the cursor anywhere, but the line must be intact.
        let base = self.base.as_ref()?;
        let cursor = base.cursor();
        if base.row_text(cursor.row) != remote.screen.row_text(cursor.row) {
            return None;
        }
        let mut screen = remote.screen.clone();
        screen.set_cursor(cursor);
        (self.replay(&mut screen) > 0).then_some(screen)
    }

    /// When [`predict`](Self::predict) may give something else without new input.
    pub fn next_deadline(&self, now: Time) -> Option<Time> {
        Lag::next_change(now, self.pending.front()?.typed)
    }

    fn push(&mut self, now: Time, key: Key, number: StateNumber) {
        let is_full = self.pending.len() >= MAX_PENDING;
        let key = if is_full { Key::Other } else { key };
        if key == Key::Other && self.pending.back().is_some_and(|last| last.key == key) {
            self.pending.pop_back();
        }
        self.pending.push_back(Pending {
            key,
            number,
            typed: now,
        });
    }

    /// Retires the keys that the server has echoed, or should have.
    fn catch_up(&mut self, now: Time, remote: Remote) {
        let due = self
            .pending
            .partition_point(|key| key.number <= remote.echo_ack);
        match self.find_echo(remote.screen, due) {
            _ if self.pending.is_empty() => {}
            Some((count, proof)) => self.accept(now, count, proof, remote.screen),
            // The rest of the frame may yet come.
            None if due == 0 && self.trust > Trust::Nothing => {}
            None => self.start_epoch(due, remote.screen),
        }
        let waiting = self.pending.front().map(|oldest| now - oldest.typed);
        self.lag.observe(remote.srtt, waiting);
    }

    /// The fewest keys, and at least `due`, that explain `screen`, and what their echo proves.
    fn find_echo(&self, screen: &Screen, due: usize) -> Option<(usize, Trust)> {
        let base = self.base.as_ref()?;
        let mut expected = base.clone();
        let (mut count, mut proof) = (0, Trust::Nothing);
        while count < due || !same_place(&expected, screen) {
            let key = self.pending.get(count)?.key;
            let from = expected.cursor();
            self.editor.press(&mut expected, key, false)?;

            let changed = |at| screen.cell(at).text() != base.cell(at).text();
            let is_proved = match key {
                Key::Char(c) => {
                    c != ' ' && changed(from) && screen.cell(from).text().starts_with(c)
                }
                Key::Backspace => changed(expected.cursor()),
                _ => screen.cursor() != base.cursor(),
            };
            if is_proved {
                proof = proof.max(Trust::needed_for(key));
            }
            count += 1;
        }
        Some((count, proof))
    }

    fn accept(&mut self, now: Time, count: usize, proof: Trust, screen: &Screen) {
        let before = self.base.replace(screen.clone());
        self.trust = self.trust.max(proof);
        if let Some(newest) = self.pending.drain(..count).next_back() {
            self.lag.on_echo(now, now - newest.typed);
            if let (Margin::AtNextEcho, Some(before)) = (self.editor.margin, before) {
                self.editor.margin = Margin::At(before.cursor());
            }
        }
    }

    /// Gives up on the first `count` keys. Those after them may still match, from `screen` on.
    fn start_epoch(&mut self, count: usize, screen: &Screen) {
        for Pending { key, .. } in self.pending.drain(..count) {
            self.editor.margin = match (key, self.editor.margin) {
                (Key::Enter, _) => Margin::AtNextEcho,
                (_, Margin::AtNextEcho) => Margin::Unknown,
                (_, margin) => margin,
            };
        }
        self.base = Some(screen.clone());
        self.trust = Trust::Nothing;
    }

    /// Plays on `screen` the keys that may be shown, and returns how many there were.
    fn replay(&self, screen: &mut Screen) -> usize {
        let keys = self.pending.iter().map(|pending| pending.key);
        let underline = self.lag.is_long();
        if self.mode == Prediction::Experimental {
            let shown = keys.filter_map(|key| match key {
                Key::Enter => {
                    screen.apply(b"\r\n", Dialect::Stock);
                    Some(())
                }
                _ => self.editor.press(screen, key, underline),
            });
            return shown.count();
        }
        keys.take_while(|&key| Trust::needed_for(key) <= self.trust)
            .map_while(|key| self.editor.press(screen, key, underline))
            .count()
    }
}

impl Trust {
    fn needed_for(key: Key) -> Self {
        match key {
            Key::Left | Key::Right => Self::Moves,
            Key::Backspace => Self::Erasures,
            Key::Char(_) | Key::Enter | Key::Other => Self::Text,
        }
    }
}

/// Whether both cursors stand in one place, after the same text. What follows them may differ, as
/// a shell's suggestions do.
fn same_place(a: &Screen, b: &Screen) -> bool {
    let Position { row, column } = a.cursor();
    let mut before =
        (column.saturating_sub(CONTEXT)..column).map(|column| Position { row, column });
    a.cursor() == b.cursor() && before.all(|at| a.cell(at).text() == b.cell(at).text())
}
