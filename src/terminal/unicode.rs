//! Which code points share a cell, and how wide that cell is.

use unicode_segmentation::UnicodeSegmentation;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

pub(super) const ZERO_WIDTH_JOINER: &str = "\u{200d}";

/// The columns that `c` takes, as `wcwidth` counts them: 0, 1 or 2, and `None` for a control.
pub fn char_width(c: char) -> Option<u16> {
    match c {
        // Applications lay text out with libc. Unlike `unicode-width`, it gives a column to the
        // soft hyphen, and to these vowel signs of the scripts from Bengali to Sinhala.
        '\u{ad}' => Some(1),
        '\u{9be}' | '\u{9d7}' | '\u{b3e}' | '\u{b57}' | '\u{bbe}' | '\u{bd7}' => Some(1),
        '\u{cc0}' | '\u{cc2}' | '\u{cc7}'..='\u{ccb}' | '\u{cd5}' | '\u{cd6}' => Some(1),
        '\u{d3e}' | '\u{d57}' | '\u{dcf}' | '\u{ddf}' => Some(1),
        // Two Khmer signs, and the Hangul fillers.
        '\u{17a4}' | '\u{17d8}' | '\u{ffa0}' => Some(1),
        '\u{3164}' => Some(2),
        _ => c.width().map(|width| width.min(2) as u16),
    }
}

/// Whether `next`, which has a nonzero width, still belongs to the emoji or flag in `cluster`.
/// Other spacing characters keep their own cells, where applications expect them.
pub(super) fn continues_cluster(cluster: &[u8], next: char) -> bool {
    let flag_or_skin_tone = matches!(next, '\u{1f1e6}'..='\u{1f1ff}' | '\u{1f3fb}'..='\u{1f3ff}');
    let joined = || format!("{}{next}", String::from_utf8_lossy(cluster));
    (flag_or_skin_tone || cluster.ends_with(ZERO_WIDTH_JOINER.as_bytes()))
        && !cluster.is_ascii()
        && joined().graphemes(true).count() == 1
}

/// Whether a whole cluster takes two columns.
pub(super) fn is_wide(cluster: &str) -> bool {
    cluster.width() > 1
}

/// Whether every terminal draws `cluster` as one glyph, whatever its width.
pub(super) fn is_one_glyph(cluster: &str) -> bool {
    cluster.chars().skip(1).all(|c| char_width(c) == Some(0))
}

/// The most columns that any terminal might give `cluster`, or `None` if all terminals agree that
/// it takes `width`.
pub(super) fn max_width_if_uncertain(cluster: &str, width: u16) -> Option<u16> {
    let widths = cluster.chars().filter_map(char_width);
    let agreed = cluster.chars().all(has_stable_width)
        && widths.clone().next() == Some(width)
        && widths.clone().sum::<u16>() == width;
    // A terminal whose Unicode tables predate a combining mark gives it a column.
    let most = cluster.chars().map(|c| match char_width(c) {
        Some(0) if has_stable_width(c) => 0,
        Some(0) => 1,
        _ => 2,
    });
    (!agreed).then(|| most.sum::<u16>().max(width))
}

/// Whether `c` is an old and common character, whose width no version of Unicode has changed.
fn has_stable_width(c: char) -> bool {
    matches!(c,
        ' '..='\u{ac}'
        | '\u{ae}'..='\u{486}'      // Latin, its accents, Greek, Cyrillic
        | '\u{5d0}'..='\u{5ea}'     // Hebrew letters
        | '\u{621}'..='\u{63a}'     // Arabic letters
        | '\u{640}'..='\u{652}'     // more of them, and their vowels
        | '\u{e01}'..='\u{e32}'     // Thai
        | '\u{1e00}'..='\u{1eff}'   // more Latin
        | '\u{2010}'..='\u{2027}'   // punctuation
        | '\u{2500}'..='\u{259f}'   // boxes and blocks
        | '\u{2800}'..='\u{28ff}'   // Braille
        | '\u{3000}'..='\u{3029}'   // CJK punctuation
        | '\u{3041}'..='\u{3096}'   // hiragana
        | '\u{30a1}'..='\u{30fe}'   // katakana
        | '\u{4e00}'..='\u{9fa5}'   // ideographs
        | '\u{ac00}'..='\u{d7a3}'   // Hangul
        | '\u{ff01}'..='\u{ff5e}'   // full-width ASCII
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn emoji_and_flags_continue() {
        let continues = |cluster: &str, next| continues_cluster(cluster.as_bytes(), next);
        assert!(continues("👩\u{200d}", '💻'));
        assert!(continues("👍", '🏽'));
        assert!(continues("🇫", '🇷'));
        assert!(!continues("🇫🇷", '🇩'));
        assert!(!continues("👩", '💻'));
        assert!(!continues(" ", '🏽'));
    }

    #[test]
    fn only_old_characters_have_a_certain_width() {
        assert_eq!(max_width_if_uncertain("e\u{301}", 1), None);
        assert_eq!(max_width_if_uncertain("漢", 2), None);
        assert_eq!(max_width_if_uncertain("漢", 1), Some(2));
        assert_eq!(max_width_if_uncertain("\u{301}", 1), Some(1));
        assert_eq!(max_width_if_uncertain("👩\u{200d}💻", 2), Some(5));
    }
}
