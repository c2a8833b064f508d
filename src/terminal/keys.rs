//! Translates cursor keys from the application form that clients send to the form that DECCKM
//! selects.

const ESC: u8 = 0x1b;

/// Turns `ESC O x` into `ESC [ x` for the arrows, Home, End and Begin. Input may be split at any
/// byte.
///
/// The numbers are part of the terminal snapshot.
#[derive(Clone, Copy, Debug, prost::Enumeration)]
pub(super) enum KeyTranslator {
    Idle = 0,
    /// An ESC has been forwarded without waiting, since it may be the Escape key.
    AfterEscape = 1,
    /// An `O` after ESC is held back until the next byte shows whether this is a cursor key.
    AfterO = 2,
}

impl KeyTranslator {
    pub fn translate(&mut self, keys: &[u8], application_mode: bool, out: &mut Vec<u8>) {
        for &byte in keys {
            if let KeyTranslator::AfterO = self {
                let rewrite = !application_mode && matches!(byte, b'A'..=b'F' | b'H');
                out.push(if rewrite { b'[' } else { b'O' });
            }
            *self = match (*self, byte) {
                (KeyTranslator::AfterEscape, b'O') if !application_mode => KeyTranslator::AfterO,
                (_, ESC) => KeyTranslator::AfterEscape,
                _ => KeyTranslator::Idle,
            };
            if !matches!(self, KeyTranslator::AfterO) {
                out.push(byte);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: &[u8] = b"O\x1bOA\x1b\x1bOD\x1bOP\x1bO\x1bOH\x1b";

    fn translate(piece: usize, application_mode: bool) -> Vec<u8> {
        let (mut translator, mut out) = (KeyTranslator::default(), Vec::new());
        KEYS.chunks(piece)
            .for_each(|keys| translator.translate(keys, application_mode, &mut out));
        out
    }

    #[test]
    fn only_cursor_keys_change_and_only_in_normal_mode() {
        for piece in 1..=KEYS.len() {
            assert_eq!(
                translate(piece, false),
                b"O\x1b[A\x1b\x1b[D\x1bOP\x1bO\x1b[H\x1b"
            );
            assert_eq!(translate(piece, true), KEYS);
        }
    }
}
