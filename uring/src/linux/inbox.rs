//! Events that wait for the caller, and the buffers that hold their bytes.

use std::collections::VecDeque;
use std::io;

use mpmosh_sys::{Ecn, Event, Handle, Path, Token};

use super::buffers::{Filled, Pool};
use super::request::{DATAGRAM_POOL, PAYLOAD_OFFSET, STREAM_POOL};
use super::ring::Ring;

pub struct Inbox {
    pub datagrams: Pool,
    pub streams: Pool,
    queue: VecDeque<(Handle, Item)>,
    /// The buffer behind the event that the caller saw last.
    shown: Option<Filled>,
}

pub enum Item {
    Datagram(Filled, Path, Ecn),
    Read(Filled),
    Notice(Event<'static>),
}

impl Inbox {
    /// # Safety
    ///
    /// The inbox must outlive every request for input.
    pub unsafe fn register(ring: &Ring) -> io::Result<Self> {
        // SAFETY: passed on to the caller.
        let (datagrams, streams) = unsafe {
            (
                Pool::register(ring, DATAGRAM_POOL)?,
                Pool::register(ring, STREAM_POOL)?,
            )
        };
        Ok(Self {
            datagrams,
            streams,
            queue: VecDeque::new(),
            shown: None,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn push(&mut self, handle: Handle, item: Option<Item>) {
        self.queue.extend(item.map(|item| (handle, item)));
    }

    /// The next event whose source `admit` has a token for. It has none for a removed one.
    pub fn pop(
        &mut self,
        mut admit: impl FnMut(Handle) -> Option<Token>,
    ) -> Option<(Token, Event<'_>)> {
        self.release_shown();
        let (token, item) = loop {
            let (handle, item) = self.queue.pop_front()?;
            match (admit(handle), item) {
                (Some(token), item) => break (token, item),
                (None, Item::Datagram(buffer, ..) | Item::Read(buffer)) => self.give_back(buffer),
                (None, Item::Notice(_)) => {}
            }
        };
        let event = match item {
            Item::Datagram(buffer, path, ecn) => {
                let bytes = self.datagrams.bytes(self.shown.insert(buffer));
                let payload = &mut bytes[PAYLOAD_OFFSET..];
                Event::Datagram { path, ecn, payload }
            }
            Item::Read(buffer) => Event::Read(self.streams.bytes(self.shown.insert(buffer))),
            Item::Notice(event) => event,
        };
        Some((token, event))
    }

    pub fn release_shown(&mut self) {
        if let Some(buffer) = self.shown.take() {
            self.give_back(buffer);
        }
    }

    fn give_back(&mut self, buffer: Filled) {
        if self.datagrams.owns(&buffer) {
            self.datagrams.give_back(buffer);
        } else {
            self.streams.give_back(buffer);
        }
    }
}
