//! The server's side: which lines go with which state.

use super::budget::Budget;
use super::{BACKLOG_LINES, EncodedLine, HistoryHeader};
use crate::sync::SendContext;
use crate::terminal::{Backlog, Screen};

/// How many slices may be unacknowledged.
const MAX_SLICES: usize = 2;

/// The final state has few tries, so it carries no more than this many bytes of lines.
const LAST_SLICE: usize = 16 << 10;

/// The history's part of a state: three positions in the backlog.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Positions {
    /// A client that holds the state needs no line before this. A later state may promise less.
    sent: u64,
    /// The screen's top row.
    top: u64,
    /// See [`Backlog::erased`].
    erased: u64,
}

/// Tracks how much of the backlog one client has.
#[derive(Debug)]
pub struct HistorySender {
    /// The position that is 0 to this client.
    origin: u64,
    /// The client needs no line before this.
    confirmed: u64,
    /// The last screen that it acknowledged, and the position of its top row.
    acked: Option<(Screen, u64)>,
    budget: Budget,
    /// The size of a slice in bytes: the last budget that was not 0.
    slice: usize,
}

impl HistorySender {
    /// For a client that has nothing. It gets the lines since the last erasure, but not the
    /// erasure.
    pub fn new(backlog: &Backlog) -> Self {
        Self {
            origin: backlog.erased(),
            confirmed: backlog.erased(),
            acked: None,
            budget: Budget::default(),
            slice: 1,
        }
    }

    /// For a client that has the lines before `received`, and counts positions as `backlog` does.
    pub fn resuming(backlog: &Backlog, received: u64) -> Self {
        Self {
            origin: 0,
            confirmed: received.min(backlog.end()),
            ..Self::new(backlog)
        }
    }

    /// The client's positions for the start of `backlog` and for its latest erasure.
    pub fn client_positions(&self, backlog: &Backlog) -> (u64, u64) {
        (
            backlog.start() - self.origin,
            backlog.erased() - self.origin,
        )
    }

    pub fn initial(&self) -> Positions {
        Positions {
            sent: self.origin,
            top: self.origin,
            erased: self.origin,
        }
    }

    /// The positions of the state after `last`.
    pub fn next(&mut self, backlog: &Backlog, last: Positions, context: &SendContext) -> Positions {
        let budget = self.budget.next(context);
        if budget > 0 {
            self.slice = budget;
        }
        let unsent = self.needed(backlog).max(last.sent);
        // Since `last`, more has come than the backlog holds, or than a slice would carry.
        let is_flooding = || {
            last.top < backlog.start()
                || end_of_slice(backlog, last.top, self.slice) < backlog.end()
        };
        // Lines are being skipped and more would be, so the link is kept for the screen.
        let is_outpaced = || unsent < backlog.start() && is_flooding();
        let sent = if budget == 0 {
            self.end_of_free_lines(backlog)
        } else if self.has_more(backlog, last) && !is_outpaced() {
            end_of_slice(backlog, unsent, budget)
        } else {
            last.sent
        };
        Positions {
            sent,
            top: backlog.end(),
            erased: backlog.erased(),
        }
    }

    /// Whether lines wait that could follow `last` now.
    pub fn has_more(&self, backlog: &Backlog, last: Positions) -> bool {
        let needed = self.needed(backlog);
        needed.max(last.sent) < end_of_slice(backlog, needed, MAX_SLICES * self.slice)
    }

    /// Whether the client lacks more than the final state could bring.
    pub fn is_behind(&self, backlog: &Backlog) -> bool {
        end_of_slice(backlog, self.needed(backlog), LAST_SLICE) < backlog.end()
    }

    /// What takes a client from `from`, whose screen is `base`, to `to`.
    pub fn diff(
        &self,
        backlog: &Backlog,
        base: Option<&Screen>,
        from: Positions,
        to: Positions,
    ) -> Option<(HistoryHeader, Vec<EncodedLine>)> {
        let held = from.sent.max(self.confirmed);
        if (from.top, from.erased) == (to.top, to.erased) && to.sent <= held {
            return None;
        }
        // Lines that have left the backlog since the state was taken are skipped after all.
        let first = held.max(backlog.start()).min(to.sent);
        let count = (to.sent - first) as usize;
        let on_screen = base.map_or(0, |base| {
            on_screen(backlog, first, base, from.top).min(count)
        });
        let header = HistoryHeader {
            top: to.top - self.origin,
            first: first - self.origin,
            on_screen: on_screen as u32,
            erased: match to.erased == from.erased {
                true => 0,
                false => to.erased - self.origin,
            },
            extra: backlog.max_lines().saturating_sub(BACKLOG_LINES) as u32,
        };
        let lines = backlog.since(first).take(count).skip(on_screen);
        Some((header, lines.map(EncodedLine::from).collect()))
    }

    pub fn on_ack(&mut self, screen: Option<&Screen>, positions: Positions) {
        self.confirmed = self.confirmed.max(positions.sent);
        self.acked = screen.map(|screen| (screen.clone(), positions.top));
    }

    /// The position of the first line that the client may lack and would want.
    fn needed(&self, backlog: &Backlog) -> u64 {
        self.confirmed.max(backlog.erased())
    }

    /// The position after the lines that cost nothing to send, being on the acknowledged screen.
    /// Any slice in flight is left out, so that an echo need not wait for that to arrive.
    fn end_of_free_lines(&self, backlog: &Backlog) -> u64 {
        let needed = self.needed(backlog);
        let free = |(screen, top): &(Screen, u64)| on_screen(backlog, needed, screen, *top);
        needed + self.acked.as_ref().map_or(0, free) as u64
    }
}

/// The position after the lines from `first` on that it takes to use up `bytes`.
fn end_of_slice(backlog: &Backlog, first: u64, bytes: usize) -> u64 {
    let mut spent = 0;
    let lines = backlog.since(first).take_while(|line| {
        let has_room = spent < bytes;
        spent += line.size_bytes();
        has_room
    });
    first.max(backlog.start()) + lines.count() as u64
}

/// How many lines from `first` on stand unchanged on `screen`, whose top row is at `top`.
fn on_screen(backlog: &Backlog, first: u64, screen: &Screen, top: u64) -> usize {
    if first < top.max(backlog.start()) {
        return 0;
    }
    let rows = (0..).zip(screen.lines()).skip((first - top) as usize);
    let pairs = backlog.since(first).zip(rows);
    pairs
        .take_while(|(line, (row, shown))| *line == shown && !screen.has_gap(*row))
        .count()
}
