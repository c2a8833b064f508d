//! The descriptors that a backend owns.

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use super::Stream;
use crate::udp;

/// A descriptor, in one of the roles that [`Backend`](crate::Backend) offers.
#[derive(Debug)]
pub enum Source {
    /// It sends and receives datagrams.
    Socket(Socket),
    /// It reads and writes bytes.
    Stream(Stream),
    /// Its owner reads it.
    Watch(OwnedFd),
}

impl Source {
    /// The socket, if it is one.
    pub fn socket(&self) -> Option<&Socket> {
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

    /// Whether the backend should be looking out for input.
    pub fn wants_input(&self) -> bool {
        self.stream().is_none_or(Stream::wants_input)
    }
}

impl AsFd for Source {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Socket(socket) => socket.udp.as_fd(),
            Self::Stream(stream) => stream.as_fd(),
            Self::Watch(fd) => fd.as_fd(),
        }
    }
}

/// A UDP socket, with what a sender must know about it.
#[derive(Debug)]
pub struct Socket {
    pub(super) udp: UdpSocket,
    pub(super) bound: IpAddr,
    pub(super) can_segment: bool,
}

impl Socket {
    /// Takes over `udp`.
    pub fn new(udp: UdpSocket) -> io::Result<Self> {
        udp.set_nonblocking(true)?;
        Ok(Self {
            bound: udp.local_addr()?.ip(),
            can_segment: udp::can_segment(&udp),
            udp,
        })
    }
}
