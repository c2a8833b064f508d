//! The server's reply to a login: the lines that give the launcher the port, the key and the wire.

use std::io::{self, BufRead, Read, Write};
use std::net::IpAddr;

use zeroize::Zeroizing;

use super::terms::{InvalidTerms, Wire};
use crate::datagram::Key;

const RELAY_PREFIX: &str = "MOSH IP ";
const SSH_CONNECTION_PREFIX: &str = "MOSH SSH_CONNECTION ";
const TERMS_PREFIX: &str = "MPMOSH TERMS ";
const CONNECT_PREFIX: &str = "MOSH CONNECT ";

/// A longer line is shown to the user in pieces of this size.
const MAX_LINE_BYTES: usize = 4096;

/// Writes the reply and flushes it. A stock launcher never sees the `MPMOSH TERMS` line, because it
/// makes no offer.
pub fn announce(out: &mut impl Write, wire: &Wire, port: u16, key: &Key) -> io::Result<()> {
    // A shell's start-up file may have left its last line unfinished.
    writeln!(out)?;
    if let Wire::Multipath(terms) = wire {
        writeln!(out, "{TERMS_PREFIX}{terms}")?;
    }
    writeln!(out, "{CONNECT_PREFIX}{port} {}", key.reveal().as_str())?;
    out.flush()
}

/// What the login's output says about the session that it started.
#[derive(Debug)]
pub struct LoginReply {
    /// The server's UDP port.
    pub port: u16,
    /// The session's key.
    pub key: Key,
    /// The wire that the server chose.
    pub wire: Wire,
    /// The address that the launcher's relay connected ssh to, if it ran.
    pub relay_address: Option<IpAddr>,
    /// The server address in `$SSH_CONNECTION`, if the login printed it.
    pub ssh_address: Option<IpAddr>,
}

/// Reads a login's output up to its `MOSH CONNECT` line, or returns `None` if the output ends
/// first.
///
/// All other text, such as banners, goes to `show` line by line, without line endings. Blank lines
/// are shown only between other lines.
pub fn read_reply(
    mut input: impl BufRead,
    mut show: impl FnMut(&str),
) -> Result<Option<LoginReply>, ReplyError> {
    let mut wire = Wire::Stock;
    let mut relay_address = None;
    let mut ssh_address = None;
    let mut buffer = Zeroizing::new(Vec::with_capacity(MAX_LINE_BYTES));
    let mut at_line_start = true;
    let mut blank_lines = None;
    loop {
        buffer.clear();
        let mut piece = input.by_ref().take(MAX_LINE_BYTES as u64);
        if piece.read_until(b'\n', &mut buffer)? == 0 {
            return Ok(None);
        }
        let text = String::from_utf8_lossy(&buffer);
        let line = text.trim_end_matches(['\r', '\n']);
        let after = |prefix| line.strip_prefix(prefix).filter(|_| at_line_start);

        if let Some(words) = after(CONNECT_PREFIX) {
            let (port, key) = port_and_key(words).ok_or(ReplyError::Connect)?;
            return Ok(Some(LoginReply {
                port,
                key,
                wire,
                relay_address,
                ssh_address,
            }));
        } else if let Some(word) = after(TERMS_PREFIX) {
            wire = Wire::Multipath(word.parse()?);
        } else if let Some(word) = after(RELAY_PREFIX) {
            // The relay prints before the remote host can, so keeping the first address stops a
            // banner from overriding it.
            relay_address = relay_address.or(word.parse().ok());
        } else if let Some(words) = after(SSH_CONNECTION_PREFIX) {
            ssh_address = server_address(words);
            blank_lines = None;
        } else if line.is_empty() {
            blank_lines = blank_lines.map(|count: u8| count.saturating_add(1));
        } else {
            (0..blank_lines.replace(0).unwrap_or(0)).for_each(|_| show(""));
            show(line);
        }
        at_line_start = buffer.ends_with(b"\n");
    }
}

/// Why a login's reply could not be read. No message quotes the line, which may contain a key.
#[derive(Debug, thiserror::Error)]
pub enum ReplyError {
    #[error("the server's MOSH CONNECT line is not a port and a key")]
    Connect,
    #[error(transparent)]
    Terms(#[from] InvalidTerms),
    #[error(transparent)]
    Io(#[from] io::Error),
}

fn port_and_key(words: &str) -> Option<(u16, Key)> {
    let (port, key) = words.trim_end().split_once(' ')?;
    let port = port.parse().ok().filter(|&port| port != 0)?;
    Some((port, key.parse().ok()?))
}

/// The third word of `$SSH_CONNECTION`, without any IPv6 zone, which would name an interface of the
/// remote host.
fn server_address(words: &str) -> Option<IpAddr> {
    let address = words.split_whitespace().nth(2)?.split('%').next()?;
    address.parse().ok().map(|ip: IpAddr| ip.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::datagram::SessionId;
    use crate::login::Terms;

    const KEY: &str = "uyKb1BLn4YxlQ8dU3EIAHA";

    fn read(output: impl AsRef<[u8]>) -> (Result<Option<LoginReply>, ReplyError>, Vec<String>) {
        let mut shown = Vec::new();
        let reply = read_reply(output.as_ref(), |line| shown.push(line.to_owned()));
        (reply, shown)
    }

    #[test]
    fn the_reply_is_read_even_after_an_unfinished_line() {
        let shared = Terms {
            session_id: Some(SessionId(7)),
            ..Terms::default()
        };
        for wire in [Wire::Stock, Wire::Multipath(shared)] {
            let mut output = b"no newline".to_vec();
            announce(&mut output, &wire, 60001, &KEY.parse().unwrap()).unwrap();
            let (reply, shown) = read(output);
            let reply = reply.unwrap().unwrap();
            assert_eq!((reply.port, reply.wire), (60001, wire));
            assert_eq!(*reply.key.reveal(), KEY);
            assert_eq!(shown, ["no newline"]);
        }
    }

    #[test]
    fn banners_are_shown_without_the_blank_lines_around_them() {
        let (reply, shown) = read(format!(
            "\r\nWelcome\r\n\r\n MOSH CONNECT 1 x\r\n\r\n\
             MOSH SSH_CONNECTION ::1 5 ::ffff:198.51.100.1 22\r\n\r\n\
             MOSH CONNECT 60002 {KEY}\r\nlater\r\n"
        ));
        let address = reply.unwrap().unwrap().ssh_address;
        assert_eq!(address, Some([198, 51, 100, 1].into()));
        assert_eq!(shown, ["Welcome", "", " MOSH CONNECT 1 x"]);
    }

    #[test]
    fn a_banner_cannot_override_the_relay_address() {
        let (reply, _) = read(format!(
            "MOSH IP ::1\nMOSH IP ::2\n{CONNECT_PREFIX}1 {KEY}\n"
        ));
        assert_eq!(reply.unwrap().unwrap().relay_address, "::1".parse().ok());
    }

    #[test]
    fn a_malformed_connect_line_is_refused_and_not_shown() {
        for words in ["0 KEY", "65536 KEY", "1 KEY more", "1 KEYx", "KEY"] {
            let (reply, shown) = read(format!("{CONNECT_PREFIX}{}\n", words.replace("KEY", KEY)));
            assert!(matches!(reply, Err(ReplyError::Connect)), "{words}");
            assert!(shown.is_empty());
        }
    }

    #[test]
    fn pieces_of_a_long_line_are_not_parsed_as_lines() {
        let (reply, shown) = read(format!(
            "{}{CONNECT_PREFIX}x\n",
            "-".repeat(2 * MAX_LINE_BYTES)
        ));
        assert!(reply.unwrap().is_none());
        let lengths: Vec<_> = shown.iter().map(String::len).collect();
        assert_eq!(
            lengths,
            [MAX_LINE_BYTES, MAX_LINE_BYTES, CONNECT_PREFIX.len() + 1]
        );
    }

    #[test]
    fn the_reply_is_found_after_random_output() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let mut output = Vec::from_iter((0..rng.u8(..100)).map(|_| rng.u8(..)));
            announce(&mut output, &Wire::Stock, 9, &KEY.parse().unwrap()).unwrap();
            assert_eq!(read(output).0.unwrap().unwrap().port, 9);
        }
    }
}
