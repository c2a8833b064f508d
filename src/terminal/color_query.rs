//! Queries the user's terminal for its default colours (OSC 10 and 11), and separates the replies
//! from keyboard input.

use std::str;

use super::{Colors, Rgb};

const FOREGROUND_PREFIX: &[u8] = b"\x1b]10;rgb";
const BACKGROUND_PREFIX: &[u8] = b"\x1b]11;rgb";
/// The length of the longest reply, `OSC 11;rgba:ffff/ffff/ffff/ffff ST`.
const MAX_REPLY_BYTES: usize = 31;
/// The length of the longest key that looks like the start of a reply: `ESC ]`, which is Alt-].
const MAX_KEY_BYTES: usize = 2;

/// Removes colour replies from keyboard input. It needs no timer: bytes that could be a key are
/// forwarded at once, so a terminal that never replies delays no key.
#[derive(Debug, Default)]
pub struct ColorQuery {
    colors: Colors,
    /// The latest input, while it matches the start of a reply.
    candidate: Vec<u8>,
    /// How many bytes of `candidate` were already forwarded, because they could have been a key.
    forwarded: usize,
}

enum CandidateMatch {
    Mismatch,
    Partial,
    Complete,
}

impl ColorQuery {
    /// Write this to the terminal once it is in raw mode.
    pub const REQUEST: &[u8] = b"\x1b]10;?\x1b\\\x1b]11;?\x1b\\";

    /// Appends `input` to `keys`, without any replies. Returns the colours if a reply changed them.
    pub fn filter(&mut self, input: &[u8], keys: &mut Vec<u8>) -> Option<Colors> {
        let before = self.colors;
        input.iter().for_each(|&byte| self.push(byte, keys));
        if self.candidate.len() < FOREGROUND_PREFIX.len()
            && self.candidate.len() - self.forwarded <= MAX_KEY_BYTES
        {
            self.forward(keys);
        }
        (self.colors != before).then_some(self.colors)
    }

    fn push(&mut self, byte: u8, keys: &mut Vec<u8>) {
        self.candidate.push(byte);
        match self.match_candidate() {
            CandidateMatch::Partial => return,
            CandidateMatch::Complete => self.store_reply(),
            // The ESC that ended this candidate may start the next one.
            CandidateMatch::Mismatch if byte == 0x1b => {
                self.candidate.pop();
                self.forward(keys);
                self.candidate = vec![byte];
                self.forwarded = 0;
                return;
            }
            CandidateMatch::Mismatch => self.forward(keys),
        }
        self.candidate.clear();
        self.forwarded = 0;
    }

    fn match_candidate(&self) -> CandidateMatch {
        let (start, rest) = self
            .candidate
            .split_at(self.candidate.len().min(FOREGROUND_PREFIX.len()));
        // Only the first reply for each colour counts. A later one is pasted text.
        let awaited =
            |prefix: &[u8], color: Option<Rgb>| color.is_none() && prefix.starts_with(start);
        if !awaited(FOREGROUND_PREFIX, self.colors.foreground)
            && !awaited(BACKGROUND_PREFIX, self.colors.background)
        {
            return CandidateMatch::Mismatch;
        }
        let value = rest
            .iter()
            .take_while(|byte| byte.is_ascii_hexdigit() || b":/".contains(byte));
        match &rest[value.count()..] {
            b"\x07" | b"\x1b\\" => CandidateMatch::Complete,
            b"" | b"\x1b" if self.candidate.len() < MAX_REPLY_BYTES => CandidateMatch::Partial,
            _ => CandidateMatch::Mismatch,
        }
    }

    fn store_reply(&mut self) {
        let reply = str::from_utf8(&self.candidate).unwrap_or_default();
        let spec = reply
            .trim_end_matches(['\x07', '\x1b', '\\'])
            .split_once(';');
        let color = spec.and_then(|(_, spec)| Rgb::parse(spec));
        match self.candidate.starts_with(FOREGROUND_PREFIX) {
            true => self.colors.foreground = color,
            false => self.colors.background = color,
        }
    }

    fn forward(&mut self, keys: &mut Vec<u8>) {
        keys.extend_from_slice(&self.candidate[self.forwarded..]);
        self.forwarded = self.candidate.len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLIES: &[u8] = b"\x1b]10;rgb:ffff/8080/0000\x1b\\\x1b]11;rgba:1010/2020/3030/ffff\x07";
    const COLORS: Colors = Colors {
        foreground: Some(Rgb::new(0xff, 0x80, 0)),
        background: Some(Rgb::new(0x10, 0x20, 0x30)),
    };

    #[test]
    fn replies_are_removed_from_keyboard_input() {
        let (mut query, mut keys) = (ColorQuery::default(), Vec::new());
        let input = [b"a\x1b", REPLIES, b"\x1bOA"].concat();
        assert_eq!(query.filter(&input, &mut keys), Some(COLORS));
        assert_eq!(keys, b"a\x1b\x1bOA");
    }

    #[test]
    fn a_split_reply_leaks_only_bytes_that_could_be_a_key() {
        for cut in 0..REPLIES.len() {
            let (mut query, mut keys) = (ColorQuery::default(), Vec::new());
            query.filter(&REPLIES[..cut], &mut keys);
            query.filter(&REPLIES[cut..], &mut keys);
            assert_eq!(query.colors, COLORS);
            assert!(b"\x1b]".starts_with(&keys), "cut at {cut}");
        }
    }

    #[test]
    fn keys_are_never_delayed() {
        let mut query = ColorQuery::default();
        for key in [
            "\x1b", "\x1b", "]", "1", "1", ";", "x", "\x1b]", "1", "\x1b[A", "é",
        ] {
            let mut keys = Vec::new();
            assert_eq!(query.filter(key.as_bytes(), &mut keys), None);
            assert_eq!(keys, key.as_bytes());
        }
    }

    #[test]
    fn overlong_and_repeated_replies_are_forwarded_unchanged() {
        let (mut query, mut keys) = (ColorQuery::default(), Vec::new());
        let endless = [&b"\x1b]11;rgb:"[..], &[b'0'; 100]].concat();
        query.filter(&endless, &mut keys);
        query.filter(REPLIES, &mut keys);
        query.filter(REPLIES, &mut keys);
        assert_eq!(keys, [&endless, REPLIES].concat());
    }
}
