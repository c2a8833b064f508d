//! What the host shows: the screen, its history, how far it reflects the user's keys, and the exit
//! status.

use prost::Message;

use super::history::{BACKLOG_LINES, EncodedLine, Feed, Header, Mark, Primary, Transcript};
use super::{Bytes, Resize, read_entry, write_entry};
use crate::sync::{Malformed, Sink, Source, StateNumber};
use crate::terminal::{Backlog, Dialect, Emulator, Screen, Size};

/// The snapshots that await acknowledgement have at most this many cells: four of the largest.
const MAX_HELD_CELLS: usize = 4 * Size::MAX.columns() as usize * Size::MAX.rows() as usize;

#[derive(Message)]
struct Entry {
    #[prost(message, optional, tag = "2")]
    output: Option<Bytes>,
    #[prost(message, optional, tag = "3")]
    resize: Option<Resize>,
    #[prost(message, optional, tag = "7")]
    echo_ack: Option<EncodedEchoAck>,
    /// Not on the stock wire.
    #[prost(uint32, optional, tag = "16")]
    exit_code: Option<u32>,
    /// Only with the `scrollback` capability, like the next.
    #[prost(message, optional, tag = "17")]
    history: Option<Header>,
    #[prost(message, optional, tag = "18")]
    line: Option<EncodedLine>,
    /// A stock client skips it.
    #[prost(enumeration = "DisconnectReason", optional, tag = "19")]
    disconnect: Option<i32>,
    /// Only with the `scrollback` capability. It comes after any `resize`.
    #[prost(bytes = "vec", optional, tag = "20")]
    primary: Option<Vec<u8>>,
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
}

#[derive(Message)]
struct EncodedEchoAck {
    #[prost(uint64, tag = "8")]
    number: u64,
}

/// A state of the host. `S` is the screen, which a server does not know for state 0. `H` is the
/// state's place in the history, of which a client knows only the position of the top row.
#[derive(Clone, Debug, Default)]
pub struct HostState<S, H> {
    /// What the terminal shows.
    pub screen: S,
    /// How much has scrolled off it.
    pub history: H,
    /// What it hides, if it is the alternate one.
    pub primary: Primary,
    /// See [`EchoAck`](super::EchoAck).
    pub echo_ack: StateNumber,
    /// The command's exit status, once it has one.
    pub exit_code: Option<u8>,
    /// In a final state, why it is final if the session goes on.
    pub disconnect: Option<DisconnectReason>,
}

/// The server's side.
pub struct Host {
    /// The terminal that the command writes to.
    pub emulator: Emulator,
    /// See [`HostState::echo_ack`].
    pub echo_ack: StateNumber,
    /// See [`HostState::exit_code`].
    pub exit_code: Option<u8>,
    /// See [`HostState::disconnect`].
    pub disconnect: Option<DisconnectReason>,
    dialect: Dialect,
    feed: Option<Feed>,
}

impl Host {
    /// A blank terminal, whose size the client's first event will set.
    pub fn new(dialect: Dialect, scrollback: bool) -> Self {
        let mut host = Self {
            emulator: Emulator::new(Size::new(80, 24)),
            echo_ack: StateNumber::default(),
            exit_code: None,
            disconnect: None,
            dialect,
            feed: None,
        };
        host.welcome(dialect, scrollback);
        host
    }

    /// Gets ready for a client that starts from state 0. If it takes scrollback, it will be sent
    /// all the history that is held, whatever an earlier client has had.
    pub fn welcome(&mut self, dialect: Dialect, scrollback: bool) {
        (self.dialect, self.echo_ack, self.disconnect) = (dialect, StateNumber::default(), None);
        self.emulator.set_dialect(dialect);
        self.emulator.forget_events();
        self.emulator
            .keep_history(scrollback.then_some(BACKLOG_LINES));
        self.feed = self.emulator.backlog().map(Feed::new);
    }

    /// Goes on with an earlier host's terminal. No state may have been sent yet.
    pub fn restore(&mut self, emulator: Emulator) {
        self.emulator = emulator;
        self.welcome(self.dialect, self.feed.is_some());
    }

    /// Whether the client lacks more history than a final state could bring.
    pub fn is_behind(&self) -> bool {
        self.history()
            .is_some_and(|(feed, backlog)| feed.is_behind(backlog))
    }

    fn history(&self) -> Option<(&Feed, &Backlog)> {
        self.feed.as_ref().zip(self.emulator.backlog())
    }
}

impl Source for Host {
    type Snapshot = HostState<Option<Screen>, Mark>;

    /// The two ends do not agree on the size of state 0, so nothing is assumed of its screen.
    fn initial(&self) -> Self::Snapshot {
        HostState {
            history: self.feed.as_ref().map(Feed::initial).unwrap_or_default(),
            ..HostState::default()
        }
    }

    fn max_snapshots(&self) -> usize {
        let size = self.emulator.screen().size();
        MAX_HELD_CELLS / (usize::from(size.columns()) * usize::from(size.rows()))
    }

    fn allow(&mut self, bytes: usize) {
        self.feed.iter_mut().for_each(|feed| feed.allow(bytes));
    }

    fn snapshot(&mut self, last: &Self::Snapshot) -> Option<Self::Snapshot> {
        let screen = self.emulator.screen();
        let next = |(feed, backlog): (&Feed, _)| feed.next(backlog, last.history);
        let history = self.history().map_or(last.history, next);
        let primary = Primary::of(&self.emulator);
        let same = last.screen.as_ref() == Some(screen)
            && (last.history, &last.primary) == (history, &primary)
            && (last.echo_ack, last.exit_code) == (self.echo_ack, self.exit_code)
            && last.disconnect == self.disconnect;
        (!same).then(|| HostState {
            screen: Some(screen.clone()),
            history,
            primary,
            echo_ack: self.echo_ack,
            exit_code: self.exit_code,
            disconnect: self.disconnect,
        })
    }

    fn diff(&self, from: &Self::Snapshot, to: &Self::Snapshot) -> Vec<u8> {
        let mut diff = Vec::new();
        let mut write = |entry| write_entry(&entry, &mut diff);
        if to.echo_ack != from.echo_ack {
            let echo_ack = Some(EncodedEchoAck {
                number: to.echo_ack.0,
            });
            write(Entry {
                echo_ack,
                ..Entry::default()
            });
        }
        if let Some((feed, backlog)) = self.history()
            && let Some((header, lines)) =
                feed.diff(backlog, from.screen.as_ref(), from.history, to.history)
        {
            write(Entry {
                history: Some(header),
                ..Entry::default()
            });
            for line in lines {
                write(Entry {
                    line: Some(line),
                    ..Entry::default()
                });
            }
        }
        if let Some(screen) = &to.screen {
            if from.screen.as_ref().map(Screen::size) != Some(screen.size()) {
                write(Entry {
                    resize: Some(screen.size().into()),
                    ..Entry::default()
                });
            }
            let mut bytes = Vec::new();
            match &from.screen {
                Some(base) => screen.diff(base, self.dialect, &mut bytes),
                None => screen.repaint(self.dialect, &mut bytes),
            }
            if !bytes.is_empty() {
                write(Entry {
                    output: Some(Bytes { bytes }),
                    ..Entry::default()
                });
            }
        }
        if let primary @ Some(_) = to.primary.diff(&from.primary, from.screen.as_ref()) {
            write(Entry {
                primary,
                ..Entry::default()
            });
        }
        if to.exit_code != from.exit_code && self.dialect == Dialect::Native {
            write(Entry {
                exit_code: to.exit_code.map(u32::from),
                ..Entry::default()
            });
        }
        if to.disconnect != from.disconnect {
            write(Entry {
                disconnect: to.disconnect.map(i32::from),
                ..Entry::default()
            });
        }
        diff
    }

    fn on_ack(&mut self, acked: &Self::Snapshot) {
        if let Some(feed) = &mut self.feed {
            feed.on_ack(acked.screen.as_ref(), acked.history);
        }
    }

    fn has_more(&self, last: &Self::Snapshot) -> bool {
        self.history()
            .is_some_and(|(feed, backlog)| feed.has_more(backlog, last.history))
    }
}

/// The client's side.
pub struct HostMirror {
    /// The size that the client first announces, which a stock server takes for that of state 0.
    pub initial_size: Size,
    /// The language of the server's diffs.
    pub dialect: Dialect,
    /// The history that has arrived, which is none unless the server has granted scrollback.
    pub transcript: Transcript,
}

impl Sink for HostMirror {
    type Snapshot = HostState<Screen, u64>;

    fn initial(&self) -> Self::Snapshot {
        let screen = Screen::new(self.initial_size);
        HostState {
            screen,
            history: 0,
            primary: Primary::default(),
            echo_ack: StateNumber::default(),
            exit_code: None,
            disconnect: None,
        }
    }

    fn apply(
        &mut self,
        base: &Self::Snapshot,
        mut diff: &[u8],
    ) -> Result<Self::Snapshot, Malformed> {
        let mut state = base.clone();
        let mut position = None;
        while let Some(Entry {
            output,
            resize,
            echo_ack,
            exit_code,
            history,
            line,
            disconnect,
            primary,
        }) = read_entry(&mut diff)?
        {
            if let Some(EncodedEchoAck { number }) = echo_ack {
                state.echo_ack = StateNumber(number);
            }
            if let Some(header) = history {
                state.history = header.top;
                position = Some(self.transcript.begin(&header, &base.screen, base.history));
            }
            if let Some((position, line)) = position.as_mut().zip(line) {
                self.transcript.add(position, line.into());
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
            if let Some(code) = exit_code {
                state.exit_code = Some(u8::try_from(code).unwrap_or(u8::MAX));
            }
        }
        Ok(state)
    }

    fn memory_size(state: &Self::Snapshot) -> usize {
        state.screen.memory_size() + state.primary.memory_size()
    }
}

#[cfg(test)]
mod tests {
    use hex_literal::hex;

    use super::*;

    #[test]
    fn applies_a_stock_diff() {
        let mut mirror = HostMirror {
            initial_size: Size::new(80, 24),
            dialect: Dialect::Stock,
            transcript: Transcript::default(),
        };
        let diff = hex!("0a043a0240010a131211220f1b5b3f32356c0a24201b5b3f323568");
        let state = mirror.apply(&mirror.initial(), &diff).unwrap();
        assert_eq!(
            (state.screen.text().trim_end(), state.echo_ack),
            ("\n$", StateNumber(1))
        );
    }

    fn new_mirror() -> HostMirror {
        HostMirror {
            initial_size: Size::new(3, 3),
            dialect: Dialect::Native,
            transcript: Transcript::default(),
        }
    }

    #[test]
    fn each_new_client_gets_the_backlog_but_no_old_erasure() {
        let mut host = Host::new(Dialect::Native, true);
        host.emulator.write(b"old\x1b[2J\x1b[3J\rkept\x1b[2J");
        for _ in 0..2 {
            host.welcome(Dialect::Native, true);
            host.allow(1000);
            let sent = host.snapshot(&host.initial()).unwrap();
            let mut mirror = new_mirror();
            let state = mirror.apply(&mirror.initial(), &host.diff(&host.initial(), &sent));
            host.on_ack(&sent);
            assert!(!host.has_more(&sent));

            let scrolled = mirror.transcript.take(state.unwrap().history, true);
            let texts = Vec::from_iter(scrolled.lines.iter().map(|line| &*line.text));
            assert_eq!((scrolled.erase, texts), (false, vec![&b"kept"[..]]));
        }
    }

    #[test]
    fn a_line_that_the_client_has_on_its_screen_is_not_sent_again() {
        let mut host = Host::new(Dialect::Native, true);
        host.emulator.write(b"the top row\x1b[24H");
        let first = host.snapshot(&host.initial()).unwrap();
        let mut mirror = new_mirror();
        let base = mirror.apply(&mirror.initial(), &host.diff(&host.initial(), &first));
        host.on_ack(&first);

        host.emulator.write(b"\n");
        let second = host.snapshot(&first).unwrap();
        let diff = host.diff(&first, &second);
        assert!(
            diff.starts_with(&hex!("0a07 8a01 04 0801 1801")),
            "{diff:02x?}"
        );
        assert!(!diff.windows(3).any(|bytes| bytes == b"top"));
        mirror.apply(&base.unwrap(), &diff).unwrap();
        assert_eq!(
            &*mirror.transcript.take(1, true).lines[0].text,
            b"the top row"
        );
    }

    #[test]
    fn absurd_positions_are_harmless() {
        let diff = hex!(
            "0a2a 8a0127 08ffffffffffffffffff01 10ffffffffffffffffff01 18ffffffff0f"
            "20ffffffffffffffffff01  0a05 920102 1000"
        );
        let mut mirror = new_mirror();
        let top = mirror.apply(&mirror.initial(), &diff).unwrap().history;
        assert_eq!(top, u64::MAX);
        assert!(mirror.transcript.take(top, true).erase);
        assert_eq!(mirror.transcript.take_rest(top).lines, []);
    }

    #[test]
    fn a_picture_too_rich_for_a_message_arrives_plain() {
        let mut host = Host::new(Dialect::Native, false);
        let (uri, copy) = ("u".repeat(2000), "c".repeat(2 << 20));
        host.emulator
            .write(format!("\x1b]52;c;{copy}\x07").as_bytes());
        for cell in 0..1900 {
            host.emulator
                .write(format!("\x1b]8;;{uri}{cell}\x07x").as_bytes());
        }
        let sent = host.snapshot(&host.initial()).unwrap();
        let diff = host.diff(&host.initial(), &sent);
        assert!((2 << 20..3 << 20).contains(&diff.len()), "{}", diff.len());

        let mut mirror = new_mirror();
        let state = mirror.apply(&mirror.initial(), &diff).unwrap();
        assert_eq!(state.screen.text(), host.emulator.screen().text());
    }

    #[test]
    fn a_diff_from_state_zero_suits_a_client_of_any_size() {
        let mut host = Host::new(Dialect::Native, false);
        host.emulator.write(b"done");
        host.exit_code = Some(0);
        let sent = host.snapshot(&host.initial()).unwrap();
        assert!(host.snapshot(&sent).is_none());

        let mut mirror = new_mirror();
        let state = mirror
            .apply(&mirror.initial(), &host.diff(&host.initial(), &sent))
            .unwrap();
        assert_eq!(
            (&state.screen, state.exit_code),
            (host.emulator.screen(), Some(0))
        );
    }
}
