//! Predictive echo, without I/O: shows the effect of keys before the server confirms it.
//!
//! The predictor keeps the keys that the server's screen does not reflect yet, and replays them on
//! a copy of that screen. Each new screen is compared with the steps of the replay, to find how
//! many keys it has echoed.
//!
//! Predictions stay hidden until an echo confirms that the application behaves like a line editor.
//! Any key of unknown effect, above all Enter, starts a new *epoch*, which needs its own
//! confirmation. That keeps passwords off the screen.

mod editor;
mod key;
mod latency;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use super::Prediction;
use super::session::Session;
use crate::datagram::Time;
use crate::sync::StateNumber;
use crate::terminal::{Cell, Dialect, Position, Screen};
use editor::{LineEditor, PromptEnd};
use key::{Keystroke, KeystrokeDecoder};
use latency::LatencyMonitor;

/// Keys beyond this many are not predicted, which bounds memory and the cost of a replay.
const MAX_PENDING_KEYS: usize = 256;

/// How many cells before the cursor are compared when matching two screens. Cells further left may
/// belong to another tmux pane.
const CONTEXT_COLUMNS: u16 = 16;

/// The parts of the session's state that prediction depends on.
#[derive(Clone, Copy)]
pub struct ServerView<'a> {
    screen: &'a Screen,
    /// The echo acknowledgement: the newest input state whose keys the application has had time to
    /// echo on `screen`.
    echo_ack: StateNumber,
    /// The number of the input state that will carry keys typed now.
    next_number: StateNumber,
    srtt: Option<Duration>,
}

impl<'a> From<&'a mut Session> for ServerView<'a> {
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
    decoder: KeystrokeDecoder,
    editor: LineEditor,
    latency: LatencyMonitor,
    /// The server's screen before any of the pending keys. `None` until a key is typed.
    base: Option<Screen>,
    pending: VecDeque<PendingKey>,
    confirmed: Confirmed,
}

/// A key that has been neither echoed nor covered by the echo acknowledgement.
struct PendingKey {
    key: Keystroke,
    number: StateNumber,
    typed: Time,
}

/// Which kinds of key the server's echoes have confirmed in this epoch. Each level includes those
/// before it. A password prompt that shows asterisks can reach every level but `Text`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Confirmed {
    Nothing,
    CursorMoves,
    Erasures,
    Text,
}

impl Predictor {
    /// With `overwrite`, characters replace those under the cursor instead of pushing them right.
    pub fn new(mode: Prediction, overwrite: bool) -> Self {
        Self {
            mode,
            decoder: KeystrokeDecoder::default(),
            editor: LineEditor {
                overwrite,
                prompt_end: PromptEnd::AtNextEcho,
                suggestion_style: None,
            },
            latency: LatencyMonitor::default(),
            base: None,
            pending: VecDeque::new(),
            confirmed: Confirmed::Nothing,
        }
    }

    /// Records the bytes of one read from the keyboard. Call it before they are sent.
    pub fn handle_keys(&mut self, now: Time, bytes: &[u8], server: ServerView) {
        if self.mode == Prediction::Never {
            return;
        }
        self.reconcile(now, server);
        // Output that moved the cursor without a key may have been a password prompt.
        if !(self.base.as_ref()).is_some_and(|base| same_cursor_context(base, server.screen)) {
            self.confirmed = Confirmed::Nothing;
        }
        if self.pending.is_empty() {
            self.set_base(server.screen);
        }
        for key in self.decoder.read(bytes) {
            self.push(now, key, server.next_number);
        }
    }

    /// Withdraws all predictions, because a new size is about to be sent.
    pub fn handle_resize(&mut self, now: Time, server: ServerView) {
        self.confirmed = Confirmed::Nothing;
        if !self.pending.is_empty() {
            // The pending keys' echoes are still to come, and must not be mistaken for those of
            // later keys.
            self.pending.clear();
            self.push(now, Keystroke::Other, server.next_number);
        }
    }

    /// Drops all predictions. Call it when state numbers start again.
    pub fn reset(&mut self) {
        self.pending.clear();
        (self.base, self.confirmed) = (None, Confirmed::Nothing);
    }

    /// The server's screen as it is expected to become, or `None` if there is nothing to add.
    pub fn predict(&mut self, now: Time, server: ServerView) -> Option<Screen> {
        if self.pending.is_empty() {
            return None;
        }
        self.reconcile(now, server);
        if self.mode == Prediction::Adaptive && !self.latency.is_noticeable() {
            return None;
        }
        // A half-drawn frame may have the cursor anywhere, so require only that the edited row is
        // unchanged.
        let base = self.base.as_ref()?;
        let cursor = base.cursor();
        if base.row_text(cursor.row) != server.screen.row_text(cursor.row) {
            return None;
        }
        let mut screen = server.screen.clone();
        screen.set_cursor(cursor);
        (self.replay(&mut screen) > 0).then_some(screen)
    }

    /// When the result of [`predict`](Self::predict) may next change without new input.
    pub fn next_deadline(&self, now: Time) -> Option<Time> {
        LatencyMonitor::next_change(now, self.pending.front()?.typed)
    }

    fn push(&mut self, now: Time, key: Keystroke, number: StateNumber) {
        let is_full = self.pending.len() >= MAX_PENDING_KEYS;
        let key = if is_full { Keystroke::Other } else { key };
        if key == Keystroke::Other && self.pending.back().is_some_and(|last| last.key == key) {
            self.pending.pop_back();
        }
        self.pending.push_back(PendingKey {
            key,
            number,
            typed: now,
        });
    }

    /// Removes the pending keys that the server has echoed, or should have echoed by now.
    fn reconcile(&mut self, now: Time, server: ServerView) {
        let due = self
            .pending
            .partition_point(|key| key.number <= server.echo_ack);
        match self.find_echo(server.screen, due) {
            _ if self.pending.is_empty() => {}
            Some((count, level)) => self.accept_echo(now, count, level, server.screen),
            // No echo is overdue, so the mismatch may be a half-drawn frame.
            None if due == 0 && self.confirmed > Confirmed::Nothing => {}
            None => self.start_epoch(due, server.screen),
        }
        let waiting = self.pending.front().map(|oldest| now - oldest.typed);
        self.latency.observe(server.srtt, waiting);
    }

    /// Finds the fewest pending keys, and at least `due`, whose replay matches `screen`. Returns
    /// that count, and the level that their echo confirms.
    fn find_echo(&self, screen: &Screen, due: usize) -> Option<(usize, Confirmed)> {
        let base = self.base.as_ref()?;
        let mut expected = base.clone();
        let (mut count, mut level) = (0, Confirmed::Nothing);
        while count < due || !same_cursor_context(&expected, screen) {
            let key = self.pending.get(count)?.key;
            let from = expected.cursor();
            self.editor.press(&mut expected, key, false)?;

            // A character that passes between the line and its autosuggestion changes only in
            // style.
            let changed = |at| {
                let (old, new) = (base.cell(at), screen.cell(at));
                let is_suggested = |cell: &Cell| Some(cell.style()) == self.editor.suggestion_style;
                old.text() != new.text() || is_suggested(old) != is_suggested(new)
            };
            let is_confirmed = match key {
                Keystroke::Char(c) => {
                    c != ' ' && changed(from) && screen.cell(from).text().starts_with(c)
                }
                Keystroke::Backspace => changed(expected.cursor()),
                _ => screen.cursor() != base.cursor(),
            };
            if is_confirmed {
                level = level.max(Confirmed::needed_for(key));
            }
            count += 1;
        }
        Some((count, level))
    }

    fn accept_echo(&mut self, now: Time, count: usize, level: Confirmed, screen: &Screen) {
        let before = self.set_base(screen);
        self.confirmed = self.confirmed.max(level);
        if let Some(newest) = self.pending.drain(..count).next_back() {
            self.latency.on_echo(now, now - newest.typed);
            if let (PromptEnd::AtNextEcho, Some(before)) = (self.editor.prompt_end, before) {
                self.editor.prompt_end = PromptEnd::At(before.cursor());
            }
        }
    }

    /// Starts a new epoch at `screen`, and drops the first `count` pending keys. Later keys may
    /// still be echoed as predicted.
    fn start_epoch(&mut self, count: usize, screen: &Screen) {
        for PendingKey { key, .. } in self.pending.drain(..count) {
            self.editor.prompt_end = match (key, self.editor.prompt_end) {
                (Keystroke::Enter, _) => PromptEnd::AtNextEcho,
                (_, PromptEnd::AtNextEcho) => PromptEnd::Unknown,
                (_, prompt_end) => prompt_end,
            };
        }
        self.set_base(screen);
        self.confirmed = Confirmed::Nothing;
    }

    /// Makes `screen` the one on which the pending keys are replayed, and returns the one before.
    fn set_base(&mut self, screen: &Screen) -> Option<Screen> {
        if let Some(before) = &self.base {
            self.editor.learn_suggestion_style(before, screen);
        }
        self.base.replace(screen.clone())
    }

    /// Applies to `screen` the pending keys that may be shown, and returns how many there were.
    fn replay(&self, screen: &mut Screen) -> usize {
        let keys = self.pending.iter().map(|pending| pending.key);
        let underline = self.latency.needs_underline();
        if self.mode == Prediction::Experimental {
            let shown = keys.filter_map(|key| match key {
                Keystroke::Enter => {
                    screen.apply(b"\r\n", Dialect::Stock);
                    Some(())
                }
                _ => self.editor.press(screen, key, underline),
            });
            return shown.count();
        }
        keys.take_while(|&key| Confirmed::needed_for(key) <= self.confirmed)
            .map_while(|key| self.editor.press(screen, key, underline))
            .count()
    }
}

impl Confirmed {
    fn needed_for(key: Keystroke) -> Self {
        match key {
            Keystroke::Left | Keystroke::Right => Self::CursorMoves,
            Keystroke::Backspace => Self::Erasures,
            Keystroke::Char(_) | Keystroke::Enter | Keystroke::Other => Self::Text,
        }
    }
}

/// Whether both screens have the cursor at the same position, after the same text. Text after the
/// cursor may differ, as a shell's autosuggestions do.
fn same_cursor_context(a: &Screen, b: &Screen) -> bool {
    let Position { row, column } = a.cursor();
    let mut before =
        (column.saturating_sub(CONTEXT_COLUMNS)..column).map(|column| Position { row, column });
    a.cursor() == b.cursor() && before.all(|at| a.cell(at).text() == b.cell(at).text())
}
