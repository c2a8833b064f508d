//! Asks the user's terminal for its colours, and picks the answers out of the keyboard's bytes.

use std::str;

use super::{Colors, Rgb};

const FOREGROUND: &[u8] = b"\x1b]10;rgb";
const BACKGROUND: &[u8] = b"\x1b]11;rgb";
/// The longest answer: `OSC 11;rgba:ffff/ffff/ffff/ffff ST`.
const MAX_ANSWER: usize = 31;
/// The longest key that an answer could be mistaken for: `ESC ]`, which is Alt-].
const MAX_KEY: usize = 2;

/// A filter for keyboard input. It needs no timer: bytes that could be a key are passed on at
/// once, so a terminal that never answers costs nothing.
#[derive(Debug, Default)]
pub struct ColorQuery {
    colors: Colors,
    /// The bytes that look like an answer so far.
    candidate: Vec<u8>,
    /// How many of them have been passed on as keys all the same.
    passed: usize,
}

enum Verdict {
    Keys,
    Undecided,
    Answer,
}

impl ColorQuery {
    /// Write this to the terminal once it is in raw mode.
    pub const REQUEST: &[u8] = b"\x1b]10;?\x1b\\\x1b]11;?\x1b\\";

    /// Appends `input`, less any answers, to `keys`. Returns the colours if it learned one.
    pub fn filter(&mut self, input: &[u8], keys: &mut Vec<u8>) -> Option<Colors> {
        let before = self.colors;
        input.iter().for_each(|&byte| self.push(byte, keys));
        if self.candidate.len() < FOREGROUND.len() && self.candidate.len() - self.passed <= MAX_KEY
        {
            self.pass(keys);
        }
        (self.colors != before).then_some(self.colors)
    }

    fn push(&mut self, byte: u8, keys: &mut Vec<u8>) {
        self.candidate.push(byte);
        match self.judge() {
            Verdict::Undecided => return,
            Verdict::Answer => self.learn(),
            // The byte that spoiled one candidate may start the next.
            Verdict::Keys if byte == 0x1b => {
                self.candidate.pop();
                self.pass(keys);
                self.candidate = vec![byte];
                self.passed = 0;
                return;
            }
            Verdict::Keys => self.pass(keys),
        }
        self.candidate.clear();
        self.passed = 0;
    }

    fn judge(&self) -> Verdict {
        let (start, rest) = self
            .candidate
            .split_at(self.candidate.len().min(FOREGROUND.len()));
        // Once a colour is known, the like of its answer is part of a paste.
        let awaited =
            |prefix: &[u8], color: Option<Rgb>| color.is_none() && prefix.starts_with(start);
        if !awaited(FOREGROUND, self.colors.foreground)
            && !awaited(BACKGROUND, self.colors.background)
        {
            return Verdict::Keys;
        }
        let value = rest
            .iter()
            .take_while(|byte| byte.is_ascii_hexdigit() || b":/".contains(byte));
        match &rest[value.count()..] {
            b"\x07" | b"\x1b\\" => Verdict::Answer,
            b"" | b"\x1b" if self.candidate.len() < MAX_ANSWER => Verdict::Undecided,
            _ => Verdict::Keys,
        }
    }

    fn learn(&mut self) {
        let answer = str::from_utf8(&self.candidate).unwrap_or_default();
        let spec = answer
            .trim_end_matches(['\x07', '\x1b', '\\'])
            .split_once(';');
        let color = spec.and_then(|(_, spec)| Rgb::parse(spec));
        match self.candidate.starts_with(FOREGROUND) {
            true => self.colors.foreground = color,
            false => self.colors.background = color,
        }
    }

    fn pass(&mut self, keys: &mut Vec<u8>) {
        keys.extend_from_slice(&self.candidate[self.passed..]);
        self.passed = self.candidate.len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ANSWERS: &[u8] = b"\x1b]10;rgb:ffff/8080/0000\x1b\\\x1b]11;rgba:1010/2020/3030/ffff\x07";
    const COLORS: Colors = Colors {
        foreground: Some(Rgb::new(0xff, 0x80, 0)),
        background: Some(Rgb::new(0x10, 0x20, 0x30)),
    };

    #[test]
    fn answers_are_taken_from_among_keys() {
        let (mut query, mut keys) = (ColorQuery::default(), Vec::new());
        let input = [b"a\x1b", ANSWERS, b"\x1bOA"].concat();
        assert_eq!(query.filter(&input, &mut keys), Some(COLORS));
        assert_eq!(keys, b"a\x1b\x1bOA");
    }

    #[test]
    fn a_cut_answer_leaks_no_more_than_what_could_be_a_key() {
        for cut in 0..ANSWERS.len() {
            let (mut query, mut keys) = (ColorQuery::default(), Vec::new());
            query.filter(&ANSWERS[..cut], &mut keys);
            query.filter(&ANSWERS[cut..], &mut keys);
            assert_eq!(query.colors, COLORS);
            assert!(b"\x1b]".starts_with(&keys), "cut at {cut}");
        }
    }

    #[test]
    fn keys_are_never_held() {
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
    fn lookalikes_pass_whole() {
        let (mut query, mut keys) = (ColorQuery::default(), Vec::new());
        let endless = [&b"\x1b]11;rgb:"[..], &[b'0'; 100]].concat();
        query.filter(&endless, &mut keys);
        query.filter(ANSWERS, &mut keys);
        query.filter(ANSWERS, &mut keys);
        assert_eq!(keys, [&endless, ANSWERS].concat());
    }
}
