//! Compares the emulator with Alacritty's, on the sequences where Alacritty behaves as xterm does.

use alacritty_terminal::term::cell::Flags;
use fastrand::Rng;
use mpmosh::internals::terminal::{Emulator, Size};

use crate::alacritty::Alacritty;
use crate::output::{self, pick};
use crate::{cells, seeds};

#[test]
fn agrees_on_motion_editing_and_styles() {
    compare(editing_step);
}

/// Editing sequences are left out, because Alacritty leaves halves of wide characters behind.
#[test]
fn agrees_on_wide_and_combining_characters() {
    compare(|rng, theirs, size| {
        let cursor = theirs.cursor();
        let on_right_half = theirs.cell(cursor).flags.contains(Flags::WIDE_CHAR_SPACER);
        match rng.u8(..6) {
            0 => output::cursor_move(rng),
            1 => "\r\n".into(),
            // Alacritty blanks the last cell when a wide character does not fit there; xterm leaves
            // it.
            2..4 if cursor.column + 1 < size.columns() && !on_right_half => {
                pick(rng, output::STABLE_WIDTH).into()
            }
            _ => output::word(rng),
        }
    });
}

fn compare(step: impl Fn(&mut Rng, &Alacritty, Size) -> String) {
    for seed in seeds() {
        let mut rng = Rng::with_seed(seed);
        let size = Size::new(rng.u16(4..30), rng.u16(3..8));
        let (mut ours, mut theirs) = (Emulator::new(size), Alacritty::new(size));
        let mut history = String::new();
        for _ in 0..60 {
            let output = step(&mut rng, &theirs, size);
            history += &output;
            ours.write(output.as_bytes());
            theirs.write(output.as_bytes());
            let context = format!("seed {seed}, {size:?}, after {history:?}");
            theirs.assert_shows(ours.screen(), |_| true, &context);
            for (position, cell) in cells(ours.screen()) {
                let wide = theirs.cell(position).flags.contains(Flags::WIDE_CHAR);
                assert_eq!(cell.width() == 2, wide, "at {position:?}, {context}");
            }
        }
    }
}

fn editing_step(rng: &mut Rng, theirs: &Alacritty, size: Size) -> String {
    let (cursor, count) = (theirs.cursor(), rng.u16(..4));
    match rng.u8(..20) {
        0..5 => output::word(rng),
        5..7 => output::style(rng),
        7..9 => output::cursor_move(rng),
        9 => "\r\n".into(),
        10 => output::link(rng),
        11 => "\x1b[K".into(),
        // Unlike xterm, Alacritty keeps a wrap pending through most of the sequences below.
        _ if theirs.term.grid().cursor.input_needs_wrap => "\r".into(),
        12..15 => format!("\x1b[{count}{}", pick(rng, b"@CDGISTXd`") as char),
        15 => {
            // Alacritty lets vertical movement cross the margins, so they last only for this step.
            let region = format!("\x1b[{};{}r", rng.u16(1..3), rng.u16(3..9));
            let action = pick(
                rng,
                &[
                    "\n\n\n",
                    "\x1bM\x1bM",
                    "\x1b[2S",
                    "\x1b[T",
                    "\x1b[L",
                    "\x1b[2M",
                ],
            );
            format!("{region}\x1b[{}H{action}\x1b[r", rng.u16(1..8))
        }
        16 => pick(
            rng,
            &[
                "\x08", "\t", "\n", "\x1bD", "\x1bE", "\x1bM", "\x1bH", "\x1b[g",
            ],
        )
        .into(),
        17 => format!("\x1b[{count}{}", pick(rng, b"ABEF") as char),
        // Alacritty's DCH deletes too much near the right edge, and its ED 1 from the second row
        // leaves the first.
        18 if cursor.column + 4 < size.columns() => format!("\x1b[{count}P"),
        18 if cursor.row != 1 => "\x1b[1J".into(),
        _ => {
            let rest = [
                "\x1b[J",
                "\x1b[1K",
                "\x1b[2K",
                "\x1b[4h",
                "\x1b[4l",
                "x\x1b[3b",
                "\x1b(0lqkx\x1b(B",
                "\x1b7\x1b[H\x1b[35my\x1b8",
                "\x1b[?1049hz\x1b[?1049l",
            ];
            pick(rng, &rest).into()
        }
    }
}
