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

/// How long something may take before it counts as never.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

pub const A: Token = Token(1);
pub const B: Token = Token(2);

pub struct Rig {
    backend: Box<dyn Backend>,
    seen: HashMap<Token, Seen>,
}

/// All the events of one token so far.
#[derive(Debug, Default)]
pub struct Seen {
    pub datagrams: Vec<Vec<u8>>,
    pub arrivals: Vec<(Path, Ecn)>,
    pub failures: Vec<(Path, io::Error)>,
    pub bytes: Vec<u8>,
    pub drained: usize,
    pub closed: bool,
    pub readable: usize,
}

impl Rig {
    pub fn new(choice: Choice) -> Self {
        Self {
            backend: backend::open(choice).unwrap(),
            seen: HashMap::new(),
        }
    }

    pub fn fallback() -> Self {
        Self::new(mpmosh_fallback::Fallback::NAME.parse().unwrap())
    }

    /// Adds a socket on IPv4 loopback.
    pub fn socket(&mut self, token: Token) -> (Handle, SocketAddr) {
        self.adopt(udp::bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap(), token)
    }

    pub fn adopt(&mut self, socket: UdpSocket, token: Token) -> (Handle, SocketAddr) {
        let address = socket.local_addr().unwrap();
        (self.add_socket(socket, token).unwrap(), address)
    }

    /// Adds one end of a Unix stream, and returns the other.
    pub fn pair(&mut self, token: Token) -> (Handle, UnixStream) {
        let (near, far) = UnixStream::pair().unwrap();
        far.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        (self.stream(near, token), far)
    }

    /// Adds a pty's master, and returns its slave.
    pub fn pty(&mut self, token: Token) -> (Handle, File) {
        let (master, slave) = raw_pty();
        (self.stream(master, token), slave)
    }

    pub fn stream(&mut self, fd: impl Into<OwnedFd>, token: Token) -> Handle {
        let fd = fd.into();
        rustix::fs::fcntl_setfl(&fd, OFlags::NONBLOCK).unwrap();
        self.add_stream(fd, token).unwrap()
    }

    pub fn seen(&mut self, token: Token) -> &mut Seen {
        self.seen.entry(token).or_default()
    }

    /// One turn that does not sleep.
    pub fn poll(&mut self) {
        self.wait(Some(now())).unwrap();
        self.record();
    }

    /// Takes turns until `done`. No timer helps: the backend must wake for each event by itself.
    #[track_caller]
    pub fn run_until(&mut self, token: Token, done: impl Fn(&Seen) -> bool) -> &mut Seen {
        let deadline = now() + WAIT_TIMEOUT;
        while !done(self.seen(token)) {
            self.wait(Some(deadline)).unwrap();
            assert!(now() < deadline, "it never happened");
            self.record();
        }
        self.seen(token)
    }

    /// Checks that the next turn sleeps until its deadline, and that nothing happens in it.
    #[track_caller]
    pub fn assert_sleeps(&mut self) {
        assert!(self.sleeps(), "woke early");
    }

    /// Checks that the backend comes to rest rather than spinning.
    #[track_caller]
    pub fn assert_settles(&mut self) {
        assert!((0..100).any(|_| self.sleeps()), "keeps waking");
    }

    fn sleeps(&mut self) -> bool {
        let deadline = now() + Duration::from_millis(50);
        self.wait(Some(deadline)).unwrap();
        let slept = now() >= deadline;
        self.record() == 0 && slept
    }

    /// Takes this turn's events, and counts them.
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
                _ => panic!("the rig does not know {event:?}"),
            }
        }
        count
    }
}

impl Deref for Rig {
    type Target = dyn Backend;

    fn deref(&self) -> &Self::Target {
        &*self.backend
    }
}

impl DerefMut for Rig {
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

/// Bytes in which any loss, repeat or reordering shows.
pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}
