//! The client's side: the lines that have arrived and are yet to be printed.

use super::{BACKLOG_LINES, HistoryHeader};
use crate::login::BacklogSize;
use crate::terminal::{Backlog, HistoryUpdate, Line, Screen};

/// Takes lines from diffs that overlap and come in any order, and gives each out once.
#[derive(Debug)]
pub struct HistoryReceiver {
    /// Room for a server's whole backlog, and as much again.
    waiting: Backlog,
    /// The position up to which all has been given out or accounted for.
    taken: u64,
}

impl Default for HistoryReceiver {
    fn default() -> Self {
        Self {
            waiting: Backlog::new(2 * BACKLOG_LINES),
            taken: 0,
        }
    }
}

impl HistoryReceiver {
    /// Takes the header of a diff from the screen `base`, whose top row is at `base_top`. Returns
    /// the position of the line that follows.
    pub(in crate::state) fn begin(
        &mut self,
        header: &HistoryHeader,
        base: &Screen,
        base_top: u64,
    ) -> u64 {
        let held = BACKLOG_LINES.saturating_add(header.extra as usize);
        self.waiting
            .set_max_lines(2 * held.min(BacklogSize::MAX.lines()));
        self.waiting.erase_to(header.erased);
        self.waiting.skip_to(header.first);
        let row = usize::try_from(header.first.saturating_sub(base_top)).unwrap_or(usize::MAX);
        let mut position = header.first;
        if header.on_screen > 0 {
            let rows = base.lines().skip(row).take(header.on_screen as usize);
            rows.for_each(|line| self.add(&mut position, line));
        }
        position
    }

    /// Takes the line at `position` unless it has been seen, and moves `position` on.
    pub(in crate::state) fn add(&mut self, position: &mut u64, line: Line) {
        if *position == self.waiting.end() {
            self.waiting.push(line);
        }
        *position = position.saturating_add(1);
    }

    /// The position after the last line that has arrived.
    pub fn end(&self) -> u64 {
        self.waiting.end()
    }

    /// Adds the rows in use of `screen`, whose top row is at `top`, when the server has lost it.
    pub fn add_screen(&mut self, screen: &Screen, mut top: u64) {
        self.waiting.skip_to(top);
        let mut rows = screen.lines().take(screen.used_rows().into()).peekable();
        while let Some(mut line) = rows.next() {
            line.wrapped &= rows.peek().is_some();
            self.add(&mut top, line);
        }
    }

    /// What can be printed above a screen whose top row is at `top`. `can_join` says whether a
    /// wrapped line could go on in that row as it will be drawn.
    pub fn take(&mut self, top: u64, can_join: bool) -> HistoryUpdate {
        let waiting = &self.waiting;
        let is_up_to_date = waiting.end() >= top;
        let end = if waiting.is_half_full() || is_up_to_date && can_join {
            waiting.end()
        } else if self.skipped() > 0 && !is_up_to_date {
            // A flood may outrun the link again, and one marker should stand for all of it.
            waiting.start()
        } else {
            // A wrapped line waits for its rest, to be printed as one.
            let unfinished = waiting.since(0).rev().take_while(|line| line.wrapped);
            waiting.end() - unfinished.count() as u64
        };
        self.take_until(end, top)
    }

    /// Like [`take`](Self::take), but holds all lines back while more are on their way and there
    /// is room to wait for them.
    pub fn take_when_complete(&mut self, top: u64, can_join: bool) -> HistoryUpdate {
        match self.waiting.end() >= top || self.waiting.is_half_full() {
            true => self.take(top, can_join),
            false => self.take_until(self.waiting.start(), top),
        }
    }

    /// All that is left when no more will come, with a marker for what never did.
    pub fn take_remaining(&mut self, top: u64) -> HistoryUpdate {
        let mut scrolled = self.take_until(self.waiting.end(), 0);
        if top > self.taken {
            if let Some(last) = scrolled.lines.last_mut() {
                last.wrapped = false;
            }
            scrolled.lines.push(skip_marker(top - self.taken));
            self.waiting.skip_to(top);
            self.taken = top;
        }
        scrolled
    }

    fn take_until(&mut self, end: u64, top: u64) -> HistoryUpdate {
        let erase = self.waiting.erased() > self.taken;
        self.taken = self.taken.max(self.waiting.erased());
        let mut lines = Vec::new();
        let count = end - self.waiting.start();
        if count > 0 {
            lines.extend((self.skipped() > 0).then(|| skip_marker(self.skipped())));
            lines.extend((0..count).map_while(|_| self.waiting.pop()));
            self.taken = end;
        }
        HistoryUpdate {
            erase,
            lines,
            missing: usize::try_from(top.saturating_sub(self.taken)).unwrap_or(usize::MAX),
        }
    }

    /// How many lines are missing before those that wait.
    fn skipped(&self) -> u64 {
        self.waiting.start() - self.taken.max(self.waiting.erased())
    }
}

/// The line that stands in the history for `skipped` lines that never came.
fn skip_marker(skipped: u64) -> Line {
    let plural = if skipped == 1 { "" } else { "s" };
    let text = format!("[mpmosh: {skipped} line{plural} skipped]");
    Line {
        columns: text.len() as u16,
        text: format!("\x1b[7m{text}").into_bytes().into(),
        wrapped: false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::terminal::Size;

    #[test]
    fn a_terminal_that_takes_nothing_is_kept_at_most_two_backlogs() {
        for (extra, kept) in [(0, 20_000), (5000, 30_000), (u32::MAX, 200_000)] {
            let (mut receiver, line) = (HistoryReceiver::default(), skip_marker(0));
            let header = HistoryHeader {
                extra,
                ..HistoryHeader::default()
            };
            let mut top = receiver.begin(&header, &Screen::new(Size::new(1, 1)), 0);
            (0..kept + 7).for_each(|_| receiver.add(&mut top, line.clone()));
            let lines = receiver.take(top, true).lines;
            assert_eq!((&lines[0], lines.len()), (&skip_marker(7), kept + 1));
        }
    }
}
