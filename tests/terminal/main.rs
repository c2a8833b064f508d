//! The emulator and the renderer: by example, against other terminals, and on random input.

mod alacritty;
mod diffs;
mod display;
mod editing;
mod emulation;
mod limits;
mod oracle;
mod output;
mod programs;
mod queries;
mod snapshots;

use mpmosh::internals::terminal::{Cell, Dialect, Emulator, Position, Screen, Size};

/// The seeds that each random test tries: 50, or as many as `TERMINAL_SEEDS` says.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("TERMINAL_SEEDS").map_or(50, |count| count.parse().expect("a number"))
}

/// A terminal of 10 columns and 4 rows that has been sent `output`.
fn emulate(output: &str) -> Emulator {
    let mut emulator = Emulator::new(Size::new(10, 4));
    emulator.write(output.as_bytes());
    emulator
}

fn screen_after(output: &str) -> Screen {
    emulate(output).screen().clone()
}

fn diff(from: &Screen, to: &Screen, dialect: Dialect) -> String {
    let mut out = Vec::new();
    to.diff(from, dialect, &mut out);
    String::from_utf8(out).expect("diffs are UTF-8")
}

fn at(row: u16, column: u16) -> Position {
    Position { row, column }
}

fn cells(screen: &Screen) -> impl Iterator<Item = (Position, &Cell)> {
    let size = screen.size();
    let row = move |row| (0..size.columns()).map(move |column| at(row, column));
    (0..size.rows())
        .flat_map(row)
        .map(|position| (position, screen.cell(position)))
}
