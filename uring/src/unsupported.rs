//! A `Uring` type that cannot be constructed, for systems without io_uring, so that callers need no
//! `cfg`.

use std::io;
use std::net::UdpSocket;
use std::os::fd::OwnedFd;

use mpmosh_sys::{Backend, Event, Handle, Outgoing, Time, Token};

/// The io_uring backend, which cannot exist on this system.
#[derive(Debug)]
pub enum Uring {}

impl Uring {
    /// Always fails, with [`io::ErrorKind::Unsupported`].
    pub fn new() -> io::Result<Self> {
        Err(io::Error::new(
            io::ErrorKind::Unsupported,
            "only Linux has io_uring",
        ))
    }
}

impl Backend for Uring {
    fn name(&self) -> &'static str {
        match *self {}
    }
    fn add_socket(&mut self, _: UdpSocket, _: Token) -> io::Result<Handle> {
        match *self {}
    }
    fn add_stream(&mut self, _: OwnedFd, _: Token) -> io::Result<Handle> {
        match *self {}
    }
    fn add_untrusted_stream(&mut self, _: OwnedFd, _: Token) -> io::Result<Handle> {
        match *self {}
    }
    fn add_watch(&mut self, _: OwnedFd, _: Token) -> io::Result<Handle> {
        match *self {}
    }
    fn remove(&mut self, _: Handle) {
        match *self {}
    }
    fn send(&mut self, _: Handle, _: Outgoing<'_>) {
        match *self {}
    }
    fn write(&mut self, _: Handle, _: &[u8]) {
        match *self {}
    }
    fn unwritten(&self, _: Handle) -> usize {
        match *self {}
    }
    fn set_reading(&mut self, _: Handle, _: bool) {
        match *self {}
    }
    fn write_secret(&mut self, _: Handle, _: &[u8]) {
        match *self {}
    }
    fn take_unwritten(&mut self, _: Handle) -> Vec<u8> {
        match *self {}
    }
    fn cancel_read(&mut self, _: Handle) {
        match *self {}
    }
    fn is_read_pending(&self, _: Handle) -> bool {
        match *self {}
    }
    fn wait(&mut self, _: Option<Time>) -> io::Result<()> {
        match *self {}
    }
    fn next_event(&mut self) -> Option<(Token, Event<'_>)> {
        match *self {}
    }
}
