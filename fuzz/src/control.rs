//! The control socket's messages, as its server and its client read them.

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use mpmosh::internals::control::respond::{Response, respond};
use mpmosh::internals::control::{self, ControlClient, List, Request, frame};
use prost::Message;

/// Fits in a socket's buffer on every system, so that one thread can act as both ends.
const MAX_STREAM: usize = 4096;

/// Reads `stream` as each kind of message, as a request, and as the answer to one.
pub fn control(stream: &[u8]) {
    check_framing::<control::Hello>(stream);
    check_framing::<control::Answer>(stream);
    check_framing::<control::ToKeeper>(stream);
    check_framing::<control::FromKeeper>(stream);

    let (server, client) = socket_that_reads(stream);
    let answered = respond(&server, |request, _| {
        if let Request::Open(open) | Request::Attach(open) = request {
            let name = open.identity().name.map(|name| name.to_string());
            assert!(!name.is_some_and(|name| name.contains(char::is_control)));
            assert!(open.wanted().is_none() || open.parsed_offer().is_some());
        }
        Ok(Response::Sessions(Vec::new()))
    });
    let reply: control::Answer = frame::read(&client).expect("every request is answered");
    let is_refusal = matches!(reply.reply, Some(control::Reply::Refused(_)));
    assert_eq!(is_refusal, answered.is_err());

    let (client, _server) = socket_that_reads(stream);
    if let Ok(sessions) = ControlClient(client).ask(Request::List(List::default())) {
        assert!(sessions.len() < stream.len());
    }
}

/// `frame::read` and `frame::take` must agree, and a message must survive encoding and decoding.
fn check_framing<M: Message + Default + PartialEq>(mut stream: &[u8]) {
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

/// A socket that reads `stream` and then end-of-file, and its peer.
fn socket_that_reads(stream: &[u8]) -> (UnixStream, UnixStream) {
    let (socket, mut peer) = UnixStream::pair().unwrap();
    (peer.write_all(&stream[..stream.len().min(MAX_STREAM)])).unwrap();
    peer.shutdown(Shutdown::Write).unwrap();
    (socket, peer)
}
