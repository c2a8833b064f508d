//! The control socket, from both ends.

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use mpmosh::internals::control::answering::{Outcome, answer};
use mpmosh::internals::control::{self, Connection, List, Request, frame};
use prost::Message;

/// Fits in a socket's buffer on every system, so that one thread can play both ends.
const MAX_STREAM: usize = 4096;

/// Reads `stream` as each kind of message, as a request, and as the answer to one.
pub fn control(stream: &[u8]) {
    check::<control::Hello>(stream);
    check::<control::Answer>(stream);
    check::<control::ToKeeper>(stream);
    check::<control::FromKeeper>(stream);

    let (host, caller) = socket_that_reads(stream);
    let answered = answer(&host, |request, _| {
        if let Request::Open(open) | Request::Attach(open) = request {
            let name = open.identity(0).name.map(|name| name.to_string());
            assert!(!name.is_some_and(|name| name.contains(char::is_control)));
            assert!(open.wanted().is_none() || open.parsed_offer().is_some());
        }
        Ok(Outcome::Sessions(Vec::new()))
    });
    let reply: control::Answer = frame::read(&caller).expect("every request is answered");
    let is_refusal = matches!(reply.reply, Some(control::Reply::Refused(_)));
    assert_eq!(is_refusal, answered.is_err());

    let (caller, _host) = socket_that_reads(stream);
    if let Ok(sessions) = Connection(caller).ask(Request::List(List::default())) {
        assert!(sessions.len() < stream.len());
    }
}

/// The two ways to read frames must agree, and what they read must survive being written.
fn check<M: Message + Default + PartialEq>(mut stream: &[u8]) {
    loop {
        let read = frame::read::<M>(stream).ok();
        let taken = frame::take::<M>(&mut stream).ok().flatten();
        assert!(read == taken);
        let Some(message) = taken else { return };
        if let Ok(again) = frame::encode(&message) {
            assert!(frame::read::<M>(&again[..]).unwrap() == message);
        }
    }
}

/// A socket that reads `stream` and then the end, and its peer.
fn socket_that_reads(stream: &[u8]) -> (UnixStream, UnixStream) {
    let (socket, mut peer) = UnixStream::pair().unwrap();
    (peer.write_all(&stream[..stream.len().min(MAX_STREAM)])).unwrap();
    peer.shutdown(Shutdown::Write).unwrap();
    (socket, peer)
}
