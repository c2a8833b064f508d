//! Output for the toy command that uses every part of the terminal's synchronised state.

use fastrand::Rng;

/// SGR parameters: each attribute, the kinds of underline, and the kinds of colour.
const STYLES: [&str; 21] = [
    "0",
    "0",
    "1",
    "2",
    "3",
    "5",
    "7",
    "8",
    "9",
    "53",
    "4",
    "21",
    "4:3",
    "58:5:9",
    "31",
    "44",
    "96",
    "38;5;130",
    "48;5;17",
    "38;2;1;2;3",
    "48;2;250;128;0",
];

/// The DEC private modes that the client's terminal shares, apart from the alternate screen.
const MODES: [u16; 16] = [
    5, 9, 12, 25, 66, 1000, 1002, 1003, 1004, 1005, 1006, 1007, 1015, 1016, 1034, 2004,
];

/// Line and character editing: insert, delete, erase, and scroll.
const EDITS: [&str; 9] = ["2L", "2M", "3@", "3P", "12X", "K", "J", "S", "T"];

/// A few random changes to the terminal. The pen and the modes carry over to later output.
pub fn random_output(rng: &mut Rng) -> String {
    (0..rng.u8(1..6)).map(|_| random_change(rng)).collect()
}

fn random_change(rng: &mut Rng) -> String {
    match rng.u8(..40) {
        0..8 => styled_text(rng),
        8..11 => format!(
            "\x1b]8;;https://a.test/{}\x07{}\x1b]8;;\x07",
            word(rng),
            styled_text(rng)
        ),
        11..15 => format!("\x1b[{};{}H", rng.u8(1..40), rng.u8(1..120)),
        15..17 => format!("\x1b[{}", pick(rng, &EDITS)),
        17..19 => format!("\x1b[{} q", rng.u8(..7)),
        19..26 => format!("\x1b[?{}{}", pick(rng, &MODES), pick(rng, &['h', 'l'])),
        // The window title, the icon name, or both.
        26..28 => format!("\x1b]{};{}\x07", rng.u8(..3), word(rng)),
        // The alternate screen is left more often than entered, since it has no history.
        28..31 => format!("\x1b[?1049{}", pick(rng, &['h', 'l', 'l'])),
        // Lines from the bottom row on, so that each scrolls one into the history.
        31..36 => {
            let lines = (0..pick(rng, &[1, 2, 5, 40])).map(|_| styled_text(rng) + "\r\n");
            format!("\x1b[999H{}", String::from_iter(lines))
        }
        // A palette entry, or the default foreground, background or cursor colour.
        36 => format!(
            "\x1b]{};#{:06x}\x07",
            pick(rng, &["4;1", "10", "11", "12"]),
            rng.u32(..1 << 24)
        ),
        37 => format!("\x1b]52;c;{}\x07", word(rng)),
        38 => "\x07".into(),
        // Clears the screen, the history, or the palette.
        _ => pick(rng, &["\x1b[2J", "\x1b[3J", "\x1b]104\x07"]).into(),
    }
}

/// Text in a new style. Some has wide and combining characters, and some is long enough to wrap.
fn styled_text(rng: &mut Rng) -> String {
    let text = word(rng) + pick(rng, &[" ", " ", "漢字", "e\u{301}"]);
    format!(
        "\x1b[{}m{}",
        pick(rng, &STYLES),
        text.repeat(pick(rng, &[1, 1, 3, 15]))
    )
}

/// Eight letters and digits, which are also valid base64.
fn word(rng: &mut Rng) -> String {
    (0..8).map(|_| rng.alphanumeric()).collect()
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}
