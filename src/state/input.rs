//! The user's input: an ever longer list of keys and other events.
//!
//! A state is just a position in that list, where each key byte and each other event counts as one.

use std::collections::VecDeque;

use prost::Message;

use super::entries::{read_entry, write_entry};
use super::{Bytes, Resize};
use crate::sync::{LocalObject, Malformed, RemoteObject, SendContext};
use crate::terminal::{Colors, Rgb, Size};

/// A paste goes in slices, so that no retry is too long to get through a lossy link.
const MAX_EVENTS_PER_STATE: u64 = 4 << 10;

/// The most events that may be in flight.
const MAX_UNACKED: u64 = 16 << 10;

/// Keys run together in one entry, so no client has anywhere near this many in a diff.
const MAX_ENTRIES: u64 = MAX_UNACKED;

#[derive(Message)]
struct InputEntry {
    #[prost(message, optional, tag = "2")]
    keys: Option<Bytes>,
    #[prost(message, optional, tag = "3")]
    resize: Option<Resize>,
    /// Not on the stock wire.
    #[prost(message, optional, tag = "16")]
    colors: Option<EncodedColors>,
    /// Only with the `reattach` capability.
    #[prost(message, optional, tag = "17")]
    detach: Option<()>,
}

/// Each is 0xRRGGBB.
#[derive(Message)]
struct EncodedColors {
    #[prost(uint32, optional, tag = "1")]
    foreground: Option<u32>,
    #[prost(uint32, optional, tag = "2")]
    background: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
enum InputEvent {
    Key(u8),
    Resize(Size),
    Colors(Colors),
    Detach,
}

/// The client's side: the events that the server has yet to acknowledge.
///
/// Keys get their positions only when they can be sent, so that other events need not wait behind a
/// paste that the server has no room for.
#[derive(Debug, Default)]
pub struct InputLog {
    /// The position of the first event.
    start: u64,
    events: VecDeque<InputEvent>,
    /// Keys that have no position yet.
    waiting_keys: VecDeque<u8>,
    /// The server has room for keys up to this position, if it says.
    key_limit: Option<u64>,
    /// Keys that were given up when the client detached.
    abandoned_keys: usize,
}

impl InputLog {
    /// Adds typed bytes.
    pub fn push_keys(&mut self, keys: &[u8]) {
        self.waiting_keys.extend(keys);
        self.admit_keys();
    }

    /// Adds a change of window size.
    pub fn push_resize(&mut self, size: Size) {
        self.events.push_back(InputEvent::Resize(size));
    }

    /// Adds a report of the local terminal's colours.
    pub fn push_colors(&mut self, colors: Colors) {
        self.events.push_back(InputEvent::Colors(colors));
    }

    /// Adds a request to detach, and gives up the keys that would have to follow it.
    pub fn push_detach(&mut self) {
        self.abandoned_keys += std::mem::take(&mut self.waiting_keys).len();
        self.events.push_back(InputEvent::Detach);
    }

    /// Flow control: sends keys only up to `position`. Returns whether that lets more go.
    pub fn set_key_limit(&mut self, position: u64) -> bool {
        self.key_limit = Some(position);
        self.admit_keys() > 0
    }

    /// Gets ready for a new host, which starts at `position`: it has had all that came before.
    pub fn resume_at(&mut self, position: u64) {
        let taken = position
            .saturating_sub(self.start)
            .min(self.events.len() as u64);
        self.events.drain(..taken as usize);
        // Far enough from the end that no position can overflow.
        self.start = position.min(u64::MAX / 2);
        // The new host may have no room for more. Its first state will tell.
        self.key_limit = Some(self.start);
    }

    /// How many keys and other events are unacknowledged.
    pub fn queued(&self) -> usize {
        self.events.len() + self.waiting_keys.len()
    }

    /// How many typed bytes the server has not acknowledged.
    pub fn unacked_keys(&self) -> usize {
        let is_key = |event: &&InputEvent| matches!(event, InputEvent::Key(_));
        self.events.iter().filter(is_key).count() + self.waiting_keys.len() + self.abandoned_keys
    }

    /// Gives positions to the waiting keys that can be sent now, and returns how many.
    fn admit_keys(&mut self) -> usize {
        let limit = self
            .key_limit
            .unwrap_or(u64::MAX)
            .min(self.start + MAX_UNACKED);
        let room = limit.saturating_sub(self.start + self.events.len() as u64);
        let count = self.waiting_keys.len().min(room as usize);
        self.events
            .extend(self.waiting_keys.drain(..count).map(InputEvent::Key));
        count
    }

    /// The furthest position that may be sent.
    fn limit(&self) -> u64 {
        self.start + MAX_UNACKED.min(self.events.len() as u64)
    }

    fn index(&self, position: u64) -> usize {
        (position - self.start) as usize
    }
}

impl LocalObject for InputLog {
    type State = u64;

    fn initial_state(&self) -> u64 {
        self.start
    }

    fn next_state(&mut self, last: &u64, _: &SendContext) -> Option<u64> {
        self.has_more(last)
            .then(|| self.limit().min(last + MAX_EVENTS_PER_STATE))
    }

    fn diff(&self, from: &u64, to: &u64) -> Vec<u8> {
        let mut entries: Vec<InputEntry> = Vec::new();
        for &event in self.events.range(self.index(*from)..self.index(*to)) {
            let entry = match (event, entries.last_mut()) {
                (
                    InputEvent::Key(key),
                    Some(InputEntry {
                        keys: Some(keys), ..
                    }),
                ) => {
                    keys.bytes.push(key);
                    continue;
                }
                (InputEvent::Key(key), _) => InputEntry {
                    keys: Some(Bytes { bytes: vec![key] }),
                    ..InputEntry::default()
                },
                (InputEvent::Resize(size), _) => InputEntry {
                    resize: Some(size.into()),
                    ..InputEntry::default()
                },
                (InputEvent::Colors(colors), _) => InputEntry {
                    colors: Some(colors.into()),
                    ..InputEntry::default()
                },
                (InputEvent::Detach, _) => InputEntry {
                    detach: Some(()),
                    ..InputEntry::default()
                },
            };
            entries.push(entry);
        }
        let mut diff = Vec::new();
        entries
            .iter()
            .for_each(|entry| write_entry(entry, &mut diff));
        diff
    }

    fn on_ack(&mut self, acked: &u64) {
        self.events.drain(..self.index(*acked));
        self.start = *acked;
        self.admit_keys();
    }

    fn has_more(&self, last: &u64) -> bool {
        *last < self.limit()
    }
}

/// Events that have arrived and are yet to be acted on.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Input {
    /// Typed bytes.
    pub keys: Vec<u8>,
    /// The window's latest size, if it has changed.
    pub size: Option<Size>,
    /// The local terminal's latest colours, if they have been reported.
    pub colors: Option<Colors>,
    /// Whether the client has asked to detach.
    pub detach: bool,
}

/// The server's side. It gives out each event once, though diffs overlap.
#[derive(Debug, Default)]
pub struct InputReceiver {
    /// Events before this position have arrived before.
    seen: u64,
    new: Input,
    accepting: Accepting,
}

/// What input the server takes. The rest is left unacknowledged, so the client keeps it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Accepting {
    /// The usual case.
    #[default]
    Everything,
    /// The pty is full. Resizing, detaching and quitting still work.
    NoKeys,
    /// The host is stopping.
    Nothing,
}

impl InputReceiver {
    /// A receiver that goes on where an earlier host's stopped.
    pub fn starting_at(position: u64) -> Self {
        Self {
            seen: position.min(u64::MAX / 2),
            ..Self::default()
        }
    }

    /// The position after the last event that has arrived.
    pub fn position(&self) -> u64 {
        self.seen
    }

    /// Back-pressure.
    pub fn accept(&mut self, accepting: Accepting) {
        self.accepting = accepting;
    }

    /// The events since the last call. Call it after every diff: nothing else bounds them.
    pub fn take(&mut self) -> Input {
        std::mem::take(&mut self.new)
    }

    /// Moves `position` over `count` events, and returns how many of them were seen before.
    fn advance(&mut self, position: &mut u64, count: usize) -> usize {
        let old = self.seen.saturating_sub(*position).min(count as u64);
        *position += count as u64;
        self.seen = self.seen.max(*position);
        old as usize
    }
}

impl RemoteObject for InputReceiver {
    type State = u64;

    fn initial_state(&self) -> u64 {
        self.seen
    }

    fn can_apply(&self, mut diff: &[u8], is_final: bool) -> bool {
        match self.accepting {
            Accepting::Everything => true,
            Accepting::NoKeys => {
                let entries = std::iter::from_fn(|| read_entry::<InputEntry>(&mut diff).ok()?);
                is_final
                    || entries
                        .take(MAX_ENTRIES as usize + 1)
                        .all(|entry| entry.keys.is_none())
            }
            Accepting::Nothing => diff.is_empty() && !is_final,
        }
    }

    fn apply(&mut self, base: &u64, mut diff: &[u8]) -> Result<u64, Malformed> {
        let (mut position, mut entries) = (*base, 0);
        while let Some(InputEntry {
            keys,
            resize,
            colors,
            detach,
        }) = read_entry(&mut diff)?
        {
            entries += 1;
            if entries > MAX_ENTRIES {
                return Err(Malformed::TooLarge);
            }
            if let Some(Bytes { bytes }) = keys {
                let old = self.advance(&mut position, bytes.len());
                self.new.keys.extend(&bytes[old..]);
            } else if self.advance(&mut position, 1) == 0 {
                self.new.size = resize.map(Size::from).or(self.new.size);
                self.new.colors = colors.map(Colors::from).or(self.new.colors);
                self.new.detach |= detach.is_some();
            }
        }
        Ok(position)
    }
}

impl From<Colors> for EncodedColors {
    fn from(colors: Colors) -> Self {
        let pack = |Rgb { red, green, blue }| u32::from_be_bytes([0, red, green, blue]);
        Self {
            foreground: colors.foreground.map(pack),
            background: colors.background.map(pack),
        }
    }
}

impl From<EncodedColors> for Colors {
    fn from(colors: EncodedColors) -> Self {
        let unpack = |packed: u32| {
            let [_, red, green, blue] = packed.to_be_bytes();
            Rgb { red, green, blue }
        };
        Self {
            foreground: colors.foreground.map(unpack),
            background: colors.background.map(unpack),
        }
    }
}

#[cfg(test)]
mod tests {
    use hex_literal::hex;

    use super::*;
    use crate::sync::Urgency;

    #[test]
    fn a_resize_is_encoded_as_stock_does() {
        let mut log = InputLog::default();
        log.push_resize(Size::new(80, 24));
        assert_eq!(log.diff(&0, &1), hex!("0a061a0428503018"));
    }

    #[test]
    fn overlapping_diffs_give_each_event_once() {
        let colors = Colors {
            foreground: None,
            background: Some(Rgb {
                red: 1,
                green: 2,
                blue: 3,
            }),
        };
        let mut log = InputLog::default();
        log.push_keys(b"abc");
        log.push_resize(Size::new(100, 30));
        log.push_colors(colors);
        log.push_keys(b"de");

        let mut receiver = InputReceiver::default();
        for (from, to) in [(0, 2), (0, 1), (1, 5)] {
            assert_eq!(receiver.apply(&from, &log.diff(&from, &to)), Ok(to));
        }
        let first = Input {
            keys: b"abc".into(),
            size: Some(Size::new(100, 30)),
            colors: Some(colors),
            detach: false,
        };
        assert_eq!(receiver.take(), first);
        assert_eq!(receiver.apply(&0, &log.diff(&0, &7)), Ok(7));
        let second = Input {
            keys: b"de".into(),
            ..Input::default()
        };
        assert_eq!(receiver.take(), second);
    }

    #[test]
    fn unknown_fields_and_entries_are_skipped() {
        let mut receiver = InputReceiver::default();
        assert_eq!(
            receiver.apply(&0, &hex!("1005  0a02 7a00  0a05 1203 2201 78")),
            Ok(2)
        );
        assert_eq!(receiver.take().keys, b"x");
        assert_eq!(
            receiver.apply(&0, &hex!("0a05 12")),
            Err(Malformed::Protobuf)
        );
    }

    #[test]
    fn a_diff_of_endless_entries_is_refused() {
        let apply = |count| InputReceiver::default().apply(&0, &hex!("0a00").repeat(count));
        assert_eq!(apply(MAX_ENTRIES as usize), Ok(MAX_ENTRIES));
        assert_eq!(apply(2 << 20), Err(Malformed::TooLarge));
    }

    #[test]
    fn back_pressure_refuses_keys_first() {
        let mut log = InputLog::default();
        log.push_resize(Size::new(1, 1));
        log.push_keys(b"x");
        let taken = |accepting| {
            let mut receiver = InputReceiver::default();
            receiver.accept(accepting);
            [(1, false), (2, false), (2, true)]
                .map(|(to, is_final)| receiver.can_apply(&log.diff(&0, &to), is_final))
        };
        assert_eq!(taken(Accepting::Everything), [true; 3]);
        assert_eq!(taken(Accepting::NoKeys), [true, false, true]);
        assert_eq!(taken(Accepting::Nothing), [false; 3]);
    }

    #[test]
    fn a_paste_waits_for_acknowledgements() {
        let mut log = InputLog::default();
        let context = SendContext::example(Urgency::Immediate);
        log.push_keys(&[0; 100_000]);
        let sent = std::iter::successors(Some(0), |last| log.next_state(last, &context)).last();
        assert_eq!(sent, Some(MAX_UNACKED));
        log.on_ack(&MAX_EVENTS_PER_STATE);
        assert_eq!(
            log.next_state(&MAX_UNACKED, &context),
            Some(MAX_UNACKED + MAX_EVENTS_PER_STATE)
        );
    }
}
