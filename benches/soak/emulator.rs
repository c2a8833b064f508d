//! The output that costs the emulator most, in windows of three sizes.

use std::process;
use std::time::{Duration, Instant};

use mpmosh::internals::terminal::{Emulator, Size};

use crate::processes::Processes;

/// As much as one read from a pty returns.
const READ_BYTES: usize = 4096;
const MEASUREMENT_TIME: Duration = Duration::from_millis(100);
const HISTORY_LINES: usize = 10_000;

/// The usual size, ten times its area, and the largest.
const SIZES: [(u16, u16); 3] = [(80, 24), (256, 75), (2000, 500)];

/// A name, output that is written once, and output that is then repeated.
/// The screen starts full.
const CASES: &[(&str, &str, &str)] = &[
    (
        "Plain text",
        "",
        "The quick brown fox jumps over the lazy dog.\r\n",
    ),
    ("Line feeds on a colour", "\x1b[44m\x1b[999H", "\n"),
    ("REP", "x", "\x1b[2000b"),
    ("REP of a link", "\x1b]8;;https://a.test\x07x", "\x1b[2000b"),
    ("Inserting characters", "", "\x1b[@"),
    ("Inserting lines", "\x1b[44m", "\x1b[99L"),
    ("Scrolling a screenful", "\x1b[44m", "\x1b[999S"),
    ("Filling and erasing", "", "\x1b#8\x1b[2J"),
    ("Filling and resetting", "", "\x1b#8\x1bc"),
    ("Switching screens", "\x1b[44m", "\x1b[?1049h\x1b[?1049l"),
    (
        "Long clusters",
        "",
        "👩\u{200d}👩\u{200d}👩\u{200d}👩\u{200d}👩\u{200d}👩\u{200d}👩\u{200d}👩",
    ),
    (
        "A new link for each cell",
        "",
        "\x1b]8;;https://a.test\x07x",
    ),
    (
        "Line feeds between side margins",
        "\x1b[?69h\x1b[2s\x1b[999;2H",
        "\n",
    ),
    (
        "REP between narrow side margins",
        "\x1b[?69h\x1b[1;2sx",
        "\x1b[2000b",
    ),
];

pub fn run() {
    let sizes = SIZES.map(|(columns, rows)| Size::new(columns, rows));
    let headings = SIZES.map(|(columns, rows)| format!("{columns} by {rows}"));
    let headings = headings.join(" | ");
    println!(
        "| Time a byte | {headings} | Longest turn |\n{}|",
        "|---".repeat(5)
    );
    let memory = memory(sizes);
    for &(name, prelude, body) in CASES {
        let costs = sizes.map(|size| measure(size, prelude, body));
        let [usual, large, largest] = costs.map(|(each, _)| each);
        let turn = costs.map(|(_, turn)| turn).into_iter().max().unwrap();
        println!("| {name} | {usual:.1?} | {large:.1?} | {largest:.1?} | {turn:.1?} |");
    }
    let [usual, large, largest] = sizes.map(resize);
    println!("| One resize of a full screen | {usual:.1?} | {large:.1?} | {largest:.1?} | |");
    let [usual, large, largest] = memory;
    println!("| KiB for a screen of the longest clusters | {usual} | {large} | {largest} | |");
}

/// The KiB that a screen of the longest clusters takes at each size. Call it before other work,
/// whose freed memory it would reuse.
fn memory(sizes: [Size; 3]) -> [f64; 3] {
    let cluster = format!("x{}", "\u{e0100}".repeat(16));
    let used = || Processes(vec![process::id()]).memory_kib("Anonymous:");
    let filled = sizes.map(|size| {
        let (before, mut emulator) = (used(), Emulator::new(size));
        let cells = u32::from(size.columns()) * u32::from(size.rows());
        (0..cells).for_each(|_| emulator.write(cluster.as_bytes()));
        (used() - before, emulator)
    });
    filled.map(|(kib, _)| kib)
}

/// The mean time for a byte, and the longest single call of the emulator.
fn measure(size: Size, prelude: &str, body: &str) -> (Duration, Duration) {
    let mut emulator = full_terminal(size);
    emulator.write(prelude.as_bytes());
    let read = body.repeat(READ_BYTES / body.len()).into_bytes();
    let (start, mut bytes, mut longest) = (Instant::now(), 0, Duration::ZERO);
    while start.elapsed() < MEASUREMENT_TIME {
        let turn = Instant::now();
        bytes += emulator.write_some(&read[bytes % read.len()..]);
        longest = longest.max(turn.elapsed());
    }
    (start.elapsed() / bytes as u32, longest)
}

/// The time to narrow a full screen by one column, which moves every row into the history.
fn resize(size: Size) -> Duration {
    let mut emulator = full_terminal(size);
    emulator.write(b"\x1b[999H");
    let start = Instant::now();
    emulator.resize(Size::new(size.columns() - 1, size.rows()));
    start.elapsed()
}

/// An emulator with a full screen, in which no two rows share memory.
fn full_terminal(size: Size) -> Emulator {
    let mut emulator = Emulator::new(size);
    emulator.keep_history(Some(HISTORY_LINES));
    let rows = "x\r\n".repeat(usize::from(size.rows()) - 1);
    emulator.write(format!("\x1b#8{rows}\x1b[H").as_bytes());
    emulator
}
