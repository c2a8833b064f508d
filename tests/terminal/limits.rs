//! What happens at each of the emulator's limits, and past it.

use mpmosh::internals::terminal::{Dialect, Emulator, Screen, Size};

use crate::{at, diff, emulate, screen_after};

/// The most that one read from a pty returns.
const PTY_READ_BYTES: usize = 4096;

#[test]
fn a_clipboard_is_kept_up_to_the_longest_string_and_then_dropped() {
    let copy = |len| screen_after(&format!("\x1b]52;c;{}\x07x", "A".repeat(len)));
    let plain = screen_after("x");
    assert!(diff(&plain, &copy(2 << 20), Dialect::Native).len() > 2 << 20);
    assert!(copy((2 << 20) + 16) == plain);
}

#[test]
fn an_overlong_sequence_is_ignored_whole() {
    for (start, filler, end) in [
        ("\x1b[", "1;", "m"),
        ("\x1b[", " ", "q"),
        ("\x1bP", "x", "\x1b\\"),
        ("\x1b_", "x", "\x1b\\"),
    ] {
        let output = format!("{start}{}{end}x", filler.repeat(100_000));
        assert_eq!(screen_after(&output), screen_after("x"), "{start:?}");
    }
}

#[test]
fn a_sequence_may_have_256_bytes_before_its_final_byte() {
    for (zeros, expected) in [(254, "\x1b[1mx"), (255, "x")] {
        let output = format!("\x1b[{}1mx", "0".repeat(zeros));
        let mut bytewise = emulate("");
        output.bytes().for_each(|byte| bytewise.write(&[byte]));
        assert_eq!(screen_after(&output), screen_after(expected));
        assert_eq!(bytewise.screen(), &screen_after(expected));
    }
}

#[test]
fn a_sequence_may_have_32_parameters() {
    let bold = |count| screen_after(&format!("\x1b[{}mx", vec!["1"; count].join(";")));
    assert_eq!(bold(32), bold(1));
    assert_eq!(bold(33), screen_after("x"));
}

#[test]
fn a_repeat_count_is_clamped() {
    let mut emulator = Emulator::new(Size::new(100, 50));
    emulator.write(b"x\x1b[99999999999999999999b");
    assert_eq!(emulator.screen().text().matches('x').count(), 2001);
}

#[test]
fn a_cluster_stops_growing() {
    let screen = screen_after(&format!("é{}x", "\u{301}".repeat(10_000)));
    assert_eq!(screen.cell(at(0, 0)).text().len(), 64);
    assert_eq!(screen.cell(at(0, 1)).text(), "x");
}

#[test]
fn the_title_stack_forgets_its_oldest() {
    let pushes = String::from_iter((0..100).map(|n| format!("\x1b]2;{n}\x07\x1b[22t")));
    let screen = screen_after(&(pushes + &"\x1b[23t".repeat(100)));
    assert_eq!(screen.title(), "90");
}

#[test]
fn write_some_stops_early_on_output_that_touches_every_cell() {
    for (prelude, costly) in [
        ("", "\x1b#8\x1b[2J"),
        ("", "\x1b#8\x1bc"),
        ("\x1b[44m", "\x1b[500S"),
        ("", "\x1b[ @"),
        ("", "\x1b[ A"),
        ("", "\x1b['}"),
        ("", "\x1b['~"),
        ("", "\x1b6"),
        ("\x1b[2000G", "\x1b9"),
        ("\x1b[1\"q", "\x1b[?J"),
        ("\x1bV", "\x1b[J"),
        ("", "\x1b[$v"),
        ("", "\x1b[42$x"),
        ("", "\x1b[$z"),
        ("", "\x1b[${"),
        ("", "\x1b[;;;;1$r"),
        ("", "\x1b[;;;;1$t"),
        ("\x1b[?69h\x1b[2s", "\x1b[500T"),
        ("\x1b[?69h\x1b[2s\x1b[500;2H", "\n"),
        ("\x1b[?69h\x1b[2s\x1b[500;2H\x1b[", "\n"),
    ] {
        let mut emulator = Emulator::new(Size::MAX);
        emulator.keep_history(Some(10));
        emulator.write(prelude.as_bytes());
        let taken = emulator.write_some(costly.repeat(PTY_READ_BYTES).as_bytes());
        assert!(
            (1..=2 * costly.len()).contains(&taken),
            "{taken} of {costly:?}"
        );
    }
}

#[test]
fn write_some_takes_a_whole_read_of_ordinary_output() {
    let mut emulator = emulate("");
    emulator.resize(Size::new(256, 75));
    emulator.keep_history(Some(10));
    let lines = "\x1b[1;32mINFO\x1b[0m request served in 5 ms\r\n".repeat(PTY_READ_BYTES);
    assert_eq!(
        emulator.write_some(&lines.as_bytes()[..PTY_READ_BYTES]),
        PTY_READ_BYTES
    );
}

#[test]
fn a_diff_cannot_edit_columns_or_rectangles() {
    for dialect in [Dialect::Native, Dialect::Stock] {
        let mut screen = Screen::new(Size::new(10, 4));
        screen.apply(b"abc\r\x1b6\x1b[ A\x1b['}\x1b[42$x\x1b[;;;;1$r", dialect);
        assert_eq!(screen, screen_after("abc\r"));
    }
}

#[test]
fn a_diff_cannot_set_side_margins() {
    for dialect in [Dialect::Native, Dialect::Stock] {
        let mut screen = Screen::new(Size::new(10, 4));
        screen.apply(b"\x1b[?69h\x1b[1;2sabc", dialect);
        assert_eq!(screen.text(), "abc");
    }
}
