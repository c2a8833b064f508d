//! A backend under test, and the descriptors to try it on.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::{Deref, DerefMut};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use mpmosh::backend::{self, Backend, Choice, Ecn, Event, Handle, Outgoing, Path, Token, now};
use mpmosh_sys::udp;
use rustix::fs::OFlags;

use crate::pty::raw_pty;

/// How long a test waits for an event before it fails.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

pub const A: Token = Token(1);
pub const B: Token = Token(2);

pub struct Harness {
    backend: Box<dyn Backend>,
    seen: HashMap<Token, EventLog>,
    trusts_streams: bool,
}

/// All the events of one token so far.
#[derive(Debug, Default)]
pub struct EventLog {
    pub datagrams: Vec<Vec<u8>>,
    /// The path and ECN mark of each datagram.
    pub arrivals: Vec<(Path, Ecn)>,
    pub failures: Vec<(Path, io::Error)>,
    pub bytes: Vec<u8>,
    pub drained: usize,
    pub closed: bool,
    pub readable: usize,
}

impl Harness {
    pub fn new(choice: Choice) -> Self {
        Self {
            backend: backend::open(choice).unwrap(),
            seen: HashMap::new(),
            trusts_streams: true,
        }
    }

    pub fn fallback() -> Self {
        Self::new(mpmosh_fallback::Fallback::NAME.parse().unwrap())
    }

    /// Makes the harness add its streams as untrusted.
    pub fn untrusting(mut self) -> Self {
        self.trusts_streams = false;
        self
    }

    /// Adds a socket on IPv4 loopback.
    pub fn add_loopback_socket(&mut self, token: Token) -> (Handle, SocketAddr) {
        self.add_bound_socket(udp::bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap(), token)
    }

    pub fn add_bound_socket(&mut self, socket: UdpSocket, token: Token) -> (Handle, SocketAddr) {
        let address = socket.local_addr().unwrap();
        (self.add_socket(socket, token).unwrap(), address)
    }

    /// Adds one end of a Unix stream, and returns the other.
    pub fn add_unix_stream(&mut self, token: Token) -> (Handle, UnixStream) {
        let (near, far) = UnixStream::pair().unwrap();
        far.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        (self.add_nonblocking(near, token), far)
    }

    /// Adds a pty's master, and returns its slave.
    pub fn add_pty(&mut self, token: Token) -> (Handle, File) {
        let (master, slave) = raw_pty();
        (self.add_nonblocking(master, token), slave)
    }

    pub fn add_nonblocking(&mut self, fd: impl Into<OwnedFd>, token: Token) -> Handle {
        let fd = fd.into();
        rustix::fs::fcntl_setfl(&fd, OFlags::NONBLOCK).unwrap();
        match self.trusts_streams {
            true => self.add_stream(fd, token).unwrap(),
            false => self.add_untrusted_stream(fd, token).unwrap(),
        }
    }

    pub fn seen(&mut self, token: Token) -> &mut EventLog {
        self.seen.entry(token).or_default()
    }

    /// Runs one turn (an iteration of the event loop) without sleeping, and records its events.
    pub fn poll(&mut self) {
        self.wait(Some(now())).unwrap();
        self.record();
    }

    /// Runs turns until `done` holds for `token`'s events. There is no periodic timer, so a missed
    /// wake-up fails the test.
    #[track_caller]
    pub fn run_until(&mut self, token: Token, done: impl Fn(&EventLog) -> bool) -> &mut EventLog {
        let deadline = now() + WAIT_TIMEOUT;
        while !done(self.seen(token)) {
            self.wait(Some(deadline)).unwrap();
            assert!(now() < deadline, "timed out waiting for an event");
            self.record();
        }
        self.seen(token)
    }

    /// Checks that the next turn sleeps until its deadline, and that nothing happens in it.
    #[track_caller]
    pub fn assert_sleeps(&mut self) {
        assert!(self.sleeps(), "woke early");
    }

    /// Checks that the backend soon sleeps, rather than spinning.
    #[track_caller]
    pub fn assert_goes_idle(&mut self) {
        assert!((0..100).any(|_| self.sleeps()), "keeps waking");
    }

    fn sleeps(&mut self) -> bool {
        let deadline = now() + Duration::from_millis(50);
        self.wait(Some(deadline)).unwrap();
        let slept = now() >= deadline;
        self.record() == 0 && slept
    }

    /// Records this turn's events, and returns how many there were.
    pub fn record(&mut self) -> usize {
        let mut count = 0;
        while let Some((token, event)) = self.backend.next_event() {
            count += 1;
            let seen = self.seen.entry(token).or_default();
            assert!(!seen.closed, "{event:?} after Closed");
            match event {
                Event::Datagram { path, ecn, payload } => {
                    seen.datagrams.push(payload.to_vec());
                    seen.arrivals.push((path, ecn));
                }
                Event::SendFailed { path, error } => seen.failures.push((path, error)),
                Event::Read(bytes) => seen.bytes.extend(bytes),
                Event::Drained => seen.drained += 1,
                Event::Closed => seen.closed = true,
                Event::Readable => seen.readable += 1,
                _ => panic!("the harness does not know {event:?}"),
            }
        }
        count
    }
}

impl Deref for Harness {
    type Target = dyn Backend;

    fn deref(&self) -> &Self::Target {
        &*self.backend
    }
}

impl DerefMut for Harness {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut *self.backend
    }
}

pub fn datagram(path: Path, payload: &[u8], token: Token) -> Outgoing<'_> {
    Outgoing::new(path, Ecn::Unaware, payload, token)
}

/// A blocking socket on IPv4 loopback, and the path to it.
pub fn peer() -> (UdpSocket, Path) {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    let path = Path::to(socket.local_addr().unwrap());
    (socket, path)
}

pub fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = vec![0; 1 << 16];
    let len = socket.recv(&mut buffer).unwrap();
    buffer.truncate(len);
    buffer
}

/// Pseudo-random bytes, always the same for a given length, in which any loss, duplication or
/// reordering shows.
pub fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}
