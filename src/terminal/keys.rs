//! Translates cursor keys from the application form that clients send to the form that DECCKM
//! selects.

const ESC: u8 = 0x1b;

/// Turns `ESC O x` into `ESC [ x` for the arrows, Home, End and Begin.
///
/// A terminal sends a key's bytes together, so only a sequence that arrives in one piece is a
/// cursor key. Bytes that arrive apart were typed apart, and are neither held back nor changed.
///
/// The numbers are part of the terminal snapshot. Only a snapshot from an earlier release has a
/// state other than `Idle`.
#[derive(Clone, Copy, Debug, prost::Enumeration)]
pub(super) enum KeyTranslator {
    Idle = 0,
    /// The last byte was an ESC, which has been forwarded.
    AfterEscape = 1,
    /// The last byte was an `O` after ESC, which has yet to be forwarded.
    AfterO = 2,
}

impl KeyTranslator {
    pub fn translate(&mut self, keys: &[u8], application_mode: bool, out: &mut Vec<u8>) {
        if let KeyTranslator::AfterO = std::mem::take(self) {
            out.push(b'O');
        }
        let start = out.len();
        out.extend_from_slice(keys);
        if application_mode {
            return;
        }
        for (index, sequence) in keys.windows(3).enumerate() {
            if let [ESC, b'O', b'A'..=b'F' | b'H'] = sequence {
                out[start + index + 1] = b'[';
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: &[u8] = b"O\x1bOA\x1b\x1bOD\x1bOP\x1bO\x1bOH\x1b";

    fn translate(translator: &mut KeyTranslator, keys: &[u8], application_mode: bool) -> Vec<u8> {
        let mut out = Vec::new();
        translator.translate(keys, application_mode, &mut out);
        out
    }

    #[test]
    fn only_cursor_keys_change_and_only_in_normal_mode() {
        let translator = &mut KeyTranslator::default();
        assert_eq!(
            translate(translator, KEYS, false),
            b"O\x1b[A\x1b\x1b[D\x1bOP\x1bO\x1b[H\x1b"
        );
        assert_eq!(translate(translator, KEYS, true), KEYS);
    }

    #[test]
    fn keys_that_arrive_apart_pass_at_once_and_unchanged() {
        let translator = &mut KeyTranslator::default();
        for keys in KEYS.chunks(1).chain(KEYS.chunks(2)) {
            assert_eq!(translate(translator, keys, false), keys);
        }
    }

    #[test]
    fn a_key_that_a_snapshot_held_back_is_forwarded_once() {
        let translator = &mut KeyTranslator::AfterO;
        assert_eq!(translate(translator, b"x", false), b"Ox");
        assert_eq!(translate(translator, b"x", false), b"x");
    }
}
