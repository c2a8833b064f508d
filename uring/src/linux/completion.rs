//! From completions to events.

use std::io;

use io_uring::cqueue;
use mpmosh_sys::datapath::{Source, Stream};
use mpmosh_sys::{Event, Handle};

use super::buffers::{Filled, Pool};
use super::inbox::Item;
use super::request::{Label, parse_datagram};
use super::ring::Outcome;
use super::{Input, Uring};

impl Uring {
    /// Takes in every completion. They are bounded, since no request is renewed meanwhile and
    /// each datagram uses up a buffer.
    pub(super) fn reap(&mut self) -> io::Result<()> {
        while let Some(completion) = self.ring.next_completion()? {
            let outcome = usize::try_from(completion.result()).map_err(|_| -completion.result());
            match (Label::from(completion.user_data()), outcome) {
                (Label::Input(handle), _) => self.input_done(handle, outcome, completion.flags()),
                (Label::Output(handle), _) => self.output_done(handle, outcome),
                (Label::Send(index), Err(code)) => {
                    self.outbox
                        .refused(index, io::Error::from_raw_os_error(code));
                }
                (Label::Send(_) | Label::Helper, _) => {}
            }
        }
        Ok(())
    }

    fn input_done(&mut self, handle: Handle, outcome: Outcome, flags: u32) {
        let Some(entry) = self.entries.get_mut(handle) else {
            return;
        };
        // SAFETY: this completion hands over the buffer, from the pool that its request named.
        let claim = |pool: &mut Pool| unsafe { pool.claim(outcome, flags) };
        let item = match &mut entry.source {
            Source::Socket(_) => {
                let pool = &mut self.inbox.datagrams;
                claim(pool).and_then(|buffer| datagram(pool, buffer))
            }
            Source::Stream(stream) => read(stream, claim(&mut self.inbox.streams), outcome),
            Source::Watch(_) => Some(Item::Notice(Event::Readable)),
        };
        let starved = outcome == Err(libc::ENOBUFS) && entry.input == Input::Waiting;
        entry.input = match item {
            _ if cqueue::more(flags) => Input::Fed,
            Some(Item::Read(_) | Item::Notice(_)) => Input::Unseen,
            Some(Item::Datagram(..)) | None => Input::Idle,
        };
        if starved {
            self.starved.push_back(handle);
        } else if entry.input == Input::Idle {
            self.due.push_back(handle);
        }
        self.inbox.push(handle, item);
    }

    fn output_done(&mut self, handle: Handle, outcome: Outcome) {
        let Some(entry) = self.entries.get_mut(handle) else {
            return;
        };
        let Some(stream) = entry.source.stream_mut() else {
            return;
        };
        entry.awaits_room = false;
        let event = match outcome {
            Ok(ready) if ready & libc::POLLOUT as usize == 0 => stream.abandon_output(),
            // Even a failed write wakes a terminal's other writers, and the ring takes that for
            // room. Two that believed it would wake each other for ever.
            _ if stream.is_full() => None,
            _ => stream.flush(),
        };
        self.inbox.push(handle, event.map(Item::Notice));
        if stream.is_blocked() {
            self.due.push_back(handle);
        }
    }
}

fn datagram(pool: &mut Pool, mut buffer: Filled) -> Option<Item> {
    let Some((path, ecn)) = parse_datagram(pool.bytes(&mut buffer)) else {
        pool.give_back(buffer);
        return None;
    };
    Some(Item::Datagram(buffer, path, ecn))
}

fn read(stream: &mut Stream, buffer: Option<Filled>, outcome: Outcome) -> Option<Item> {
    stream.read_under_way = false;
    match outcome {
        Ok(1..) => buffer.map(Item::Read),
        Err(libc::ENOBUFS | libc::EAGAIN | libc::EINTR | libc::ECANCELED) => None,
        // A pty whose last user has gone says EIO.
        Ok(0) | Err(_) => stream.end().map(Item::Notice),
    }
}
