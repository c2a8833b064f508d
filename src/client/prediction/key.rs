//! Decodes keyboard input into the keystrokes whose effect can be predicted.

use std::{mem, str};

use crate::terminal::char_width;

/// A read longer than this is treated as a paste.
const MAX_TYPED_BYTES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keystroke {
    /// A character that takes one or two columns.
    Char(char),
    Backspace,
    Left,
    Right,
    Enter,
    /// Any other input, of any length. Its effect cannot be predicted.
    Other,
}

/// Decodes keystrokes, and joins UTF-8 characters that are split across reads.
///
/// A split escape sequence needs no joining: its start decodes as [`Keystroke::Other`], after which
/// no prediction shows until the server echoes a key.
#[derive(Default)]
pub struct KeystrokeDecoder {
    partial_char: Vec<u8>,
}

impl KeystrokeDecoder {
    pub fn read(&mut self, input: &[u8]) -> Vec<Keystroke> {
        let mut bytes = mem::take(&mut self.partial_char);
        if input.len() > MAX_TYPED_BYTES {
            return vec![Keystroke::Other];
        }
        bytes.extend_from_slice(input);
        if let Err(error) = str::from_utf8(&bytes)
            && error.error_len().is_none()
        {
            self.partial_char = bytes.split_off(error.valid_up_to());
        }
        let Ok(text) = str::from_utf8(&bytes) else {
            return vec![Keystroke::Other];
        };

        let mut keys = Vec::new();
        let mut chars = text.chars();
        while let Some(c) = chars.next() {
            keys.push(match c {
                '\r' => Keystroke::Enter,
                '\x7f' => Keystroke::Backspace,
                '\x1b' => match (chars.next(), chars.next()) {
                    (Some('O' | '['), Some('C')) => Keystroke::Right,
                    (Some('O' | '['), Some('D')) => Keystroke::Left,
                    _ => {
                        chars = "".chars();
                        Keystroke::Other
                    }
                },
                _ if matches!(char_width(c), Some(1 | 2)) => Keystroke::Char(c),
                _ => Keystroke::Other,
            });
        }
        keys
    }
}

#[cfg(test)]
mod tests {
    use super::Keystroke::*;
    use super::*;

    fn read(input: impl AsRef<[u8]>) -> Vec<Keystroke> {
        KeystrokeDecoder::default().read(input.as_ref())
    }

    #[test]
    fn arrows_are_known_in_both_forms() {
        assert_eq!(read("\x1bOD\x1b[D\x1bOC\x1b[C"), [Left, Left, Right, Right]);
        assert_eq!(read("a\x7f\r"), [Char('a'), Backspace, Enter]);
    }

    #[test]
    fn unpredictable_input_decodes_as_other() {
        for input in ["\t", "\x1b", "\x1bb", "\x1b[1;5D", "\u{301}", "\u{9b}"] {
            assert_eq!(read(input), [Other], "{input:?}");
        }
        assert_eq!(read("\x1b[200~pasted\x1b[201~"), [Other]);
        assert_eq!(read(b"a\xff"), [Other]);
        assert_eq!(read([b'a'; MAX_TYPED_BYTES + 1]), [Other]);
    }

    #[test]
    fn characters_may_be_split_anywhere() {
        for piece in 1..=9 {
            let mut decoder = KeystrokeDecoder::default();
            let reads = "é漢🦀".as_bytes().chunks(piece);
            let keys: Vec<_> = reads.flat_map(|bytes| decoder.read(bytes)).collect();
            assert_eq!(keys, [Char('é'), Char('漢'), Char('🦀')]);
        }
    }
}
