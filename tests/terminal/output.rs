//! Random output, such as an application might write.

use fastrand::Rng;
use mpmosh::internals::terminal::Size;

/// Characters whose width all terminals agree on.
pub const STABLE_WIDTH: &[&str] = &["é", "e\u{301}", "─", "漢", "字"];
/// Clusters that terminals lay out differently, and parts of such clusters.
pub const UNCERTAIN_WIDTH: &[&str] = &[
    "☺\u{fe0f}",
    "👩\u{200d}💻",
    "🇫🇷",
    "🇩",
    "👍🏽",
    "😀",
    "✓",
    "\u{200d}",
    "\u{fe0f}",
    "ที่",
];

const STYLES: &[&str] = &[
    "",
    "0",
    "1",
    "2",
    "3",
    "4",
    "4:2",
    "4:3",
    "4:4",
    "4:5",
    "7",
    "8",
    "9",
    "22",
    "23",
    "24",
    "27",
    "28",
    "29",
    "31",
    "39",
    "42",
    "49",
    "95",
    "106",
    "38;5;3",
    "48;5;200",
    "38;2;1;2;3",
    "48:2::4:5:6",
    "58;5;9",
    "58:2::7:8:9",
    "59",
    "1;33;44",
];
const MODES: &[u16] = &[
    1, 5, 6, 7, 9, 12, 25, 45, 47, 66, 69, 1000, 1002, 1003, 1004, 1005, 1006, 1007, 1016, 1034,
    1047, 1048, 1049, 2004, 2026,
];
const OSC_COMMANDS: &[&str] = &[
    "0;both",
    "1;icon",
    "2;tïtle",
    "2;",
    "4;1;#102030",
    "4;200;red",
    "10;rgb:1/2/3",
    "12;blue",
    "104",
    "104;1",
    "110",
    "112",
    "52;c;b25l",
    "52;;dHdv",
    "52;p;",
    "11;?",
];

pub fn pick<T: Copy>(rng: &mut Rng, from: &[T]) -> T {
    from[rng.usize(..from.len())]
}

pub fn size(rng: &mut Rng) -> Size {
    Size::new(rng.u16(1..=30), rng.u16(1..=8))
}

pub fn word(rng: &mut Rng) -> String {
    let letter = |rng: &mut Rng| {
        if rng.u8(..6) == 0 {
            ' '
        } else {
            rng.lowercase()
        }
    };
    (0..rng.usize(1..25)).map(|_| letter(rng)).collect()
}

pub fn style(rng: &mut Rng) -> String {
    format!("\x1b[{}m", pick(rng, STYLES))
}

pub fn link(rng: &mut Rng) -> String {
    format!(
        "\x1b]8;{}\x1b\\",
        pick(rng, &[";", ";", ";https://a.test", "id=1;https://b.test"])
    )
}

pub fn cursor_move(rng: &mut Rng) -> String {
    format!("\x1b[{};{}H", rng.u8(..10), rng.u8(..32))
}

/// A short random mix of everything that the emulator supports, with `clusters` among the text.
pub fn burst(rng: &mut Rng, clusters: &[&str]) -> String {
    (0..rng.usize(1..12)).map(|_| step(rng, clusters)).collect()
}

/// A control that edits columns or a rectangle, or that protects cells.
fn area_edit(rng: &mut Rng) -> String {
    let edges = [4, 12, 10, 32]
        .map(|end| rng.u8(..end).to_string())
        .join(";");
    let (small, code) = (rng.u8(..3), pick(rng, &[0, 1, 4, 7, 24]));
    match rng.u8(..8) {
        0 => format!("\x1b[{edges};1;{small};{code}$v"),
        1 => format!("\x1b[{};{edges}$x", pick(rng, &[42, 233, 769, 28450])),
        2 | 3 => format!("\x1b[{edges};{code}${}", pick(rng, &['r', 't', 'z', '{'])),
        4 => format!("\x1b{}", pick(rng, &['6', '9', 'V', 'W'])),
        5 => format!("\x1b[?{small}{}", pick(rng, &['J', 'K'])),
        6 => format!("\x1b[{small}\"q"),
        _ => format!("\x1b[{small}{}", pick(rng, &[" @", " A", "'}", "'~", "*x"])),
    }
}

fn step(rng: &mut Rng, clusters: &[&str]) -> String {
    match rng.u8(..27) {
        24.. => area_edit(rng),
        0..4 => word(rng),
        4..7 => format!("{}\r\n", word(rng)),
        7..11 => (0..rng.u8(1..4)).map(|_| pick(rng, clusters)).collect(),
        11..13 => style(rng),
        13 => link(rng),
        14..16 => cursor_move(rng),
        16..19 => format!(
            "\x1b[{}{}",
            rng.u8(..4),
            pick(rng, b"@ABCDEFGIJKLMPSTXZbdg") as char
        ),
        19 => format!(
            "\x1b[{};{}{}",
            rng.u8(..5),
            rng.u8(..12),
            pick(rng, &['r', 's'])
        ),
        20 => format!("\x1b[?{}{}", pick(rng, MODES), pick(rng, &['h', 'l'])),
        21 => format!("\x1b]{}\x07", pick(rng, OSC_COMMANDS)),
        22 => pick(rng, &["\x07", "\x08", "\t", "\n", "\r", "\x0e", "\x0f"]).into(),
        _ => {
            let rest = [
                "7", "8", "M", "M", "D", "E", "H", "c", "l", "m", "=", ">", "#8", "(0", "(B", ")0",
                "[4h", "[4l", "[!p", "[5 q", "[22t", "[23t", "[5;53m",
            ];
            format!("\x1b{}", pick(rng, &rest))
        }
    }
}
