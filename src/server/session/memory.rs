//! Estimates a session's memory, charges it to its user's [budget](super::memory_budget), and keeps
//! the session within that. A standalone session has no budget, and skips all of this.
//!
//! A window is paid for before it is granted, since three bytes of output can fill it. All else is
//! charged after it has grown.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use log::warn;

use super::memory_budget::{MemoryBudget, MemoryCharge, Threshold};
use super::peer::FormerClients;
use super::{MAX_QUEUED_INPUT, Session};
use crate::datagram::Time;
use crate::server::lifecycle::SessionState;
use crate::state::snapshot::{self, Restored};
use crate::sync::{FRAGMENT_OVERHEAD, MAX_HELD_STATES, MAX_MESSAGE, MAX_REASSEMBLY_BYTES};
use crate::terminal::{Cell, Emulator, Line, Size};

/// What any session is charged, in bytes: its connection, and the next two allowances.
const BASE_BYTES: usize = 256 << 10;
const FREE_IN_FLIGHT_BYTES: usize = 128 << 10;
const MIN_HISTORY_LINES: usize = 100;

/// A window of this many cells is always granted.
const MIN_COLUMNS: u16 = 80;
const MIN_ROWS: u16 = 24;

/// What a row and a line of history take beside their contents, in bytes.
const ROW_OVERHEAD: usize = 128;
const LINE_OVERHEAD: usize = 24 + 2 * size_of::<Line>();

/// Smaller changes are not worth a write to the shared counter, or a walk through the history.
const GRANULE_BYTES: usize = 32 << 10;

/// How often a stalled session looks at the budget, which other workers' sessions may have freed.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);

/// One session's memory. All sizes are in bytes.
#[derive(Debug)]
pub struct MemoryAccount {
    charge: MemoryCharge,
    /// The size that has been paid for.
    window: Size,
    /// The size that the client asked for, while it has been given a smaller one.
    wanted_window: Option<Size>,
    /// Whether the emulator has changed since it was measured.
    is_stale: bool,
    /// All that the emulator holds.
    emulator: usize,
    /// The history's part of that, and what the whole was when that part was last counted.
    history: usize,
    emulator_when_counted: usize,
    /// The most that it has held without its history, in any state that state sync may still keep.
    largest_state: usize,
    /// The number of the last state that the client has acknowledged.
    acked: u64,
    /// The client's fragments of long messages. They are taken to be incomplete for good.
    fragments: usize,
    /// The final states of former clients, latest first.
    final_states: [usize; 4],
    queued_input: usize,
    is_holding_states: bool,
    has_dropped_history: bool,
    /// While the pty is not read: when to look at the budget again.
    stalled_until: Option<Time>,
}

impl MemoryAccount {
    /// The account of a new session, or `None` if `budget` has no room for one.
    pub fn admit(budget: &Arc<MemoryBudget>) -> Option<Self> {
        let mut account = Self::uncharged(budget);
        let total = account.total();
        (account.charge.try_set(total, Threshold::Admission)).then_some(account)
    }

    /// The account of a session that an earlier host had, which is never refused.
    pub fn resume(budget: &Arc<MemoryBudget>) -> Self {
        let mut account = Self::uncharged(budget);
        account.charge.set(account.total());
        account
    }

    /// Charges for a restored terminal. Any user can make one up, so one that is far over the
    /// budget loses all but a small window, then its history, and then its screen.
    pub fn fit_restored(&mut self, restored: &mut Restored) {
        let Restored { emulator, handover } = restored;
        self.queued_input = handover.as_ref().map_or(0, |it| it.queued_input.len());
        if self.try_charge_for(emulator) {
            return;
        }
        warn!("a resumed session is over its user's memory budget, so its terminal is cut down");
        if let Some(handover) = handover {
            // A client that can resume obeys flow control, and so never leaves more.
            handover.queued_input.truncate(MAX_QUEUED_INPUT);
            handover.queued_input.shrink_to_fit();
            self.queued_input = handover.queued_input.len();
        }
        emulator.resize(shrink(emulator.screen().size(), 0));
        emulator.clear_bell_and_clipboard();
        reallocate(emulator, true);
        if !self.try_charge_for(emulator) {
            drop_history(emulator, usize::MAX);
            reallocate(emulator, true);
        }
        if !self.try_charge_for(emulator) && self.is_oversized() {
            reallocate(emulator, false);
            self.try_charge_for(emulator);
        }
        self.charge.set(self.total());
    }

    fn uncharged(budget: &Arc<MemoryBudget>) -> Self {
        Self {
            charge: MemoryCharge::new(budget),
            window: Size::new(MIN_COLUMNS, MIN_ROWS),
            wanted_window: None,
            is_stale: true,
            emulator: 0,
            history: 0,
            emulator_when_counted: 0,
            largest_state: 0,
            acked: 0,
            fragments: 0,
            final_states: [0; 4],
            queued_input: 0,
            is_holding_states: false,
            has_dropped_history: false,
            stalled_until: None,
        }
    }

    fn try_charge_for(&mut self, emulator: &Emulator) -> bool {
        (self.window, self.largest_state) = (emulator.screen().size(), 0);
        self.measure(emulator, true);
        self.charge.try_set(self.total(), Threshold::Stall)
    }

    /// Visits each row. It also visits each line of history, if told to or if much has changed.
    fn measure(&mut self, emulator: &Emulator, must_count_history: bool) {
        self.emulator = emulator.memory_size();
        if must_count_history || self.emulator.abs_diff(self.emulator_when_counted) > GRANULE_BYTES
        {
            let lines = emulator.backlog().into_iter().flat_map(|it| it.since(0));
            self.history = lines.map(line_bytes).sum();
            self.emulator_when_counted = self.emulator;
        }
        self.largest_state = self.largest_state.max(self.present_state());
    }

    fn present_state(&self) -> usize {
        self.emulator.saturating_sub(self.history)
    }

    fn total(&self) -> usize {
        let total = BASE_BYTES + window_bytes(self.window) + self.history + self.unreserved();
        total.next_multiple_of(GRANULE_BYTES)
    }

    /// What neither the window nor the history accounts for.
    fn unreserved(&self) -> usize {
        // Links, clusters and the clipboard: in the emulator, and in the two states that
        // `window_bytes` allows for.
        let extras = (self.largest_state).saturating_sub(2 * screen_bytes(self.window));
        3 * extras + self.fragments + self.queued_input + self.final_states.iter().sum::<usize>()
    }

    fn is_oversized(&self) -> bool {
        self.unreserved() > BASE_BYTES
    }

    fn must_stall(&self) -> bool {
        self.is_oversized() && self.charge.room(Threshold::Stall) == 0
    }

    /// Pays for `size`, if that takes at most half of the room. The rest is left for logins.
    fn try_window(&mut self, size: Size) -> bool {
        let (old, most) = (self.window, self.affordable_window_bytes());
        self.window = size;
        let is_granted = window_bytes(size) <= window_bytes(old)
            || size == shrink(size, 0)
            || window_bytes(size) <= most
                && (self.charge).try_set(self.total(), Threshold::Admission);
        self.window = if is_granted { size } else { old };
        is_granted
    }

    /// The present window counts as room, so that asking again gains nothing.
    fn affordable_window_bytes(&self) -> usize {
        let present = window_bytes(self.window);
        present.max((present + self.charge.room(Threshold::Admission)) / 2)
    }

    /// Drops as much old history as the session has grown by beyond the budget.
    fn limit_history(&mut self, emulator: &mut Emulator) {
        let allowed = self.charge.bytes() + self.charge.room(Threshold::History);
        if drop_history(emulator, self.total().saturating_sub(allowed)) {
            self.measure(emulator, true);
            if !mem::replace(&mut self.has_dropped_history, true) {
                warn!("the user's memory budget is used up, so the oldest history is dropped");
            }
        }
    }
}

impl Session {
    /// Charges the session's memory to `account` from now on.
    pub fn set_memory_account(&mut self, account: MemoryAccount) {
        self.memory = Some(account.into());
    }

    /// Brings the charge up to date, and holds the session within its budget. Call this before each
    /// round of polling.
    pub fn apply_memory_budget(&mut self, now: Time) {
        if let Some(memory) = &mut self.memory
            && let Some(size) = memory.wanted_window
            && self.lifecycle.state() == SessionState::Running
            && memory.try_window(size)
        {
            self.resize(now, size);
        }
        let Some(memory) = &mut self.memory else {
            return;
        };
        memory.queued_input = self.pty_queue + self.recent_input;
        if mem::take(&mut memory.is_stale) {
            memory.measure(&self.terminal.emulator, false);
            memory.limit_history(&mut self.terminal.emulator);
        }
        memory.charge.set(memory.total());

        if memory.must_stall() && memory.final_states.iter().sum::<usize>() > BASE_BYTES {
            (self.former_clients, memory.final_states) = (FormerClients::default(), [0; 4]);
            memory.charge.set(memory.total());
        }
        let is_stalled = self.lifecycle.state() == SessionState::Running && memory.must_stall();
        if is_stalled && memory.stalled_until.is_none() {
            warn!("the user is far over their memory budget, so this session's output waits");
        }
        memory.stalled_until = is_stalled.then(|| now + RECHECK_INTERVAL);
        self.limit_states_in_flight(now);
    }

    /// The size to use for a client that asks for `wanted`.
    pub(super) fn affordable_window(&mut self, wanted: Size) -> Size {
        let Some(memory) = &mut self.memory else {
            return wanted;
        };
        let fitting = shrink(wanted, memory.affordable_window_bytes());
        // Another worker may take the room first.
        let sizes = [wanted, fitting, shrink(wanted, window_bytes(memory.window))];
        let size = sizes.into_iter().find(|&size| memory.try_window(size));
        let size = size.unwrap_or(memory.window);
        if size != wanted && memory.wanted_window.is_none() {
            let [wanted, size] = [wanted, size].map(|it| format!("{}x{}", it.columns(), it.rows()));
            warn!("a window of {wanted} is held to {size} by the user's memory budget");
        }
        (memory.wanted_window, memory.is_stale) = ((size != wanted).then_some(wanted), true);
        size
    }

    /// Call this when the emulator has been given output.
    pub(super) fn charge_output(&mut self) {
        if let Some(memory) = &mut self.memory {
            memory.is_stale = true;
        }
    }

    /// Charges for a client's payload. Returns `false` if it must be dropped, as if it were lost.
    pub(super) fn charge_payload(&mut self, payload: &[u8]) -> bool {
        // A fragment's header is a message ID of 8 bytes, then its index and a flag for the last.
        let is_whole_message = payload.get(8..10) == Some(&[0x80, 0]);
        let Some(memory) = self.memory.as_mut().filter(|_| !is_whole_message) else {
            return true;
        };
        if memory.fragments < MAX_REASSEMBLY_BYTES {
            if memory.must_stall() {
                return false;
            }
            memory.fragments += payload.len() + FRAGMENT_OVERHEAD;
        }
        true
    }

    /// Call this before the present client, if there is one, becomes a former one.
    pub(super) fn charge_final_state(&mut self) {
        if let Some(memory) = &mut self.memory
            && self.peer.client().is_some()
        {
            memory.final_states.rotate_right(1);
            memory.final_states[0] = memory.present_state().min(MAX_MESSAGE);
            (memory.fragments, memory.largest_state) = (0, memory.present_state());
        }
    }

    /// When a session whose output waits for memory next looks at the budget.
    pub(super) fn stalled_until(&self) -> Option<Time> {
        self.memory.as_ref()?.stalled_until
    }

    /// Without room for another state, the next one waits for an acknowledgement. That loses
    /// nothing: the client just skips some frames.
    fn limit_states_in_flight(&mut self, now: Time) {
        let Some(memory) = &mut self.memory else {
            return;
        };
        let Some(sync) = self.peer.client_mut().map(|client| &mut client.sync) else {
            memory.largest_state = memory.present_state();
            memory.charge.try_set_in_flight(0);
            return;
        };
        let acked = sync.acked().0;
        let unacked = match sync.unacked_since() {
            Some(_) => (sync.next_number().0 - acked).saturating_sub(1),
            None => 0,
        };
        if mem::replace(&mut memory.acked, acked) != acked && unacked == 0 {
            memory.largest_state = memory.present_state();
        }
        // The window pays for the first unacknowledged state, so this pays for one more.
        let bytes = unacked.min(MAX_HELD_STATES as u64) as usize * memory.largest_state;
        let must_hold =
            !(memory.charge).try_set_in_flight(bytes.saturating_sub(FREE_IN_FLIGHT_BYTES));
        if mem::replace(&mut memory.is_holding_states, must_hold) || must_hold {
            sync.hold(None);
            sync.hold(must_hold.then(|| now + RECHECK_INTERVAL));
        }
    }
}

fn screen_bytes(size: Size) -> usize {
    size.cells() * size_of::<Cell>() + usize::from(size.rows()) * ROW_OVERHEAD
}

/// Four full screens: the primary, the alternate, the acknowledged state and one in flight.
fn window_bytes(size: Size) -> usize {
    4 * screen_bytes(size)
}

fn line_bytes(line: &Line) -> usize {
    line.size_bytes() + LINE_OVERHEAD
}

/// `size` scaled down until its window takes at most `bytes`, but not below the least window.
fn shrink(size: Size, bytes: usize) -> Size {
    let bytes = bytes.max(window_bytes(Size::new(MIN_COLUMNS, MIN_ROWS)));
    if window_bytes(size) <= bytes {
        return size;
    }
    let scale = (bytes as f64 / window_bytes(size) as f64).sqrt();
    let rows = ((f64::from(size.rows()) * scale) as u16).max(MIN_ROWS.min(size.rows()));
    let row_bytes = bytes / 4 / usize::from(rows);
    let columns = row_bytes.saturating_sub(ROW_OVERHEAD) / size_of::<Cell>();
    Size::new(columns.min(size.columns().into()) as u16, rows)
}

/// Drops at least `bytes` of the oldest history if it can. Returns whether it dropped any.
fn drop_history(emulator: &mut Emulator, bytes: usize) -> bool {
    let Some(backlog) = emulator.backlog().filter(|_| bytes > 0) else {
        return false;
    };
    let (start, max_lines) = (backlog.start(), backlog.max_lines());
    let mut freed = 0;
    let dropped = backlog.since(0).take_while(|line| {
        let is_needed = freed < bytes;
        freed += line_bytes(line);
        is_needed
    });
    let kept = (backlog.end() - start) as usize - dropped.count();
    emulator.limit_history(kept.max(MIN_HISTORY_LINES).min(max_lines));
    // The history may grow again once there is room.
    emulator.limit_history(max_lines);
    emulator.backlog().is_some_and(|it| it.start() > start)
}

/// Replaces `emulator` with a copy, or else a blank one, since rows and backlogs that shrink keep
/// their buffers. History keeps its positions.
fn reallocate(emulator: &mut Emulator, keeps_contents: bool) {
    let copy = keeps_contents.then(|| snapshot::unpack(&snapshot::pack(emulator, None)));
    let blank = || Emulator::new(emulator.screen().size());
    let mut new = copy.flatten().map_or_else(blank, |it| it.emulator);
    if let Some(old) = emulator.backlog() {
        new.keep_history(Some(old.max_lines()));
        let lines = new.backlog().map_or(0, |it| it.end() - it.start());
        new.renumber_history(old.end() - lines, old.erased());
    }
    *emulator = new;
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::datagram::Key;
    use crate::login::Wire;

    const MIB: usize = 1 << 20;

    fn session(account: MemoryAccount, size: Size) -> Session {
        let mut session = Session::new(Time::ZERO, Key::generate(), &Wire::Stock);
        session.terminal.emulator.keep_history(Some(100_000));
        session.set_memory_account(account);
        session.advance(
            Time::ZERO,
            crate::server::lifecycle::LifecycleEvent::ClientHeard,
        );
        session.resize(Time::ZERO, size);
        session.apply_memory_budget(Time::ZERO);
        session
    }

    fn admit(budget: &Arc<MemoryBudget>, size: Size) -> Session {
        session(MemoryAccount::admit(budget).unwrap(), size)
    }

    fn print(session: &mut Session, output: &str) {
        session.handle_output(Time::ZERO, output.as_bytes());
        while !session.emulate_pending(Time::ZERO) {}
        session.apply_memory_budget(Time::ZERO);
    }

    fn size(session: &Session) -> Size {
        session.terminal.emulator.screen().size()
    }

    #[test]
    fn the_default_budget_fits_a_thousand_ordinary_sessions_and_a_few_huge_ones() {
        let budget = MemoryBudget::new(crate::server::args::MemorySize::DEFAULT.bytes());
        let mut sessions = Vec::new();
        for (count, wanted) in [(1000, Size::new(160, 48)), (4, Size::new(960, 270))] {
            for _ in 0..count {
                sessions.push(admit(&budget, wanted));
                assert_eq!(sessions.last().map(size), Some(wanted));
            }
        }
        // The fullest history is 100,000 lines of 400 bytes.
        let account = MemoryAccount::admit(&budget).unwrap();
        assert!(account.charge.room(Threshold::Admission) > 4 * 100_000 * (400 + LINE_OVERHEAD));
    }

    #[test]
    fn a_window_is_held_to_what_fits_and_grows_once_there_is_room() {
        let (budget, wanted) = (MemoryBudget::new(32 * MIB), Size::new(500, 200));
        let first = admit(&budget, wanted);
        let mut second = admit(&budget, wanted);
        assert_eq!(size(&first), wanted);
        assert!((wanted.cells() / 2..wanted.cells()).contains(&size(&second).cells()));
        drop(first);
        second.apply_memory_budget(Time::ZERO);
        assert_eq!(size(&second), wanted);
    }

    #[test]
    fn history_is_dropped_only_after_logins_are_refused() {
        let budget = MemoryBudget::new(2 * MIB);
        let mut session = admit(&budget, Size::new(80, 24));
        let mut has_refused = false;
        for _ in 0..300 {
            print(&mut session, &"0123456789".repeat(800));
            let has_dropped = session.terminal.emulator.backlog().unwrap().start() > 0;
            assert!(has_refused || !has_dropped);
            has_refused |= MemoryAccount::admit(&budget).is_none();
        }
        assert!((MIB..2 * MIB).contains(&session.terminal.emulator.memory_size()));
        assert!(session.wants_output());
        drop(session);
        assert!(MemoryAccount::admit(&budget).is_some());
    }

    #[test]
    fn far_over_the_budget_only_an_oversized_session_waits() {
        let budget = MemoryBudget::new(4 * MIB);
        let [mut ordinary, mut first, mut second] =
            [(); 3].map(|()| admit(&budget, Size::new(80, 24)));
        let copy = format!("\x1b]52;c;{}\x07", "A".repeat(MIB));
        print(&mut first, &copy);
        print(&mut second, &copy);
        print(&mut ordinary, "text");
        assert!(ordinary.wants_output() && !second.wants_output());
        assert!(!second.charge_payload(&[0; 100]));
        drop(first);
        second.apply_memory_budget(second.stalled_until().unwrap());
        assert!(second.wants_output() && second.charge_payload(&[0; 100]));
    }

    #[test]
    fn a_restored_terminal_is_cut_down_only_if_it_is_far_over_the_budget() {
        let wanted = Size::new(500, 200);
        for (limit, is_whole) in [(10 * MIB, true), (MIB, false), (0, false)] {
            let mut emulator = Emulator::new(wanted);
            emulator.keep_history(Some(1000));
            emulator.write(b"\x1b#8\x1b[200H\n\n\x1b[H");
            let handover = None;
            let mut restored = Restored { emulator, handover };
            MemoryAccount::resume(&MemoryBudget::new(limit)).fit_restored(&mut restored);
            let emulator = restored.emulator;
            assert_eq!(emulator.screen().size() == wanted, is_whole);
            assert_eq!(emulator.memory_size() > BASE_BYTES, is_whole);
            assert!(emulator.screen().used_rows() > 0);
            assert_eq!(emulator.backlog().unwrap().end(), 2);
        }
    }
}
