//! Events that wait for the caller, and the buffers that hold their bytes.

use std::collections::VecDeque;
use std::io;

use mpmosh_sys::{Ecn, Event, Handle, Path, Token};

use super::buffer_ring::{BufferRing, FilledBuffer};
use super::request::{DATAGRAM_BUFFERS, PAYLOAD_OFFSET, STREAM_BUFFERS};
use super::ring::Ring;

pub struct EventQueue {
    pub datagrams: BufferRing,
    pub streams: BufferRing,
    queue: VecDeque<(Handle, QueuedEvent)>,
    /// The buffer that the last event returned by `pop` borrows from.
    lent: Option<FilledBuffer>,
}

pub enum QueuedEvent {
    Datagram(FilledBuffer, Path, Ecn),
    Read(FilledBuffer),
    /// An event that carries no bytes.
    Unbuffered(Event<'static>),
}

impl EventQueue {
    /// # Safety
    ///
    /// The queue must outlive every request for input.
    pub unsafe fn register(ring: &Ring) -> io::Result<Self> {
        // SAFETY: passed on to the caller.
        let (datagrams, streams) = unsafe {
            (
                BufferRing::register(ring, DATAGRAM_BUFFERS)?,
                BufferRing::register(ring, STREAM_BUFFERS)?,
            )
        };
        Ok(Self {
            datagrams,
            streams,
            queue: VecDeque::new(),
            lent: None,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn push(&mut self, handle: Handle, queued: Option<QueuedEvent>) {
        self.queue.extend(queued.map(|queued| (handle, queued)));
    }

    /// The next event. Skips those for which `token_of` returns `None`, as it does for a removed
    /// descriptor.
    pub fn pop(
        &mut self,
        mut token_of: impl FnMut(Handle, &QueuedEvent) -> Option<Token>,
    ) -> Option<(Token, Event<'_>)> {
        self.recycle_lent();
        let (token, queued) = loop {
            let (handle, queued) = self.queue.pop_front()?;
            match (token_of(handle, &queued), queued) {
                (Some(token), queued) => break (token, queued),
                (None, QueuedEvent::Datagram(buffer, ..) | QueuedEvent::Read(buffer)) => {
                    self.recycle(buffer)
                }
                (None, QueuedEvent::Unbuffered(_)) => {}
            }
        };
        let event = match queued {
            QueuedEvent::Datagram(buffer, path, ecn) => {
                let bytes = self.datagrams.bytes(self.lent.insert(buffer));
                let payload = &mut bytes[PAYLOAD_OFFSET..];
                Event::Datagram { path, ecn, payload }
            }
            QueuedEvent::Read(buffer) => Event::Read(self.streams.bytes(self.lent.insert(buffer))),
            QueuedEvent::Unbuffered(event) => event,
        };
        Some((token, event))
    }

    pub fn recycle_lent(&mut self) {
        if let Some(buffer) = self.lent.take() {
            self.recycle(buffer);
        }
    }

    fn recycle(&mut self, buffer: FilledBuffer) {
        if self.datagrams.owns(&buffer) {
            self.datagrams.recycle(buffer);
        } else {
            self.streams.recycle(buffer);
        }
    }
}
