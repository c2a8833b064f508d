//! The parsers of the server's reply at login, and of the values in it.

use std::fmt::{Debug, Display};
use std::io::BufReader;
use std::str::FromStr;

use mpmosh::internals::login::{Offer, PortRange, SessionName, Terms, announce, read_reply};

/// Parses `output` as the server's reply, and each of its words as every type of value.
pub fn login(output: &[u8]) {
    let read = |output: &[u8], capacity| {
        let mut shown = Vec::new();
        let output = BufReader::with_capacity(capacity, output);
        let reply = read_reply(output, |line| shown.push(line.to_owned()));
        (reply.ok().flatten(), shown)
    };
    let (reply, shown) = read(output, 1 << 16);
    assert_eq!(
        read(output, 3).1,
        shown,
        "the result depends on how the input is split"
    );

    if let Some(reply) = reply {
        let mut lines = Vec::new();
        announce(&mut lines, &reply.wire, reply.port, &reply.key).unwrap();
        // `announce` writes each term in full, which may take the line over the reader's limit.
        if lines.len() < 4096 {
            let again = read(&lines, 1 << 16).0.expect("a reply");
            assert_eq!((again.wire, again.port), (reply.wire, reply.port));
            assert_eq!(again.key.reveal(), reply.key.reveal());
        }
    }
    for word in String::from_utf8_lossy(output).split([' ', '\n']) {
        check_round_trip::<Offer>(word);
        check_round_trip::<Terms>(word);
        check_round_trip::<SessionName>(word);
        check_round_trip::<PortRange>(word);
    }
}

/// A value that parses must print as one shell-safe word, which parses to the same value.
fn check_round_trip<T: FromStr + Display + PartialEq + Debug>(word: &str) {
    if let Ok(value) = word.parse::<T>() {
        let text = value.to_string();
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b",=.:_-".contains(&byte);
        assert!(text.bytes().all(is_plain), "{text:?}");
        assert_eq!(text.parse().ok(), Some(value));
    }
}
