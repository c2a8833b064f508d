//! Formatting for people: untrusted text made safe for a terminal, quantities and tables.

use std::ops::RangeBounds;
use std::time::Duration;

/// `text` with control and other invisible characters written as escapes, such as `\u{1b}`. Use it
/// where the reader should see that they were there, as in a log.
pub fn escape_controls(text: &str) -> String {
    let spell = |c: char| match c {
        '\'' | '"' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    text.chars().map(spell).collect()
}

/// `line` without its control sequences and control characters, except tabs. Use it where they are
/// only decoration, as in a coloured banner.
pub fn strip_controls(line: &str) -> String {
    struct PrintableText(String);

    impl vte::Perform for PrintableText {
        fn print(&mut self, c: char) {
            self.0.extend((!c.is_control()).then_some(c));
        }

        fn execute(&mut self, byte: u8) {
            self.0.extend((byte == b'\t').then_some('\t'));
        }
    }

    let mut text = PrintableText(String::new());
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

/// Formats `rows` as a table, with two spaces between columns and none at the end of a line.
///
/// The columns whose index is in `right_aligned` are padded on the left, and the others on the
/// right. A column that is empty in every row is left out.
pub fn align_columns<const N: usize>(
    rows: &[[String; N]],
    right_aligned: impl RangeBounds<usize>,
) -> Vec<String> {
    let widths: [usize; N] = std::array::from_fn(|column| {
        let lengths = rows.iter().map(|row| row[column].chars().count());
        lengths.max().unwrap_or(0)
    });
    let pad = |(column, text): (usize, &String)| match widths[column] {
        0 => None,
        width if right_aligned.contains(&column) => Some(format!("{text:>width$}")),
        width => Some(format!("{text:width$}")),
    };
    let line = |row: &[String; N]| {
        let cells = Vec::from_iter(row.iter().enumerate().filter_map(pad));
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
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
    fn columns_are_aligned_and_empty_ones_dropped() {
        let rows =
            [["é", "", "1", "long"], ["abc", "", "200", "x"]].map(|row| row.map(String::from));
        assert_eq!(
            align_columns(&rows, 2..3),
            ["é      1  long", "abc  200  x"]
        );
    }

    #[test]
    fn no_control_character_gets_through() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let line = String::from_iter((0..rng.u8(..32)).map(|_| char::from(rng.u8(..))));
            let safe = strip_controls(&line).replace('\t', "") + &escape_controls(&line);
            assert!(!safe.contains(char::is_control), "{line:?}");
        }
    }
}
