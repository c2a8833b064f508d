//! Turns completions (CQEs) into events.

use std::io;

use io_uring::cqueue;
use mpmosh_sys::datapath::{Descriptor, ReadOutcome, Stream};
use mpmosh_sys::{Event, Handle};

use super::buffer_ring::{BufferRing, FilledBuffer};
use super::event_queue::QueuedEvent;
use super::request::{RequestId, parse_datagram};
use super::ring::CqeResult;
use super::{InputState, Uring};

impl Uring {
    /// Processes every completion. Their number is bounded, since no request is armed meanwhile and
    /// each datagram uses up a buffer.
    pub(super) fn reap(&mut self) -> io::Result<()> {
        while let Some(completion) = self.ring.next_completion()? {
            let result = usize::try_from(completion.result()).map_err(|_| -completion.result());
            match (RequestId::from(completion.user_data()), result) {
                (RequestId::Input(handle), _) => {
                    self.handle_input_completion(handle, result, completion.flags())
                }
                (RequestId::Writable(handle), _) => self.handle_writable_completion(handle, result),
                (RequestId::Send(index), Err(code)) => {
                    self.send_queue
                        .handle_send_error(index, io::Error::from_raw_os_error(code));
                }
                (RequestId::Send(_) | RequestId::Cancel, _) => {}
            }
        }
        Ok(())
    }

    fn handle_input_completion(&mut self, handle: Handle, result: CqeResult, flags: u32) {
        let Some(entry) = self.entries.get_mut(handle) else {
            return;
        };
        // SAFETY: the completion is new, and each arm below passes the ring that its request
        // selected.
        let take_filled = |buffers: &mut BufferRing| unsafe { buffers.take_filled(result, flags) };
        let queued = match &mut entry.descriptor {
            Descriptor::Socket(_) => {
                let buffers = &mut self.events.datagrams;
                take_filled(buffers).and_then(|buffer| datagram_event(buffers, buffer))
            }
            Descriptor::Stream(stream)
                if stream.polls_before_read() && result != Err(libc::ECANCELED) =>
            {
                entry.state.input = InputState::Undelivered;
                return self.readable.push_back(handle);
            }
            Descriptor::Stream(stream) => {
                read_event(stream, take_filled(&mut self.events.streams), result)
            }
            Descriptor::Watch(_) => Some(QueuedEvent::Unbuffered(Event::Readable)),
        };
        let starved = result == Err(libc::ENOBUFS) && entry.state.input == InputState::Armed;
        entry.state.input = match queued {
            _ if cqueue::more(flags) => InputState::Receiving,
            Some(QueuedEvent::Read(_) | QueuedEvent::Unbuffered(_)) => InputState::Undelivered,
            Some(QueuedEvent::Datagram(..)) | None => InputState::Idle,
        };
        if starved {
            self.starved.push_back(handle);
        } else if entry.state.input == InputState::Idle {
            self.to_arm.push_back(handle);
        }
        self.events.push(handle, queued);
    }

    fn handle_writable_completion(&mut self, handle: Handle, result: CqeResult) {
        let Some(entry) = self.entries.get_mut(handle) else {
            return;
        };
        let Some(stream) = entry.descriptor.stream_mut() else {
            return;
        };
        entry.state.polls_writable = false;
        let event = match result {
            Ok(ready) if ready & libc::POLLOUT as usize == 0 => stream.discard_output(),
            // Even a failed write wakes a terminal's other writers, and io_uring reports that as
            // writable. Without this check, two blocked writers would wake each other for ever.
            _ if stream.is_full() => None,
            _ => stream.flush(),
        };
        self.events.push(handle, event.map(QueuedEvent::Unbuffered));
        if stream.is_blocked() {
            self.to_arm.push_back(handle);
        }
    }
}

fn datagram_event(buffers: &mut BufferRing, mut buffer: FilledBuffer) -> Option<QueuedEvent> {
    let Some((path, ecn)) = parse_datagram(buffers.bytes(&mut buffer)) else {
        buffers.recycle(buffer);
        return None;
    };
    Some(QueuedEvent::Datagram(buffer, path, ecn))
}

fn read_event(
    stream: &mut Stream,
    buffer: Option<FilledBuffer>,
    result: CqeResult,
) -> Option<QueuedEvent> {
    match stream.finish_read(result) {
        ReadOutcome::Data(_) => buffer.map(QueuedEvent::Read),
        ReadOutcome::Nothing => None,
        ReadOutcome::Closed => Some(QueuedEvent::Unbuffered(Event::Closed)),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::net::UnixStream;

    use mpmosh_sys::{Backend, SendFailure, Token};

    use super::*;

    const TRANSIENT: [i32; 7] = [512, 513, 514, 516, libc::EINTR, libc::EAGAIN, libc::ENOMEM];

    /// A backend with one stream, whose read has just failed with `errno`, and the stream's peer.
    fn after_failed_read(errno: i32) -> (Uring, UnixStream) {
        let (near, far) = UnixStream::pair().unwrap();
        near.set_nonblocking(true).unwrap();
        let mut uring = Uring::new().unwrap();
        let handle = uring.add_stream(near.into(), Token(0)).unwrap();
        uring.to_arm.clear();
        uring.handle_input_completion(handle, Err(errno), 0);
        (uring, far)
    }

    #[test]
    #[ignore = "needs io_uring"]
    fn an_interrupted_read_is_tried_again() {
        for errno in TRANSIENT {
            let (mut uring, mut far) = after_failed_read(errno);
            assert!(uring.next_event().is_none(), "errno {errno}");
            far.write_all(b"key").unwrap();
            uring.wait(None).unwrap();
            assert!(matches!(uring.next_event(), Some((_, Event::Read(b"key")))));
        }
    }

    #[test]
    #[ignore = "needs io_uring"]
    fn a_read_that_fails_for_good_is_a_hang_up() {
        for errno in [libc::EIO, libc::ECONNRESET] {
            let (mut uring, _far) = after_failed_read(errno);
            assert!(matches!(uring.next_event(), Some((_, Event::Closed))));
        }
    }

    #[test]
    fn an_interrupted_send_is_only_loss() {
        for error in TRANSIENT.map(io::Error::from_raw_os_error) {
            assert_eq!(SendFailure::from(&error), SendFailure::Dropped);
        }
    }
}
