//! Editing columns and rectangles, and erasing around protected cells, as xterm does it.

use mpmosh::internals::terminal::{Attributes, Cell, Color, Underline};

use crate::{at, emulate, screen_after};

/// What xterm printed for random edits. The file's header gives the format.
const RECORDED: &str = include_str!("xterm-editing.tsv");

const FILLED: &str = "abcdefghij\r\nklmnopqrst\r\nuvwxyzABCD\r\nEFGHIJKLMN";

/// A cell's style as the recorded cases give it.
fn style_digit(cell: &Cell) -> char {
    let style = cell.style();
    let bits = [
        style.background != Color::Default,
        style.attributes.contains(Attributes::INVERSE),
        style.attributes.contains(Attributes::BLINK),
        style.underline != Underline::None,
        style.attributes.contains(Attributes::BOLD),
    ];
    let number = bits.iter().fold(0, |sum, &bit| 2 * sum + u32::from(bit));
    char::from_digit(number, 32).expect("five bits")
}

#[test]
fn random_edits_give_xterms_screen() {
    let cases = Vec::from_iter(RECORDED.lines().filter(|line| !line.starts_with('#')));
    assert!(!cases.is_empty());
    cases.into_iter().for_each(assert_matches_recording);
}

fn assert_matches_recording(case: &str) {
    let [output, cursor, texts, styles] = Vec::from_iter(case.split('\t'))[..] else {
        panic!("a case has four fields: {case}");
    };
    let mut emulator = emulate(&output.replace('^', "\x1b").replace('|', "\r\n"));
    emulator.write(b"\x1b[6n");
    let report = format!("\x1b[{cursor}R");
    assert_eq!(emulator.take_replies(), report.as_bytes(), "{case}");
    let screen = emulator.screen();
    for (row, (text, style)) in (0..).zip(texts.split('|').zip(styles.split('|'))) {
        let cells = (0..style.len() as u16).map(|column| screen.cell(at(row, column)));
        let digits = cells.map(|cell| match cell.width() {
            0 => '-',
            _ => style_digit(cell),
        });
        let ours = (screen.row_text(row), String::from_iter(digits));
        assert_eq!(ours, (text.into(), style.into()), "row {row} of {case}");
    }
}

#[test]
fn omitted_edges_are_those_of_the_screen_or_in_origin_mode_the_margins() {
    let filled = |then| screen_after(&format!("{FILLED}\x1b[?69h\x1b[3;8s\x1b[2;3r{then}")).text();
    assert_eq!(filled("\x1b[$z"), "");
    assert_eq!(
        filled("\x1b[?6h\x1b[42$x"),
        "abcdefghij\nkl******st\nuv******CD\nEFGHIJKLMN"
    );
}

#[test]
fn a_rectangle_is_filled_only_with_a_character_of_one_column() {
    let filled = |c: char| screen_after(&format!("abc\x1b[{};1;1;1;2$x", u32::from(c))).text();
    assert_eq!(['é', '─'].map(filled), ["ééc", "──c"]);
    assert_eq!(
        ['\0', '\x1b', '\u{9b}', '\u{301}', '漢'].map(filled),
        ["abc"; 5]
    );
}

#[test]
fn an_edge_through_a_wide_character_leaves_no_half() {
    for (edit, text) in [
        ("\x1b[42;1;2;1;3$x", " ** 漢字"),
        ("\x1b[1;2;1;5;1;2;1$v", "漢字漢字\n 字"),
        ("\x1b[ @", " 字漢字"),
        ("\x1b[3 A", "   漢字漢"),
        ("\x1b[1;2;1;3${", "    漢字"),
        ("\x1b[1;3H\x1b[1\"q中\x1b[1;4H\x1b[?K", "漢中"),
    ] {
        assert_eq!(screen_after(&format!("漢字漢字{edit}")).text(), text);
    }
}

#[test]
fn protection_is_saved_with_the_cursor_and_ended_by_a_reset() {
    for (output, text) in [
        ("\x1b[1\"q\x1b[ma", "a"),
        ("\x1b[1\"q\x1b7\x1b[\"q\x1b8a", "a"),
        ("\x1b7\x1b[1\"q\x1b8a", ""),
        ("\x1b[1\"q\x1b[!pa", ""),
        ("\x1b[1\"q\x1bca", ""),
    ] {
        let screen = screen_after(&format!("{output}\x1b[?2J"));
        assert_eq!(screen.text(), text, "{output:?}");
    }
}

#[test]
fn protection_is_no_part_of_what_is_shown() {
    assert_eq!(screen_after("\x1b[1\"qa 漢"), screen_after("a 漢"));
}
