//! Tells, in the keyboard's bytes, the keys whose effect can be foreseen.

use std::{mem, str};

use crate::terminal::char_width;

/// A longer read is a paste.
const MAX_TYPED: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    /// A character that takes one or two columns.
    Char(char),
    Backspace,
    Left,
    Right,
    Enter,
    /// Any amount of anything else.
    Other,
}

/// Joins characters that are split over reads. An escape sequence needs no such care: its start
/// counts as [`Key::Other`], after which nothing shows unless it is echoed.
#[derive(Default)]
pub struct KeyReader {
    unfinished: Vec<u8>,
}

impl KeyReader {
    pub fn read(&mut self, input: &[u8]) -> Vec<Key> {
        let mut bytes = mem::take(&mut self.unfinished);
        if input.len() > MAX_TYPED {
            return vec![Key::Other];
        }
        bytes.extend_from_slice(input);
        if let Err(error) = str::from_utf8(&bytes)
            && error.error_len().is_none()
        {
            self.unfinished = bytes.split_off(error.valid_up_to());
        }
        let Ok(text) = str::from_utf8(&bytes) else {
            return vec![Key::Other];
        };

        let mut keys = Vec::new();
        let mut chars = text.chars();
        while let Some(c) = chars.next() {
            keys.push(match c {
                '\r' => Key::Enter,
                '\x7f' => Key::Backspace,
                '\x1b' => match (chars.next(), chars.next()) {
                    (Some('O' | '['), Some('C')) => Key::Right,
                    (Some('O' | '['), Some('D')) => Key::Left,
                    _ => {
                        chars = "".chars();
                        Key::Other
                    }
                },
                _ if matches!(char_width(c), Some(1 | 2)) => Key::Char(c),
                _ => Key::Other,
            });
        }
        keys
    }
}

#[cfg(test)]
mod tests {
    use super::Key::*;
    use super::*;

    fn read(input: impl AsRef<[u8]>) -> Vec<Key> {
        KeyReader::default().read(input.as_ref())
    }

    #[test]
    fn arrows_are_known_in_both_forms() {
        assert_eq!(read("\x1bOD\x1b[D\x1bOC\x1b[C"), [Left, Left, Right, Right]);
        assert_eq!(read("a\x7f\r"), [Char('a'), Backspace, Enter]);
    }

    #[test]
    fn the_rest_is_opaque() {
        for input in ["\t", "\x1b", "\x1bb", "\x1b[1;5D", "\u{301}", "\u{9b}"] {
            assert_eq!(read(input), [Other], "{input:?}");
        }
        assert_eq!(read("\x1b[200~pasted\x1b[201~"), [Other]);
        assert_eq!(read(b"a\xff"), [Other]);
        assert_eq!(read([b'a'; MAX_TYPED + 1]), [Other]);
    }

    #[test]
    fn characters_may_be_cut_anywhere() {
        for piece in 1..=9 {
            let mut reader = KeyReader::default();
            let reads = "é漢🦀".as_bytes().chunks(piece);
            let keys: Vec<_> = reads.flat_map(|bytes| reader.read(bytes)).collect();
            assert_eq!(keys, [Char('é'), Char('漢'), Char('🦀')]);
        }
    }
}
