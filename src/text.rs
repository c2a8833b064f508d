//! Text for people: other people's words made safe for a terminal, and quantities.

use std::time::Duration;

/// `text` with whatever could steer a terminal spelled out, for a reader who should see it all.
pub fn spell_controls(text: &str) -> String {
    let spell = |c: char| match c {
        '\'' | '"' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    text.chars().map(spell).collect()
}

/// `line` without its control characters and sequences, tabs apart, as for a coloured banner.
pub fn strip_controls(line: &str) -> String {
    struct Text(String);

    impl vte::Perform for Text {
        fn print(&mut self, c: char) {
            self.0.extend((!c.is_control()).then_some(c));
        }

        fn execute(&mut self, byte: u8) {
            self.0.extend((byte == b'\t').then_some('\t'));
        }
    }

    let mut text = Text(String::new());
    vte::Parser::new().advance(&mut text, line.as_bytes());
    text.0
}

/// A size as one word, such as `999B` or `1.3MB`.
pub fn byte_count(bytes: u64) -> String {
    match bytes {
        ..1000 => format!("{bytes}B"),
        1000..1_000_000 => format!("{:.1}kB", bytes as f64 / 1e3),
        1_000_000..1_000_000_000 => format!("{:.1}MB", bytes as f64 / 1e6),
        _ => format!("{:.1}GB", bytes as f64 / 1e9),
    }
}

/// A duration as one word, in its two largest units, such as `6s` or `1h02m`.
pub fn elapsed(duration: Duration) -> String {
    match duration.as_secs() {
        s @ ..60 => format!("{s}s"),
        s @ 60..3600 => format!("{}m{:02}s", s / 60, s % 60),
        s @ 3600..86_400 => format!("{}h{:02}m", s / 3600, s / 60 % 60),
        s => format!("{}d{:02}h", s / 86_400, s / 3600 % 24),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_sequences_vanish_and_text_stays() {
        let line = "\x1b[1;31mcafé\x1b[m\t\x1b]0;title\x07ok\r\x7f\u{9b}\x1bPq";
        assert_eq!(strip_controls(line), "café\tok");
    }

    #[test]
    fn no_control_gets_through() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let line = String::from_iter((0..rng.u8(..32)).map(|_| char::from(rng.u8(..))));
            let safe = strip_controls(&line).replace('\t', "") + &spell_controls(&line);
            assert!(!safe.contains(char::is_control), "{line:?}");
        }
    }
}
