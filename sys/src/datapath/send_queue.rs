//! The queue of outgoing datagrams. Where Linux's generic segmentation offload (GSO) is available,
//! it merges consecutive datagrams into a burst: one send that the kernel splits up again.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::{io, mem, ptr};

use socket2::SockAddr;

use super::DatagramSocket;
use crate::cmsg::{self, CmsgBuffer, SendMeta};
use crate::{Ecn, Event, Handle, MAX_DATAGRAM, Outgoing, Path, Token};

/// The queue is full at this many messages, or at `MAX_QUEUED_BYTES` of payload.
const MAX_MESSAGES: usize = 128;
const MAX_QUEUED_BYTES: usize = 256 * 1024;

// The kernel's limits on one segmented send.
const MAX_SEGMENTS: usize = 64;
const MAX_BURST_BYTES: usize = 65_507;

/// After GSO has failed on a route, this many datagrams are sent one by one before it is tried
/// again.
const GSO_BACKOFF_DATAGRAMS: u32 = 4096;

/// The sends of one turn, in order. Its memory is reused from turn to turn.
///
/// It holds raw file descriptors, so it must be emptied before one of its sockets is closed.
#[derive(Debug, Default)]
pub struct SendQueue {
    messages: Vec<QueuedMessage>,
    payloads: Vec<u8>,
    has_burst: bool,
    /// How many more datagrams must be sent without GSO.
    gso_backoff: u32,
    failures: VecDeque<(SendKey, io::Error)>,
}

/// One `sendmsg`: a single datagram, or a burst of equal-sized ones of which the last may be
/// shorter.
#[derive(Debug)]
struct QueuedMessage {
    key: SendKey,
    /// Its bytes in [`SendQueue::payloads`].
    payload: Range<usize>,
    segment_len: usize,
    meta: SendMeta,
    // What the message's header points to.
    name: SockAddr,
    control: CmsgBuffer,
    iovec: libc::iovec,
}

/// What the datagrams of a burst have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SendKey {
    token: Token,
    socket: Handle,
    fd: RawFd,
    path: Path,
    ecn: Ecn,
}

impl SendQueue {
    /// Queues a datagram for `socket`, whose handle is `handle`.
    pub fn push(&mut self, handle: Handle, socket: &DatagramSocket, datagram: Outgoing<'_>) {
        let Outgoing {
            path,
            ecn,
            payload,
            token,
        } = datagram;
        let key = SendKey {
            token,
            socket: handle,
            fd: socket.udp.as_raw_fd(),
            path,
            ecn,
        };
        if let Some(code) = validation_errno(socket, &datagram) {
            return self
                .failures
                .push_back((key, io::Error::from_raw_os_error(code)));
        }
        let extends = socket.supports_gso && self.extends_last(handle, &datagram);
        self.gso_backoff = self.gso_backoff.saturating_sub(1);
        let start = self.payloads.len();
        self.payloads.extend_from_slice(payload);
        let range = start..self.payloads.len();
        match self.messages.last_mut() {
            Some(last) if extends => {
                last.payload.end = range.end;
                last.meta.segment_len = Some(last.segment_len as u16);
                self.has_burst = true;
            }
            _ => self.messages.push(QueuedMessage::new(key, socket, range)),
        }
    }

    /// How many messages are queued. A burst counts as one.
    pub fn len(&self) -> usize {
        self.messages.len()
    }

    /// Whether no message is queued.
    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    /// Whether to send what is queued before adding more.
    pub fn is_full(&self) -> bool {
        self.messages.len() >= MAX_MESSAGES || self.payloads.len() >= MAX_QUEUED_BYTES
    }

    /// Whether `datagram` would overtake a queued burst to the same peer, if that burst failed and
    /// had to be resent.
    pub fn could_reorder(&self, socket: Handle, datagram: &Outgoing<'_>) -> bool {
        let earlier = |message: &QueuedMessage| {
            message.is_burst() && message.key.path.remote == datagram.path.remote
        };
        self.has_burst && !self.extends_last(socket, datagram) && self.messages.iter().any(earlier)
    }

    /// The socket of message `index`.
    pub fn socket(&self, index: usize) -> RawFd {
        self.messages[index].key.fd
    }

    /// Each message's `msghdr`. Its pointers are valid until the queue next changes.
    pub fn headers(&mut self) -> impl Iterator<Item = libc::msghdr> {
        let payloads = &self.payloads;
        self.messages
            .iter_mut()
            .map(|message| message.header(&payloads[message.payload.clone()]))
    }

    /// Handles the failure to send message `index`.
    ///
    /// A burst is resent at once, one datagram at a time, since the route may only lack GSO.
    pub fn handle_send_error(&mut self, index: usize, error: io::Error) {
        let message = &mut self.messages[index];
        if !message.is_burst() {
            return self.failures.push_back((message.key, error));
        }
        message.meta.segment_len = None;
        let may_be_gso_error = matches!(
            error.raw_os_error(),
            Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE)
        );
        for datagram in self.payloads[message.payload.clone()].chunks(message.segment_len) {
            let header = message.header(datagram);
            // SAFETY: the header points into `message` and `datagram`, which outlive the call.
            if unsafe { libc::sendmsg(message.key.fd, &header, 0) } < 0 {
                self.failures
                    .push_back((message.key, io::Error::last_os_error()));
            } else if may_be_gso_error {
                self.gso_backoff = GSO_BACKOFF_DATAGRAMS;
            }
        }
    }

    /// Empties the queue. Call it once every message has been sent or has failed.
    pub fn clear(&mut self) {
        self.messages.clear();
        self.payloads.clear();
        self.has_burst = false;
    }

    /// Whether [`next_failure`](Self::next_failure) has something.
    pub fn has_failures(&self) -> bool {
        !self.failures.is_empty()
    }

    /// The next [`Event::SendFailed`].
    pub fn next_failure(&mut self) -> Option<(Token, Event<'static>)> {
        let (SendKey { token, path, .. }, error) = self.failures.pop_front()?;
        Some((token, Event::SendFailed { path, error }))
    }

    /// Drops the failures of a socket that is being removed.
    pub fn discard_failures(&mut self, socket: Handle) {
        self.failures.retain(|(key, _)| key.socket != socket);
    }

    fn extends_last(&self, socket: Handle, datagram: &Outgoing<'_>) -> bool {
        let Some(QueuedMessage {
            key,
            payload,
            segment_len,
            ..
        }) = self.messages.last()
        else {
            return false;
        };
        (key.token, key.socket) == (datagram.token, socket)
            && (key.path, key.ecn) == (datagram.path, datagram.ecn)
            && self.gso_backoff == 0
            && (1..=*segment_len).contains(&datagram.payload.len())
            && payload.len() % segment_len == 0
            && payload.len() / segment_len < MAX_SEGMENTS
            && payload.len() + datagram.payload.len() <= MAX_BURST_BYTES
    }
}

impl QueuedMessage {
    fn new(key: SendKey, socket: &DatagramSocket, payload: Range<usize>) -> Self {
        let Path {
            local,
            interface,
            mut remote,
        } = key.path;
        if let (SocketAddr::V6(remote), Some(interface)) = (&mut remote, interface)
            && remote.ip().is_unicast_link_local()
        {
            remote.set_scope_id(interface.0.get());
        }
        let source = if local.is_unspecified() {
            socket.bound_ip
        } else {
            local
        };
        Self {
            key,
            segment_len: payload.len(),
            payload,
            meta: SendMeta {
                source,
                is_bound: source == socket.bound_ip,
                interface,
                ecn: key.ecn,
                segment_len: None,
            },
            name: remote.into(),
            control: CmsgBuffer::EMPTY,
            iovec: libc::iovec {
                iov_base: ptr::null_mut(),
                iov_len: 0,
            },
        }
    }

    fn is_burst(&self) -> bool {
        self.payload.len() > self.segment_len
    }

    fn header(&mut self, payload: &[u8]) -> libc::msghdr {
        self.control = cmsg::NATIVE.encode(self.meta);
        self.iovec.iov_base = payload.as_ptr().cast_mut().cast();
        self.iovec.iov_len = payload.len();
        // SAFETY: a msghdr is integers and pointers, and all zeroes make an empty one.
        let mut header: libc::msghdr = unsafe { mem::zeroed() };
        header.msg_name = self.name.as_ptr().cast_mut().cast();
        header.msg_namelen = self.name.len();
        header.msg_iov = &raw mut self.iovec;
        header.msg_iovlen = 1;
        // NetBSD requires a null `msg_control` when there are no control messages.
        if let control @ [_, ..] = self.control.as_bytes() {
            header.msg_control = control.as_ptr().cast_mut().cast();
            header.msg_controllen = control.len() as _;
        }
        header
    }
}

/// The `errno` for a datagram that is too large or of the wrong address family. The kernel might
/// send it anyway, so it is rejected here.
fn validation_errno(socket: &DatagramSocket, datagram: &Outgoing<'_>) -> Option<i32> {
    let Path { local, remote, .. } = datagram.path;
    let v4 = socket.bound_ip.is_ipv4();
    if datagram.payload.len() > MAX_DATAGRAM {
        Some(libc::EMSGSIZE)
    } else if local.is_ipv4() != v4 || remote.is_ipv4() != v4 {
        Some(libc::EAFNOSUPPORT)
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::udp;

    /// A send queue, and a socket that sends to itself.
    struct Fixture {
        send_queue: SendQueue,
        socket: DatagramSocket,
    }

    impl Fixture {
        fn new() -> Self {
            let udp = udp::bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
            let socket = DatagramSocket {
                supports_gso: true,
                ..DatagramSocket::new(udp).unwrap()
            };
            Self {
                send_queue: SendQueue::default(),
                socket,
            }
        }

        fn datagram(&self, len: usize) -> Outgoing<'static> {
            Outgoing {
                path: Path::to(self.socket.udp.local_addr().unwrap()),
                ecn: Ecn::Unaware,
                payload: &[0; MAX_DATAGRAM][..len],
                token: Token(0),
            }
        }

        /// Refills the queue with datagrams of these sizes, and returns the sizes of its messages.
        fn message_sizes(&mut self, sizes: &[usize]) -> Vec<usize> {
            self.send_queue.clear();
            for &len in sizes {
                self.send_queue
                    .push(Handle(0), &self.socket, self.datagram(len));
            }
            self.send_queue
                .messages
                .iter()
                .map(|message| message.payload.len())
                .collect()
        }
    }

    #[test]
    fn a_burst_is_equal_datagrams_and_at_most_one_shorter() {
        let mut fixture = Fixture::new();
        assert_eq!(
            fixture.message_sizes(&[10, 10, 4, 4, 10, 0, 0]),
            [24, 4, 10, 0, 0]
        );
        assert_eq!(fixture.message_sizes(&[10; 65]), [640, 10]);
        assert_eq!(fixture.message_sizes(&[2048; 32]), [31 * 2048, 2048]);
        fixture.socket.supports_gso = false;
        assert_eq!(fixture.message_sizes(&[10, 10]), [10, 10]);
    }

    #[test]
    fn a_burst_has_one_token_socket_path_and_ecn_mark() {
        let mut fixture = Fixture::new();
        fixture.message_sizes(&[10]);
        let same = fixture.datagram(10);
        let path = Path {
            local: Ipv4Addr::LOCALHOST.into(),
            ..same.path
        };
        assert!(fixture.send_queue.extends_last(Handle(0), &same));
        for (socket, other) in [
            (Handle(1), same),
            (
                Handle(0),
                Outgoing {
                    token: Token(1),
                    ..same
                },
            ),
            (Handle(0), Outgoing { path, ..same }),
            (
                Handle(0),
                Outgoing {
                    ecn: Ecn::Capable,
                    ..same
                },
            ),
        ] {
            assert!(!fixture.send_queue.extends_last(socket, &other));
        }
    }

    #[test]
    fn a_failed_burst_is_resent_as_single_datagrams_and_gso_backs_off() {
        let mut fixture = Fixture::new();
        fixture.message_sizes(&[10, 10, 4]);
        assert!(
            fixture
                .send_queue
                .could_reorder(Handle(0), &fixture.datagram(4))
        );
        fixture
            .send_queue
            .handle_send_error(0, io::Error::from_raw_os_error(libc::EIO));
        assert!(!fixture.send_queue.has_failures());
        fixture.socket.udp.set_nonblocking(false).unwrap();
        for len in [10, 10, 4] {
            assert_eq!(fixture.socket.udp.recv(&mut [0; 100]).unwrap(), len);
        }
        let singles = [1; GSO_BACKOFF_DATAGRAMS as usize];
        assert_eq!(fixture.message_sizes(&singles), singles);
        assert_eq!(fixture.message_sizes(&[10, 10]), [20]);
    }
}
