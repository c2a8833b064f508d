//! Fragmentation of messages to fit datagrams, and reassembly of several messages at once.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::Malformed;
use super::instruction::MAX_MESSAGE;
use crate::connection::Connection;
use crate::datagram::{Delivery, Endpoint, Time};

const HEADER_LEN: usize = 10;
const LAST_FLAG: u16 = 1 << 15;

/// A long message leaves in bursts, so that it does not overflow a queue on the way.
const BURST_FRAGMENTS: usize = 32;
const BURST_PAUSE: Duration = Duration::from_millis(4);

/// Messages that took different flows interleave, so this many may be incomplete at once.
const MAX_PARTIALS: usize = 8;

/// The memory that a held fragment takes beyond its own bytes.
pub const FRAGMENT_OVERHEAD: usize = 64;

/// The memory that all incomplete messages together may take.
pub const MAX_REASSEMBLY_BYTES: usize = MAX_MESSAGE + MAX_MESSAGE / 4;

/// A message that gains no fragment for this long has been superseded.
const PARTIAL_LIFETIME: Duration = Duration::from_secs(30);

/// The message that is being sent, or was sent last.
#[derive(Debug, Default)]
pub(super) struct Fragmenter {
    id: u64,
    message: Arc<[u8]>,
    chunk_len: usize,
    progress: Option<Progress>,
    highest_id: u64,
    retried: Option<Retried>,
}

/// The last message of several fragments that was sent as a retry.
#[derive(Debug)]
struct Retried {
    id: u64,
    chunk_len: usize,
    message: Weak<[u8]>,
}

/// How far the sending of a message has got.
#[derive(Debug)]
struct Progress {
    index: usize,
    due: Time,
    pause: Duration,
    delivery: Delivery,
}

impl Fragmenter {
    /// Starts to send `message`. Each earlier retry doubles the pause between bursts.
    ///
    /// A repeat of the last message keeps its ID, so that the fragments of all tries add up. So
    /// does a repeat of the last retry, whatever was sent in between, while the caller holds it.
    pub(super) fn start(
        &mut self,
        message: Arc<[u8]>,
        max_payload: usize,
        delivery: Delivery,
        retries: u32,
    ) {
        let chunk_len = max_payload - HEADER_LEN;
        let is_retried = |retried: &&Retried| {
            retried.chunk_len == chunk_len && retried.message.ptr_eq(&Arc::downgrade(&message))
        };
        if let Some(retried) = self.retried.as_ref().filter(is_retried) {
            self.id = retried.id;
        } else if (chunk_len, &message) != (self.chunk_len, &self.message) {
            self.highest_id += 1;
            self.id = self.highest_id;
        }
        if delivery == Delivery::Retry && message.len() > chunk_len {
            let (id, message) = (self.id, Arc::downgrade(&message));
            self.retried = Some(Retried {
                id,
                chunk_len,
                message,
            });
        }
        (self.message, self.chunk_len) = (message, chunk_len);
        // Urgent payloads are copied if they are small, which for a last fragment would be a waste.
        let delivery = match delivery {
            Delivery::Urgent if self.message.len() > chunk_len => Delivery::Normal,
            delivery => delivery,
        };
        let pause = BURST_PAUSE * (1 << retries.min(4));
        self.progress = Some(Progress {
            index: 0,
            due: Time::ZERO,
            pause,
            delivery,
        });
    }

    /// When the next fragment may leave, or `None` if all have left.
    pub(super) fn next_due(&self) -> Option<Time> {
        Some(self.progress.as_ref()?.due)
    }

    /// Queues on `connection` the fragments that are due.
    pub(super) fn send_due<E: Endpoint + ?Sized>(
        &mut self,
        now: Time,
        connection: &mut Connection<E>,
    ) {
        while let Some((fragment, delivery)) = self.poll(now) {
            connection.send(now, &fragment, delivery);
        }
    }

    fn poll(&mut self, now: Time) -> Option<(Vec<u8>, Delivery)> {
        let mut progress = self.progress.take_if(|progress| progress.due <= now)?;
        let rest = &self.message[progress.index * self.chunk_len..];
        let is_last = rest.len() <= self.chunk_len;
        let position = progress.index as u16 | if is_last { LAST_FLAG } else { 0 };
        let chunk = &rest[..rest.len().min(self.chunk_len)];
        let fragment = [&self.id.to_be_bytes()[..], &position.to_be_bytes(), chunk].concat();

        let delivery = progress.delivery;
        progress.index += 1;
        if progress.index.is_multiple_of(BURST_FRAGMENTS) {
            progress.due = now + progress.pause;
        }
        self.progress = (!is_last).then_some(progress);
        Some((fragment, delivery))
    }
}

#[derive(Debug, Default)]
pub(super) struct Reassembler {
    /// Incomplete messages. The one that gained a fragment longest ago comes first.
    partials: Vec<Partial>,
}

#[derive(Debug, Default)]
struct Partial {
    id: u64,
    chunks: BTreeMap<u16, Vec<u8>>,
    last_index: Option<u16>,
    memory_size: usize,
    updated: Time,
}

impl Reassembler {
    /// Returns the message that `fragment` completes, if any.
    pub(super) fn add<'a>(
        &mut self,
        now: Time,
        fragment: &'a [u8],
    ) -> Result<Option<Cow<'a, [u8]>>, Malformed> {
        let (id, rest) = fragment.split_first_chunk().ok_or(Malformed::Fragment)?;
        let (position, chunk) = rest.split_first_chunk().ok_or(Malformed::Fragment)?;
        let (id, position) = (u64::from_be_bytes(*id), u16::from_be_bytes(*position));
        self.partials
            .retain(|partial| now - partial.updated < PARTIAL_LIFETIME);
        if position == LAST_FLAG {
            return Ok(Some(chunk.into()));
        }

        let mut partial = match self.partials.iter().position(|partial| partial.id == id) {
            Some(index) => self.partials.remove(index),
            None => Partial {
                id,
                ..Partial::default()
            },
        };
        partial.insert(now, position, chunk)?;
        if partial
            .last_index
            .is_some_and(|last| partial.chunks.len() > usize::from(last))
        {
            return Ok(Some(
                Vec::from_iter(partial.chunks.into_values()).concat().into(),
            ));
        }

        self.partials.push(partial);
        while self.partials.len() > MAX_PARTIALS || self.memory_size() > MAX_REASSEMBLY_BYTES {
            self.partials.remove(0);
        }
        Ok(None)
    }

    fn memory_size(&self) -> usize {
        self.partials
            .iter()
            .map(|partial| partial.memory_size)
            .sum()
    }
}

impl Partial {
    fn insert(&mut self, now: Time, position: u16, chunk: &[u8]) -> Result<(), Malformed> {
        let index = position & !LAST_FLAG;
        if position & LAST_FLAG != 0 {
            self.last_index = Some(index);
        }
        self.chunks.entry(index).or_insert_with(|| {
            self.memory_size += chunk.len() + FRAGMENT_OVERHEAD;
            chunk.to_vec()
        });
        self.updated = now;

        let highest = self.chunks.keys().next_back().copied();
        match self.last_index {
            Some(last) if highest > Some(last) => Err(Malformed::Fragment),
            _ if self.memory_size > MAX_REASSEMBLY_BYTES => Err(Malformed::TooLarge),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cut(fragmenter: &mut Fragmenter, message: &[u8]) -> Vec<Vec<u8>> {
        fragmenter.start(message.into(), HEADER_LEN + 4, Delivery::Normal, 0);
        std::iter::from_fn(|| Some(fragmenter.poll(Time::ZERO)?.0)).collect()
    }

    fn add(
        reassembler: &mut Reassembler,
        id: u64,
        position: u16,
        chunk: &[u8],
    ) -> Result<bool, Malformed> {
        let fragment = [&id.to_be_bytes()[..], &position.to_be_bytes(), chunk].concat();
        Ok(reassembler.add(Time::ZERO, &fragment)?.is_some())
    }

    #[test]
    fn interleaved_messages_all_arrive() {
        let mut fragmenter = Fragmenter::default();
        let messages = [
            "a",
            "12345678",
            "the quick brown fox",
            "jumps over the lazy dog",
        ];
        let mut fragments = messages
            .map(|text| cut(&mut fragmenter, text.as_bytes()))
            .concat();
        fastrand::Rng::with_seed(1).shuffle(&mut fragments);

        let mut reassembler = Reassembler::default();
        let mut arrived: Vec<_> = fragments
            .iter()
            .filter_map(|fragment| reassembler.add(Time::ZERO, fragment).unwrap())
            .collect();
        arrived.sort_by_key(|message| message.len());
        assert_eq!(arrived, messages.map(str::as_bytes));
    }

    #[test]
    fn only_an_exact_repeat_keeps_its_id() {
        let mut fragmenter = Fragmenter::default();
        let first = cut(&mut fragmenter, b"hello");
        assert_eq!(
            first,
            [
                &b"\0\0\0\0\0\0\0\x01\0\0hell"[..],
                b"\0\0\0\0\0\0\0\x01\x80\x01o"
            ]
        );
        assert_eq!(cut(&mut fragmenter, b"hello"), first);
        assert_eq!(cut(&mut fragmenter, b"jello")[0][7], 2);
    }

    #[test]
    fn a_long_message_leaves_in_bursts() {
        let mut fragmenter = Fragmenter::default();
        assert_eq!(cut(&mut fragmenter, &[0; 400]).len(), BURST_FRAGMENTS);
        assert_eq!(fragmenter.next_due(), Some(Time::ZERO + BURST_PAUSE));
    }

    #[test]
    fn a_fragment_past_the_last_is_refused() {
        let mut reassembler = Reassembler::default();
        assert_eq!(add(&mut reassembler, 1, 5, b"x"), Ok(false));
        assert_eq!(
            add(&mut reassembler, 1, LAST_FLAG | 1, b"x"),
            Err(Malformed::Fragment)
        );
        assert_eq!(
            reassembler.add(Time::ZERO, &[0; 9]),
            Err(Malformed::Fragment)
        );
    }

    #[test]
    fn what_is_held_stays_bounded() {
        let mut reassembler = Reassembler::default();
        for id in 0..100 {
            add(&mut reassembler, id, 0, b"x").unwrap();
        }
        assert_eq!(reassembler.partials.len(), MAX_PARTIALS);
        for index in 0..4000 {
            add(&mut reassembler, u64::from(index % 2), index, &[0; 2000]).unwrap();
            assert!(reassembler.memory_size() <= MAX_REASSEMBLY_BYTES);
        }
        let mut endless = (0..LAST_FLAG).map(|index| add(&mut reassembler, 7, index, &[0; 2000]));
        assert_eq!(endless.find_map(Result::err), Some(Malformed::TooLarge));
    }
}
