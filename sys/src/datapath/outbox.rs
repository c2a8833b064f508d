//! Datagrams that wait to be sent, merged into bursts where the kernel can cut them apart again.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::{io, mem, ptr};

use socket2::SockAddr;

use super::Socket;
use crate::cmsg::{self, Control, Departure};
use crate::{Ecn, Event, Handle, MAX_DATAGRAM, Outgoing, Path, Token};

const MAX_MESSAGES: usize = 128;
const MAX_QUEUED_BYTES: usize = 256 * 1024;

// The kernel's limits on one segmented send.
const MAX_SEGMENTS: usize = 64;
const MAX_BURST_BYTES: usize = 65_507;

/// After a route has refused to segment, this many datagrams go singly before the next try.
const SINGLES_AFTER_REFUSAL: u32 = 4096;

/// The sends of one turn, in order. Its memory is reused from turn to turn.
///
/// It names sockets by number, so it must be emptied before one of them is closed.
#[derive(Debug, Default)]
pub struct Outbox {
    messages: Vec<Message>,
    payloads: Vec<u8>,
    holds_burst: bool,
    singles_due: u32,
    failures: VecDeque<(Route, io::Error)>,
}

/// One `sendmsg`: a datagram, or a burst of which only the last may be shorter than the first.
#[derive(Debug)]
struct Message {
    route: Route,
    payload: Range<usize>,
    segment_len: usize,
    departure: Departure,
    // What the message's header points to.
    name: SockAddr,
    control: Control,
    iovec: libc::iovec,
}

/// What the datagrams of a burst have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Route {
    token: Token,
    socket: Handle,
    fd: RawFd,
    path: Path,
    ecn: Ecn,
}

impl Outbox {
    /// Queues a datagram for `socket`, whose handle is `handle`.
    pub fn push(&mut self, handle: Handle, socket: &Socket, datagram: Outgoing<'_>) {
        let Outgoing {
            path,
            ecn,
            payload,
            token,
        } = datagram;
        let route = Route {
            token,
            socket: handle,
            fd: socket.udp.as_raw_fd(),
            path,
            ecn,
        };
        if let Some(code) = fault(socket, &datagram) {
            return self
                .failures
                .push_back((route, io::Error::from_raw_os_error(code)));
        }
        let joins = socket.can_segment && self.joins_last(handle, &datagram);
        self.singles_due = self.singles_due.saturating_sub(1);
        let start = self.payloads.len();
        self.payloads.extend_from_slice(payload);
        let range = start..self.payloads.len();
        match self.messages.last_mut() {
            Some(last) if joins => {
                last.payload.end = range.end;
                last.departure.segment_len = Some(last.segment_len as u16);
                self.holds_burst = true;
            }
            _ => self.messages.push(Message::new(route, socket, range)),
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

    /// Whether `datagram` would get ahead of a queued burst, should that be refused and go again.
    pub fn could_overtake(&self, socket: Handle, datagram: &Outgoing<'_>) -> bool {
        let earlier = |message: &Message| {
            message.is_burst() && message.route.path.remote == datagram.path.remote
        };
        self.holds_burst && !self.joins_last(socket, datagram) && self.messages.iter().any(earlier)
    }

    /// The socket of message `index`.
    pub fn socket(&self, index: usize) -> RawFd {
        self.messages[index].route.fd
    }

    /// Each message's header, whose pointers hold until the outbox next changes.
    pub fn headers(&mut self) -> impl Iterator<Item = libc::msghdr> {
        let payloads = &self.payloads;
        self.messages
            .iter_mut()
            .map(|message| message.header(&payloads[message.payload.clone()]))
    }

    /// Deals with the kernel's refusal of message `index`.
    ///
    /// A burst goes again at once, a datagram at a time, since it may be only the segmenting
    /// that the route cannot do.
    pub fn refused(&mut self, index: usize, error: io::Error) {
        let message = &mut self.messages[index];
        if !message.is_burst() {
            return self.failures.push_back((message.route, error));
        }
        message.departure.segment_len = None;
        let route_is_at_fault = matches!(
            error.raw_os_error(),
            Some(libc::EIO | libc::EINVAL | libc::EMSGSIZE)
        );
        for datagram in self.payloads[message.payload.clone()].chunks(message.segment_len) {
            let header = message.header(datagram);
            // SAFETY: the header points into `message` and `datagram`, which outlive the call.
            if unsafe { libc::sendmsg(message.route.fd, &header, 0) } < 0 {
                self.failures
                    .push_back((message.route, io::Error::last_os_error()));
            } else if route_is_at_fault {
                self.singles_due = SINGLES_AFTER_REFUSAL;
            }
        }
    }

    /// Forgets the messages, once each has been sent or refused.
    pub fn clear(&mut self) {
        self.messages.clear();
        self.payloads.clear();
        self.holds_burst = false;
    }

    /// Whether [`next_failure`](Self::next_failure) has something.
    pub fn has_failures(&self) -> bool {
        !self.failures.is_empty()
    }

    /// The next [`Event::SendFailed`].
    pub fn next_failure(&mut self) -> Option<(Token, Event<'static>)> {
        let (Route { token, path, .. }, error) = self.failures.pop_front()?;
        Some((token, Event::SendFailed { path, error }))
    }

    /// Drops the failures of a socket that is being removed.
    pub fn forget_failures(&mut self, socket: Handle) {
        self.failures.retain(|(route, _)| route.socket != socket);
    }

    fn joins_last(&self, socket: Handle, datagram: &Outgoing<'_>) -> bool {
        let Some(Message {
            route,
            payload,
            segment_len,
            ..
        }) = self.messages.last()
        else {
            return false;
        };
        (route.token, route.socket) == (datagram.token, socket)
            && (route.path, route.ecn) == (datagram.path, datagram.ecn)
            && self.singles_due == 0
            && (1..=*segment_len).contains(&datagram.payload.len())
            && payload.len() % segment_len == 0
            && payload.len() / segment_len < MAX_SEGMENTS
            && payload.len() + datagram.payload.len() <= MAX_BURST_BYTES
    }
}

impl Message {
    fn new(route: Route, socket: &Socket, payload: Range<usize>) -> Self {
        let Path {
            local,
            interface,
            mut remote,
        } = route.path;
        if let (SocketAddr::V6(remote), Some(interface)) = (&mut remote, interface)
            && remote.ip().is_unicast_link_local()
        {
            remote.set_scope_id(interface.0.get());
        }
        let source = if local.is_unspecified() {
            socket.bound
        } else {
            local
        };
        Self {
            route,
            segment_len: payload.len(),
            payload,
            departure: Departure {
                source,
                bound: source == socket.bound,
                interface,
                ecn: route.ecn,
                segment_len: None,
            },
            name: remote.into(),
            control: Control::EMPTY,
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
        self.control = cmsg::NATIVE.encode(self.departure);
        self.iovec.iov_base = payload.as_ptr().cast_mut().cast();
        self.iovec.iov_len = payload.len();
        // SAFETY: a msghdr is integers and pointers, and all zeroes make an empty one.
        let mut header: libc::msghdr = unsafe { mem::zeroed() };
        header.msg_name = self.name.as_ptr().cast_mut().cast();
        header.msg_namelen = self.name.len();
        header.msg_iov = &raw mut self.iovec;
        header.msg_iovlen = 1;
        // NetBSD refuses a pointer to no messages.
        if let control @ [_, ..] = self.control.as_bytes() {
            header.msg_control = control.as_ptr().cast_mut().cast();
            header.msg_controllen = control.len() as _;
        }
        header
    }
}

/// The `errno` for a datagram that the kernel might send though it should not.
fn fault(socket: &Socket, datagram: &Outgoing<'_>) -> Option<i32> {
    let Path { local, remote, .. } = datagram.path;
    let v4 = socket.bound.is_ipv4();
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

    /// An outbox, and a socket that sends to itself.
    struct Fixture {
        outbox: Outbox,
        socket: Socket,
    }

    impl Fixture {
        fn new() -> Self {
            let udp = udp::bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
            let socket = Socket {
                can_segment: true,
                ..Socket::new(udp).unwrap()
            };
            Self {
                outbox: Outbox::default(),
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

        /// Queues datagrams of these sizes afresh, and gives the sizes of the messages.
        fn pack(&mut self, sizes: &[usize]) -> Vec<usize> {
            self.outbox.clear();
            for &len in sizes {
                self.outbox
                    .push(Handle(0), &self.socket, self.datagram(len));
            }
            self.outbox
                .messages
                .iter()
                .map(|message| message.payload.len())
                .collect()
        }
    }

    #[test]
    fn a_burst_is_equal_datagrams_and_at_most_one_shorter() {
        let mut fixture = Fixture::new();
        assert_eq!(fixture.pack(&[10, 10, 4, 4, 10, 0, 0]), [24, 4, 10, 0, 0]);
        assert_eq!(fixture.pack(&[10; 65]), [640, 10]);
        assert_eq!(fixture.pack(&[2048; 32]), [31 * 2048, 2048]);
        fixture.socket.can_segment = false;
        assert_eq!(fixture.pack(&[10, 10]), [10, 10]);
    }

    #[test]
    fn a_burst_has_one_sender_socket_path_and_mark() {
        let mut fixture = Fixture::new();
        fixture.pack(&[10]);
        let same = fixture.datagram(10);
        let path = Path {
            local: Ipv4Addr::LOCALHOST.into(),
            ..same.path
        };
        assert!(fixture.outbox.joins_last(Handle(0), &same));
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
            assert!(!fixture.outbox.joins_last(socket, &other));
        }
    }

    #[test]
    fn a_refused_burst_goes_singly_and_so_do_the_next_for_a_while() {
        let mut fixture = Fixture::new();
        fixture.pack(&[10, 10, 4]);
        assert!(
            fixture
                .outbox
                .could_overtake(Handle(0), &fixture.datagram(4))
        );
        fixture
            .outbox
            .refused(0, io::Error::from_raw_os_error(libc::EIO));
        assert!(!fixture.outbox.has_failures());
        fixture.socket.udp.set_nonblocking(false).unwrap();
        for len in [10, 10, 4] {
            assert_eq!(fixture.socket.udp.recv(&mut [0; 100]).unwrap(), len);
        }
        let singles = [1; SINGLES_AFTER_REFUSAL as usize];
        assert_eq!(fixture.pack(&singles), singles);
        assert_eq!(fixture.pack(&[10, 10]), [20]);
    }
}
