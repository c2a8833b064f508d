//! What the user does: an ever longer list of keys and other events.
//!
//! A state is just a position in that list, where each key byte and each other event counts as one.

use std::collections::VecDeque;

use prost::Message;

use super::{Bytes, Resize, read_entry, write_entry};
use crate::sync::{Malformed, Sink, Source};
use crate::terminal::{Colors, Rgb, Size};

/// A paste goes in slices, so that no retry is too long to get through a lossy link.
const SLICE: u64 = 4 << 10;
const MAX_UNACKED: u64 = 16 << 10;

/// Keys run together in one entry, so no client has anywhere near this many in a diff.
const MAX_ENTRIES: u64 = MAX_UNACKED;

/// The server takes no more keys while this many wait for the pty.
const MAX_QUEUED_INPUT: usize = 256 << 10;

#[derive(Message)]
struct Entry {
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
enum Event {
    Key(u8),
    Resize(Size),
    Colors(Colors),
    Detach,
}

/// The client's side: the events that the server has yet to acknowledge.
#[derive(Debug, Default)]
pub struct UserLog {
    /// The position of the first event.
    start: u64,
    events: VecDeque<Event>,
}

impl UserLog {
    /// Adds typed bytes.
    pub fn push_keys(&mut self, keys: &[u8]) {
        self.events.extend(keys.iter().copied().map(Event::Key));
    }

    /// Adds a change of window size.
    pub fn push_resize(&mut self, size: Size) {
        self.events.push_back(Event::Resize(size));
    }

    /// Adds news of the local terminal's colours.
    pub fn push_colors(&mut self, colors: Colors) {
        self.events.push_back(Event::Colors(colors));
    }

    /// Adds the wish to leave the session running and go.
    pub fn push_detach(&mut self) {
        self.events.push_back(Event::Detach);
    }

    /// How many events are unacknowledged.
    pub fn queued(&self) -> usize {
        self.events.len()
    }

    /// The furthest position that may be sent.
    fn limit(&self) -> u64 {
        self.start + MAX_UNACKED.min(self.events.len() as u64)
    }

    fn index(&self, position: u64) -> usize {
        (position - self.start) as usize
    }
}

impl Source for UserLog {
    type Snapshot = u64;

    fn initial(&self) -> u64 {
        0
    }

    fn snapshot(&mut self, last: &u64) -> Option<u64> {
        self.has_more(last).then(|| self.limit().min(last + SLICE))
    }

    fn diff(&self, from: &u64, to: &u64) -> Vec<u8> {
        let mut entries: Vec<Entry> = Vec::new();
        for &event in self.events.range(self.index(*from)..self.index(*to)) {
            let entry = match (event, entries.last_mut()) {
                (
                    Event::Key(key),
                    Some(Entry {
                        keys: Some(keys), ..
                    }),
                ) => {
                    keys.bytes.push(key);
                    continue;
                }
                (Event::Key(key), _) => Entry {
                    keys: Some(Bytes { bytes: vec![key] }),
                    ..Entry::default()
                },
                (Event::Resize(size), _) => Entry {
                    resize: Some(size.into()),
                    ..Entry::default()
                },
                (Event::Colors(colors), _) => Entry {
                    colors: Some(colors.into()),
                    ..Entry::default()
                },
                (Event::Detach, _) => Entry {
                    detach: Some(()),
                    ..Entry::default()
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
    }

    fn has_more(&self, last: &u64) -> bool {
        *last < self.limit()
    }
}

/// The server's side: the events that have arrived and are yet to be acted on.
#[derive(Debug, Default)]
pub struct UserFeed {
    /// Diffs overlap, so events before this position are skipped.
    seen: u64,
    /// New keys.
    pub keys: Vec<u8>,
    /// The latest new window size.
    pub size: Option<Size>,
    /// The latest new colours.
    pub colors: Option<Colors>,
    /// Whether the client has asked to detach.
    pub detach: bool,
    /// The bytes that were taken from here and still wait for the pty.
    pub queued: usize,
}

impl UserFeed {
    /// Moves `position` over `count` events, and returns how many of them were seen before.
    fn pass(&mut self, position: &mut u64, count: usize) -> usize {
        let old = self.seen.saturating_sub(*position).min(count as u64);
        *position += count as u64;
        self.seen = self.seen.max(*position);
        old as usize
    }
}

impl Sink for UserFeed {
    type Snapshot = u64;

    const IS_RATIONED: bool = true;

    fn initial(&self) -> u64 {
        0
    }

    fn apply(&mut self, base: &u64, mut diff: &[u8]) -> Result<u64, Malformed> {
        let (mut position, mut entries) = (*base, 0);
        while let Some(Entry {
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
                let old = self.pass(&mut position, bytes.len());
                self.keys.extend(&bytes[old..]);
            } else if self.pass(&mut position, 1) == 0 {
                self.size = resize.map(Size::from).or(self.size);
                self.colors = colors.map(Colors::from).or(self.colors);
                self.detach |= detach.is_some();
            }
        }
        Ok(position)
    }

    fn is_ready(&self) -> bool {
        self.queued.saturating_add(self.keys.len()) < MAX_QUEUED_INPUT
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

    #[test]
    fn a_resize_is_encoded_as_stock_does() {
        let mut log = UserLog::default();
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
        let mut log = UserLog::default();
        log.push_keys(b"abc");
        log.push_resize(Size::new(100, 30));
        log.push_colors(colors);
        log.push_keys(b"de");

        let mut feed = UserFeed::default();
        for (from, to) in [(0, 2), (0, 1), (1, 5)] {
            assert_eq!(feed.apply(&from, &log.diff(&from, &to)), Ok(to));
        }
        assert_eq!(
            (feed.size.take(), feed.colors.take()),
            (Some(Size::new(100, 30)), Some(colors))
        );
        assert_eq!(feed.apply(&0, &log.diff(&0, &7)), Ok(7));
        assert_eq!(
            (&feed.keys[..], feed.size, feed.colors),
            (&b"abcde"[..], None, None)
        );
    }

    #[test]
    fn unknown_fields_and_entries_are_skipped() {
        let mut feed = UserFeed::default();
        assert_eq!(
            feed.apply(&0, &hex!("1005  0a02 7a00  0a05 1203 2201 78")),
            Ok(2)
        );
        assert_eq!(feed.keys, b"x");
        assert_eq!(feed.apply(&0, &hex!("0a05 12")), Err(Malformed::Protobuf));
    }

    #[test]
    fn a_diff_of_endless_entries_is_refused() {
        let apply = |count| UserFeed::default().apply(&0, &hex!("0a00").repeat(count));
        assert_eq!(apply(MAX_ENTRIES as usize), Ok(MAX_ENTRIES));
        assert_eq!(apply(2 << 20), Err(Malformed::TooLarge));
    }

    #[test]
    fn a_paste_waits_for_acknowledgements() {
        let mut log = UserLog::default();
        log.push_keys(&[0; 100_000]);
        let sent = std::iter::successors(Some(0), |last| log.snapshot(last)).last();
        assert_eq!(sent, Some(MAX_UNACKED));
        log.on_ack(&SLICE);
        assert_eq!(log.snapshot(&MAX_UNACKED), Some(MAX_UNACKED + SLICE));
    }
}
