//! The server's terminal: its screen, its history, how far it reflects the user's keys, and the
//! command's exit status.

use prost::Message;

use super::entries::{read_entry, write_entry};
use super::history::{
    BACKLOG_LINES, EncodedLine, HiddenPrimary, HistoryHeader, HistoryReceiver, HistorySender,
    Positions,
};
use super::{Bytes, Resize};
use crate::login::{Capability, Wire};
use crate::sync::{LocalObject, Malformed, RemoteObject, SendContext, StateNumber};
use crate::terminal::{Backlog, Dialect, Emulator, Screen, Size};

/// The states that await acknowledgement have at most this many cells: four of the largest screens.
const MAX_HELD_CELLS: usize = 4 * Size::MAX.columns() as usize * Size::MAX.rows() as usize;

#[derive(Message)]
struct TerminalEntry {
    #[prost(message, optional, tag = "2")]
    output: Option<Bytes>,
    #[prost(message, optional, tag = "3")]
    resize: Option<Resize>,
    #[prost(message, optional, tag = "7")]
    echo_ack: Option<EncodedEchoAck>,
    /// Not on the stock wire.
    #[prost(uint32, optional, tag = "16")]
    exit_code: Option<u32>,
    /// Only with the `scrollback` capability.
    #[prost(message, optional, tag = "17")]
    history: Option<HistoryHeader>,
    /// Only after a `history` entry.
    #[prost(message, optional, tag = "18")]
    line: Option<EncodedLine>,
    /// A stock client skips it.
    #[prost(enumeration = "DisconnectReason", optional, tag = "19")]
    disconnect: Option<i32>,
    /// Only with the `scrollback` capability. It comes after any `resize`.
    #[prost(bytes = "vec", optional, tag = "20")]
    primary: Option<Vec<u8>>,
    /// Not on the stock wire. It comes with an `exit_code`, which is all that older clients read.
    #[prost(enumeration = "HangUpReason", optional, tag = "21")]
    hang_up: Option<i32>,
    /// Not on the stock wire.
    #[prost(uint64, optional, tag = "22")]
    key_limit: Option<u64>,
}

/// Why a client's connection ends though the shell lives on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum DisconnectReason {
    /// The server process is stopping. Reasons from later releases read as this one.
    Released = 0,
    /// The client asked for it.
    Detached = 1,
    /// Another client has attached.
    TakenOver = 2,
    /// The host is stopping, and the client can resume with the next. Only with `resume`.
    Restarting = 3,
}

/// Why a session ends without an exit status from its command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum HangUpReason {
    /// `mpmosh-server kill`, or a signal. Reasons from later releases read as this one.
    Killed = 0,
    /// The server's network time-out ran out.
    NetworkTimeout = 1,
    /// The shell's keeper died, and so the shell's status is unknown.
    KeeperLost = 2,
}

#[derive(Message)]
struct EncodedEchoAck {
    #[prost(uint64, tag = "8")]
    number: u64,
}

/// A state of the terminal. `S` is the screen, which a server does not know for state 0. `H` is the
/// state's place in the history, of which a client knows only the position of the top row.
#[derive(Clone, Debug, Default)]
pub struct TerminalState<S, H> {
    /// What the terminal shows.
    pub screen: S,
    /// How much has scrolled off it.
    pub history: H,
    /// What it hides, if it is the alternate one.
    pub primary: HiddenPrimary,
    /// See [`EchoAck`](super::EchoAck).
    pub echo_ack: StateNumber,
    /// The command's exit status, once it has one.
    pub exit_code: Option<u8>,
    /// Set in a final state if the connection ends but the shell lives on.
    pub disconnect: Option<DisconnectReason>,
    /// Set in a final state if the shell was ended from outside.
    pub hang_up: Option<HangUpReason>,
    /// Flow control: the server has room for keys up to this position in the user's input.
    pub key_limit: Option<u64>,
}

/// A state of the terminal as the client holds it.
pub type MirroredState = TerminalState<Screen, u64>;

/// The server's side.
pub struct ServerTerminal {
    /// The terminal that the command writes to.
    pub emulator: Emulator,
    /// See [`TerminalState::echo_ack`].
    pub echo_ack: StateNumber,
    /// See [`TerminalState::exit_code`].
    pub exit_code: Option<u8>,
    /// See [`TerminalState::disconnect`].
    pub disconnect: Option<DisconnectReason>,
    /// See [`TerminalState::hang_up`].
    pub hang_up: Option<HangUpReason>,
    /// See [`TerminalState::key_limit`].
    pub key_limit: Option<u64>,
    dialect: Dialect,
    /// Absent unless the client takes scrollback.
    history: Option<HistorySender>,
}

impl ServerTerminal {
    /// The terminal that an earlier host had, or else a blank one, whose size the client's first
    /// event will set. It keeps history if `wire` carries any.
    pub fn new(wire: &Wire, earlier: Option<Emulator>) -> Self {
        let mut terminal = Self {
            emulator: earlier.unwrap_or_else(|| Emulator::new(Size::new(80, 24))),
            echo_ack: StateNumber::default(),
            exit_code: None,
            disconnect: None,
            hang_up: None,
            key_limit: None,
            dialect: super::dialect_of(wire),
            history: None,
        };
        terminal.adapt_to(wire);
        terminal
    }

    /// Gets ready for a new client, which starts from state 0. If it takes scrollback, it will be
    /// sent all the history that is held, whatever an earlier client has had.
    pub fn reset_for_client(&mut self, wire: &Wire) {
        self.adapt_to(wire);
        (self.echo_ack, self.disconnect, self.key_limit) = (StateNumber::default(), None, None);
        self.emulator.clear_bell_and_clipboard();
        self.history = self.emulator.backlog().map(HistorySender::new);
    }

    /// Gets ready for an earlier host's client, which has the history before `received`.
    pub fn resume_client(&mut self, received: u64) {
        let backlog = self.emulator.backlog();
        self.history = backlog.map(|backlog| HistorySender::resuming(backlog, received));
    }

    /// After a crash, makes the history follow on from the client's, which ends at `position`.
    pub fn append_history_to(&mut self, position: u64) {
        if let Some(backlog) = self.emulator.backlog() {
            let erased = match backlog.erased() {
                0 => 0,
                erased => erased.saturating_add(position),
            };
            self.emulator
                .renumber_history(backlog.start().saturating_add(position), erased);
        }
    }

    /// The client's positions for the start of the backlog and for its latest erasure.
    pub fn history_positions(&self) -> (u64, u64) {
        match (&self.history, self.emulator.backlog()) {
            (Some(sender), Some(backlog)) => sender.client_positions(backlog),
            (None, Some(backlog)) => (backlog.start(), backlog.erased()),
            (_, None) => (0, 0),
        }
    }

    /// Whether the client lacks more history than a final state could bring.
    pub fn has_unsent_history(&self) -> bool {
        self.sender_and_backlog()
            .is_some_and(|(sender, backlog)| sender.is_behind(backlog))
    }

    fn adapt_to(&mut self, wire: &Wire) {
        self.dialect = super::dialect_of(wire);
        self.emulator.set_dialect(self.dialect);
        let has_scrollback = wire.has(Capability::Scrollback);
        self.emulator
            .keep_history(has_scrollback.then_some(BACKLOG_LINES));
        if let Some(size) = wire.backlog() {
            self.emulator.limit_history(size.lines());
        }
    }

    fn sender_and_backlog(&self) -> Option<(&HistorySender, &Backlog)> {
        self.history.as_ref().zip(self.emulator.backlog())
    }
}

impl LocalObject for ServerTerminal {
    type State = TerminalState<Option<Screen>, Positions>;

    /// The two ends do not agree on the size of state 0, so nothing is assumed of its screen.
    fn initial_state(&self) -> Self::State {
        TerminalState {
            history: self
                .history
                .as_ref()
                .map(HistorySender::initial)
                .unwrap_or_default(),
            ..TerminalState::default()
        }
    }

    fn max_held_states(&self) -> Option<usize> {
        let size = self.emulator.screen().size();
        Some(MAX_HELD_CELLS / (usize::from(size.columns()) * usize::from(size.rows())))
    }

    fn next_state(&mut self, last: &Self::State, context: &SendContext) -> Option<Self::State> {
        let screen = self.emulator.screen();
        let history = match self.history.as_mut().zip(self.emulator.backlog()) {
            Some((sender, backlog)) => sender.next(backlog, last.history, context),
            None => last.history,
        };
        let primary = HiddenPrimary::of(&self.emulator);
        let same = last.screen.as_ref() == Some(screen)
            && (last.history, &last.primary) == (history, &primary)
            && (last.echo_ack, last.exit_code) == (self.echo_ack, self.exit_code)
            && (last.disconnect, last.hang_up) == (self.disconnect, self.hang_up)
            && last.key_limit == self.key_limit;
        (!same).then(|| TerminalState {
            screen: Some(screen.clone()),
            history,
            primary,
            echo_ack: self.echo_ack,
            exit_code: self.exit_code,
            disconnect: self.disconnect,
            hang_up: self.hang_up,
            key_limit: self.key_limit,
        })
    }

    fn diff(&self, from: &Self::State, to: &Self::State) -> Vec<u8> {
        let mut diff = Vec::new();
        let mut write = |entry| write_entry(&entry, &mut diff);
        if to.echo_ack != from.echo_ack {
            let echo_ack = Some(EncodedEchoAck {
                number: to.echo_ack.0,
            });
            write(TerminalEntry {
                echo_ack,
                ..TerminalEntry::default()
            });
        }
        if let Some((sender, backlog)) = self.sender_and_backlog()
            && let Some((header, lines)) =
                sender.diff(backlog, from.screen.as_ref(), from.history, to.history)
        {
            write(TerminalEntry {
                history: Some(header),
                ..TerminalEntry::default()
            });
            for line in lines {
                write(TerminalEntry {
                    line: Some(line),
                    ..TerminalEntry::default()
                });
            }
        }
        if let Some(screen) = &to.screen {
            if from.screen.as_ref().map(Screen::size) != Some(screen.size()) {
                write(TerminalEntry {
                    resize: Some(screen.size().into()),
                    ..TerminalEntry::default()
                });
            }
            let mut bytes = Vec::new();
            match &from.screen {
                Some(base) => screen.diff(base, self.dialect, &mut bytes),
                None => screen.repaint(self.dialect, &mut bytes),
            }
            if !bytes.is_empty() {
                write(TerminalEntry {
                    output: Some(Bytes { bytes }),
                    ..TerminalEntry::default()
                });
            }
        }
        if let primary @ Some(_) = to.primary.diff(&from.primary, from.screen.as_ref()) {
            write(TerminalEntry {
                primary,
                ..TerminalEntry::default()
            });
        }
        if to.exit_code != from.exit_code && self.dialect == Dialect::Native {
            write(TerminalEntry {
                exit_code: to.exit_code.map(u32::from),
                hang_up: to.hang_up.map(i32::from),
                ..TerminalEntry::default()
            });
        }
        if to.key_limit != from.key_limit {
            write(TerminalEntry {
                key_limit: to.key_limit,
                ..TerminalEntry::default()
            });
        }
        if to.disconnect != from.disconnect {
            write(TerminalEntry {
                disconnect: to.disconnect.map(i32::from),
                ..TerminalEntry::default()
            });
        }
        diff
    }

    fn on_ack(&mut self, acked: &Self::State) {
        if let Some(sender) = &mut self.history {
            sender.on_ack(acked.screen.as_ref(), acked.history);
        }
    }

    fn has_more(&self, last: &Self::State) -> bool {
        self.sender_and_backlog()
            .is_some_and(|(sender, backlog)| sender.has_more(backlog, last.history))
    }
}

/// The client's side.
pub struct TerminalMirror {
    /// The size that the client first announces, which a stock server takes for that of state 0.
    initial_size: Size,
    dialect: Dialect,
    /// The history that has arrived, which is none unless the server has granted scrollback.
    pub history: HistoryReceiver,
}

impl TerminalMirror {
    /// A mirror for a window of `size`, and a server that writes its diffs in `dialect`.
    pub fn new(size: Size, dialect: Dialect) -> Self {
        Self {
            initial_size: size,
            dialect,
            history: HistoryReceiver::default(),
        }
    }

    /// The language of the server's diffs.
    pub fn dialect(&self) -> Dialect {
        self.dialect
    }
}

impl RemoteObject for TerminalMirror {
    type State = MirroredState;

    fn initial_state(&self) -> Self::State {
        let screen = Screen::new(self.initial_size);
        TerminalState {
            screen,
            history: 0,
            primary: HiddenPrimary::default(),
            echo_ack: StateNumber::default(),
            exit_code: None,
            disconnect: None,
            hang_up: None,
            key_limit: None,
        }
    }

    fn apply(&mut self, base: &Self::State, mut diff: &[u8]) -> Result<Self::State, Malformed> {
        let mut state = base.clone();
        let mut position = None;
        while let Some(TerminalEntry {
            output,
            resize,
            echo_ack,
            exit_code,
            history,
            line,
            disconnect,
            primary,
            hang_up,
            key_limit,
        }) = read_entry(&mut diff)?
        {
            if let Some(EncodedEchoAck { number }) = echo_ack {
                state.echo_ack = StateNumber(number);
            }
            if let Some(header) = history {
                state.history = header.top;
                position = Some(self.history.begin(&header, &base.screen, base.history));
            }
            if let Some((position, line)) = position.as_mut().zip(line) {
                self.history.add(position, line.into());
            }
            if let Some(resize) = resize {
                state.screen.resize(resize.into());
            }
            if let Some(Bytes { bytes }) = output {
                state.screen.apply(&bytes, self.dialect);
            }
            if let Some(diff) = primary {
                state
                    .primary
                    .apply(&diff, &base.screen, state.screen.size());
            }
            if let Some(disconnect) = disconnect {
                state.disconnect = Some(disconnect.try_into().unwrap_or_default());
            }
            if let Some(reason) = hang_up {
                state.hang_up = Some(reason.try_into().unwrap_or_default());
            }
            state.key_limit = key_limit.or(state.key_limit);
            if let Some(code) = exit_code {
                state.exit_code = Some(u8::try_from(code).unwrap_or(u8::MAX));
            }
        }
        Ok(state)
    }

    fn memory_size(state: &Self::State) -> usize {
        state.screen.memory_size() + state.primary.memory_size()
    }
}

#[cfg(test)]
mod tests {
    use hex_literal::hex;

    use super::*;
    use crate::login::{Offer, Terms, agree};
    use crate::sync::Urgency;

    fn with_scrollback() -> Wire {
        agree(Some(&Offer::default()))
    }

    /// A state taken for an echo has no budget for history.
    fn echo() -> SendContext {
        SendContext::example(Urgency::Immediate)
    }

    #[test]
    fn applies_a_stock_diff() {
        let mut mirror = TerminalMirror::new(Size::new(80, 24), Dialect::Stock);
        let diff = hex!("0a043a0240010a131211220f1b5b3f32356c0a24201b5b3f323568");
        let state = mirror.apply(&mirror.initial_state(), &diff).unwrap();
        assert_eq!(
            (state.screen.text().trim_end(), state.echo_ack),
            ("\n$", StateNumber(1))
        );
    }

    fn new_mirror() -> TerminalMirror {
        TerminalMirror::new(Size::new(3, 3), Dialect::Native)
    }

    #[test]
    fn each_new_client_gets_the_backlog_but_no_old_erasure() {
        let mut terminal = ServerTerminal::new(&with_scrollback(), None);
        terminal.emulator.write(b"old\x1b[2J\x1b[3J\rkept\x1b[2J");
        for _ in 0..2 {
            terminal.reset_for_client(&with_scrollback());
            let paced = SendContext::example(Urgency::Paced);
            let sent = terminal
                .next_state(&terminal.initial_state(), &paced)
                .unwrap();
            let mut mirror = new_mirror();
            let state = mirror.apply(
                &mirror.initial_state(),
                &terminal.diff(&terminal.initial_state(), &sent),
            );
            terminal.on_ack(&sent);
            assert!(!terminal.has_more(&sent));

            let scrolled = mirror.history.take(state.unwrap().history, true);
            let texts = Vec::from_iter(scrolled.lines.iter().map(|line| &*line.text));
            assert_eq!((scrolled.erase, texts), (false, vec![&b"kept"[..]]));
        }
    }

    #[test]
    fn a_line_that_the_client_has_on_its_screen_is_not_sent_again() {
        let mut terminal = ServerTerminal::new(&with_scrollback(), None);
        terminal.reset_for_client(&with_scrollback());
        terminal.emulator.write(b"the top row\x1b[24H");
        let first = terminal
            .next_state(&terminal.initial_state(), &echo())
            .unwrap();
        let mut mirror = new_mirror();
        let base = mirror.apply(
            &mirror.initial_state(),
            &terminal.diff(&terminal.initial_state(), &first),
        );
        terminal.on_ack(&first);

        terminal.emulator.write(b"\n");
        let second = terminal.next_state(&first, &echo()).unwrap();
        let diff = terminal.diff(&first, &second);
        assert!(
            diff.starts_with(&hex!("0a07 8a01 04 0801 1801")),
            "{diff:02x?}"
        );
        assert!(!diff.windows(3).any(|bytes| bytes == b"top"));
        mirror.apply(&base.unwrap(), &diff).unwrap();
        assert_eq!(&*mirror.history.take(1, true).lines[0].text, b"the top row");
    }

    #[test]
    fn absurd_positions_are_harmless() {
        let diff = hex!(
            "0a2a 8a0127 08ffffffffffffffffff01 10ffffffffffffffffff01 18ffffffff0f"
            "20ffffffffffffffffff01  0a05 920102 1000"
        );
        let mut mirror = new_mirror();
        let top = mirror
            .apply(&mirror.initial_state(), &diff)
            .unwrap()
            .history;
        assert_eq!(top, u64::MAX);
        assert!(mirror.history.take(top, true).erase);
        assert_eq!(mirror.history.take_remaining(top).lines, []);
    }

    #[test]
    fn a_screen_too_rich_for_a_message_arrives_plain() {
        let mut terminal = ServerTerminal::new(&Wire::Multipath(Terms::default()), None);
        let (uri, copy) = ("u".repeat(2000), "c".repeat(2 << 20));
        terminal
            .emulator
            .write(format!("\x1b]52;c;{copy}\x07").as_bytes());
        for cell in 0..1900 {
            terminal
                .emulator
                .write(format!("\x1b]8;;{uri}{cell}\x07x").as_bytes());
        }
        let sent = terminal
            .next_state(&terminal.initial_state(), &echo())
            .unwrap();
        let diff = terminal.diff(&terminal.initial_state(), &sent);
        assert!((2 << 20..3 << 20).contains(&diff.len()), "{}", diff.len());

        let mut mirror = new_mirror();
        let state = mirror.apply(&mirror.initial_state(), &diff).unwrap();
        assert_eq!(state.screen.text(), terminal.emulator.screen().text());
    }

    #[test]
    fn a_diff_from_state_zero_suits_a_client_of_any_size() {
        let mut terminal = ServerTerminal::new(&Wire::Multipath(Terms::default()), None);
        terminal.emulator.write(b"done");
        terminal.exit_code = Some(0);
        let sent = terminal
            .next_state(&terminal.initial_state(), &echo())
            .unwrap();
        assert!(terminal.next_state(&sent, &echo()).is_none());

        let mut mirror = new_mirror();
        let state = mirror
            .apply(
                &mirror.initial_state(),
                &terminal.diff(&terminal.initial_state(), &sent),
            )
            .unwrap();
        assert_eq!(
            (&state.screen, state.exit_code),
            (terminal.emulator.screen(), Some(0))
        );
    }
}
