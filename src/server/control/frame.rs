//! Messages on a byte stream: each is its length in two big-endian bytes, then itself.

use std::io::{self, Read, Write};

use prost::Message;
use zeroize::Zeroizing;

use crate::state::snapshot;

/// The longest message, without its length.
const MAX_MESSAGE: usize = 8192;

const HEADER: usize = size_of::<u16>();

/// A whole frame. It is wiped when dropped, since it may hold a key.
pub fn encode(message: &impl Message) -> io::Result<Zeroizing<Vec<u8>>> {
    let len = bounded(message.encoded_len())?;
    let mut frame = Zeroizing::new(Vec::with_capacity(HEADER + len));
    frame.extend((len as u16).to_be_bytes());
    message.encode(&mut *frame)?;
    Ok(frame)
}

pub fn write(mut stream: impl Write, message: &impl Message) -> io::Result<()> {
    stream.write_all(&encode(message)?)
}

/// Reads one message and not a byte more, so that the stream can then change hands.
pub fn read<M: Message + Default>(mut stream: impl Read) -> io::Result<M> {
    let mut header = [0; HEADER];
    stream.read_exact(&mut header)?;
    let mut body = Zeroizing::new(vec![0; bounded(u16::from_be_bytes(header).into())?]);
    stream.read_exact(&mut body)?;
    Ok(M::decode(&body[..])?)
}

/// Reads the snapshot that a message has announced. It has no frame.
pub fn read_snapshot(mut stream: impl Read, len: u32) -> io::Result<Vec<u8>> {
    if len as usize > snapshot::MAX_LEN {
        let why = format!("a snapshot of {len} bytes is over the limit");
        return Err(io::Error::new(io::ErrorKind::InvalidData, why));
    }
    let mut bytes = vec![0; len as usize];
    stream.read_exact(&mut bytes)?;
    Ok(bytes)
}

/// Takes the first message off `bytes` if all of it is there.
pub fn take<M: Message + Default>(bytes: &mut &[u8]) -> io::Result<Option<M>> {
    let Some((&header, rest)) = bytes.split_first_chunk() else {
        return Ok(None);
    };
    let len = bounded(u16::from_be_bytes(header).into())?;
    let Some((body, rest)) = rest.split_at_checked(len) else {
        return Ok(None);
    };
    *bytes = rest;
    Ok(Some(M::decode(body)?))
}

fn bounded(len: usize) -> io::Result<usize> {
    if len > MAX_MESSAGE {
        let why = format!("a control message of {len} bytes is over the limit of {MAX_MESSAGE}");
        return Err(io::Error::new(io::ErrorKind::InvalidData, why));
    }
    Ok(len)
}

#[cfg(test)]
mod tests {
    use hex_literal::hex;

    use super::*;
    use crate::server::control::{FromKeeper, Hello, Request};

    const KILL: Hello = Hello {
        version: 1,
        request: Some(Request::Kill(0xbeef)),
    };
    const KILL_FRAME: [u8; 9] = hex!("0007 0801 25efbe0000");

    #[test]
    fn a_frame_is_as_documented() {
        assert_eq!(*encode(&KILL).unwrap(), KILL_FRAME);
    }

    #[test]
    fn reading_leaves_the_next_message_alone() {
        let mut stream = &[KILL_FRAME; 2].concat()[..];
        assert_eq!(read::<Hello>(&mut stream).unwrap(), KILL);
        assert_eq!(take(&mut stream).unwrap(), Some(KILL));
        assert!(stream.is_empty());
    }

    #[test]
    fn part_of_a_message_is_not_taken() {
        for len in 0..KILL_FRAME.len() {
            let mut bytes = &KILL_FRAME[..len];
            assert_eq!(take::<Hello>(&mut bytes).unwrap(), None);
            assert_eq!(bytes.len(), len);
        }
    }

    #[test]
    fn an_overlong_message_is_refused_by_its_length_alone() {
        let header = &hex!("2001")[..];
        let errors = [
            read::<Hello>(header).unwrap_err(),
            take::<Hello>(&mut { header }).unwrap_err(),
            encode(&"x".repeat(MAX_MESSAGE)).unwrap_err(),
        ];
        assert_eq!(errors.map(|e| e.kind()), [io::ErrorKind::InvalidData; 3]);
    }

    #[test]
    fn both_readers_agree_on_any_body() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let len = rng.u8(..8);
            let body = (0..len).map(|_| rng.u8(..32));
            let frame = Vec::from_iter([0, len].into_iter().chain(body));
            let taken = take::<FromKeeper>(&mut &frame[..]).ok().flatten();
            assert_eq!(read(&frame[..]).ok(), taken, "{frame:x?}");
        }
    }
}
