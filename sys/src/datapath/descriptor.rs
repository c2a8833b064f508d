//! The descriptors that a backend owns.

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use super::Stream;
use crate::udp;

/// A descriptor, in one of the roles that [`Backend`](crate::Backend) offers.
#[derive(Debug)]
pub enum Descriptor {
    /// A UDP socket, on which the backend sends and receives.
    Socket(DatagramSocket),
    /// A byte stream, which the backend reads and writes.
    Stream(Stream),
    /// A descriptor that the backend only reports as readable. The caller reads it.
    Watch(OwnedFd),
}

impl Descriptor {
    /// The socket, if it is one.
    pub fn socket(&self) -> Option<&DatagramSocket> {
        match self {
            Self::Socket(socket) => Some(socket),
            _ => None,
        }
    }

    /// The stream, if it is one.
    pub fn stream(&self) -> Option<&Stream> {
        match self {
            Self::Stream(stream) => Some(stream),
            _ => None,
        }
    }

    /// The stream, if it is one.
    pub fn stream_mut(&mut self) -> Option<&mut Stream> {
        match self {
            Self::Stream(stream) => Some(stream),
            _ => None,
        }
    }

    /// Whether the backend should wait for input on it: always, except on a paused or ended stream.
    pub fn wants_input(&self) -> bool {
        self.stream().is_none_or(Stream::wants_input)
    }
}

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Socket(socket) => socket.udp.as_fd(),
            Self::Stream(stream) => stream.as_fd(),
            Self::Watch(fd) => fd.as_fd(),
        }
    }
}

/// A UDP socket, with the properties that decide how its sends are built.
#[derive(Debug)]
pub struct DatagramSocket {
    pub(super) udp: UdpSocket,
    pub(super) bound_ip: IpAddr,
    pub(super) supports_gso: bool,
}

impl DatagramSocket {
    /// Takes ownership of `udp`, and makes it non-blocking.
    pub fn new(udp: UdpSocket) -> io::Result<Self> {
        udp.set_nonblocking(true)?;
        Ok(Self {
            bound_ip: udp.local_addr()?.ip(),
            supports_gso: udp::supports_gso(&udp),
            udp,
        })
    }
}
