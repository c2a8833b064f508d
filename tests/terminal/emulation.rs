//! Sequences one by one, on a screen of 10 columns and 4 rows.

use mpmosh::internals::terminal::{Attributes, Color, Dialect, Screen, Size, Underline};

use crate::{at, cells, diff, emulate, screen_after};

#[track_caller]
fn assert_texts(cases: &[(&str, &str)]) {
    for (output, text) in cases {
        assert_eq!(screen_after(output).text(), *text, "after {output:?}");
    }
}

#[test]
fn alternate_screens() {
    assert_texts(&[
        ("keep\x1b[?1049hgone\x1b[?1049l", "keep"),
        ("keep\x1b[?1049hgone", "    gone"),
        ("a\x1b[?1049h\x1b[3;3H\x1b7\x1b[?1049lb", "ab"),
        ("a\x1b[?47hb\x1b[?47l\x1b[?47h", " b"),
        ("a\x1b[?1047hb\x1b[?1047l\x1b[?47h", ""),
    ]);
}

#[test]
fn repeats() {
    assert_texts(&[
        ("=\x1b[6b", "======="),
        ("漢\x1b[b", "漢漢"),
        ("\x1b[6b", ""),
    ]);
}

#[test]
fn character_sets() {
    assert_texts(&[
        ("\x1b(0lqk\x1b(Bq", "┌─┐q"),
        ("\x1b)0q\x0eq\x0fq", "q─q"),
        ("\x1b*0\x1bNqq", "─q"),
        ("\x1b(0\x1b7\x1b(B\x1b8`~", "◆·"),
    ]);
}

#[test]
fn wrapping() {
    assert_texts(&[
        ("0123456789\r\nx", "0123456789\nx"),
        ("0123456789\x1b[m\x1b[Kx", "0123456789\nx"),
        ("0123456789\x08x", "01234567x9"),
        ("012345678漢", "012345678\n漢"),
        ("\x1b[?7l0123456789abc", "012345678c"),
        ("\x1b[?45h0123456789a\x08\x08x", "012345678x\na"),
    ]);
}

#[test]
fn only_rows_that_overflowed_are_wrapped() {
    let wrapped = |output| [0, 1, 2, 3].map(|row| screen_after(output).is_wrapped(row));
    assert_eq!(wrapped("0123456789"), [false; 4]);
    assert_eq!(wrapped("0123456789a"), [true, false, false, false]);
    assert_eq!(wrapped("\n\n\n0123456789a"), [false, false, true, false]);
    assert_eq!(wrapped("0123456789a\x1b[A\x1b[K"), [false; 4]);
}

#[test]
fn margins() {
    let filled = |then: &str| screen_after(&format!("abcd\r\nefgh\r\nijkl\r\nmnop{then}")).text();
    assert_eq!(filled("\x1b[2;3r\x1b[3H\n"), "abcd\nijkl\n\nmnop");
    assert_eq!(
        filled("\x1b[2;3r\x1b[?6h\x1b[9;1HX\x1b[9AY"),
        "abcd\neYgh\nXjkl\nmnop"
    );
    assert_eq!(filled("\x1b[?69h\x1b[2;3s\x1b[S"), "afgd\nejkh\ninol\nm  p");
    assert_eq!(
        filled("\x1b[?69h\x1b[2;3s\x1b[2;2H\x1b[L"),
        "abcd\ne  h\nifgl\nmjkp"
    );
    assert_eq!(
        filled("\x1b[?69h\x1b[2;3s\x1b[1;2H123\x1b[P"),
        "a12d\ne3 h\nijkl\nmnop"
    );
    assert_eq!(filled("\x1b[2H\x1bl\x1b[4H\n\x1bm"), "abcd\nijkl\nmnop");
}

#[test]
fn tabs() {
    assert_texts(&[
        ("\ta\tb", "        ab"),
        ("\x1b[3g\x1b[4G\x1bH\r\ta\x1b[Zb", "   b"),
        ("\x1b[3g\x1b[?5W\ta", "        a"),
    ]);
}

#[test]
fn editing_never_leaves_half_a_wide_character() {
    assert_texts(&[
        ("漢字\x1b[2Gx", " x字"),
        ("漢字\x1b[2G\x1b[P", " 字"),
        ("漢字\x1b[2G\x1b[@", "   字"),
        ("漢字\x1b[3G\x1b[1K", ""),
        ("01234567漢\r\x1b[4hx", "x01234567"),
    ]);
}

#[test]
fn printer_controller_mode_discards_output() {
    assert_texts(&[
        ("a\x1b[5ib\r\n\x1b[2J\x1b[4ic", "ac"),
        ("\x1b[5i\x1bca", "a"),
    ]);
}

#[test]
fn styles() {
    let screen = screen_after("\x1b[2mA\x1b[22;9mB\x1b[0;4:3;58;5;9mC\x1b[m\x1b[>4;2mD");
    let [a, b, c, d] = [0, 1, 2, 3].map(|column| screen.cell(at(0, column)).style());
    assert_eq!(
        (a.attributes, b.attributes),
        (Attributes::DIM, Attributes::STRIKE)
    );
    assert_eq!(
        (c.underline, c.underline_color),
        (Underline::Curly, Color::Indexed(9))
    );
    assert_eq!(d, Default::default());
}

#[test]
fn erasing_keeps_only_the_background() {
    assert_eq!(
        screen_after("\x1b[1;7;31;44m\x1b[2J"),
        screen_after("\x1b[44m\x1b[4S")
    );
    assert_eq!(
        screen_after("\x1b[44m\x1b[2J")
            .cell(at(3, 9))
            .style()
            .background,
        Color::Ansi(4)
    );
}

#[test]
fn links() {
    let screen = screen_after("\x1b]8;;https://a.test/x;y\x1b\\\x1b[mL\x1b]8;;\x1b\\M");
    let uri = |column| screen.cell(at(0, column)).link().map(|link| link.uri());
    assert_eq!([uri(0), uri(1)], [Some("https://a.test/x;y"), None]);
}

#[test]
fn links_are_limited_until_some_are_erased() {
    let mut emulator = emulate("");
    emulator.resize(Size::new(200, 100));
    let linked = |screen: &Screen| {
        cells(screen)
            .filter(|(_, cell)| cell.link().is_some())
            .count()
    };
    emulator.write("\x1b]8;;a\x07x".repeat(17_000).as_bytes());
    assert_eq!(linked(emulator.screen()), 16_384);
    emulator.write(b"\x1b[2J\x1b]8;;a\x07x");
    assert_eq!(linked(emulator.screen()), 1);
}

#[test]
fn widths_are_those_of_libc() {
    assert_eq!(screen_after("কা\u{ad}ｶﾞ").cursor(), at(0, 5));
}

#[test]
fn a_cluster_is_one_cell() {
    for cluster in [
        "☺\u{fe0f}",
        "👨\u{200d}👩\u{200d}👧",
        "🇫🇷",
        "👍🏽",
        "1\u{fe0f}\u{20e3}",
    ] {
        let mut emulator = emulate("");
        format!("{cluster}{cluster}X")
            .bytes()
            .for_each(|byte| emulator.write(&[byte]));
        let texts = [0, 2, 4].map(|column| emulator.screen().cell(at(0, column)).text());
        assert_eq!(texts, [cluster, cluster, "X"]);
    }
    assert_texts(&[("012345678e\u{301}", "012345678e\u{301}")]);
}

#[test]
fn a_combining_mark_at_the_left_edge_joins_the_cursors_cell() {
    for (output, text) in [
        ("\u{301}", " \u{301}"),
        ("\u{301}\x1b[Ca", " \u{301}a"),
        ("xy\r\u{301}", "x\u{301}y"),
        ("☺y\r\u{fe0f}", "☺\u{fe0f}y"),
        // The cursor stays, so as in xterm the next character replaces the mark.
        ("\u{301}a", "a"),
    ] {
        let (sent, blank) = (screen_after(output), screen_after(""));
        assert_eq!(sent.text(), text);
        for dialect in [Dialect::Native, Dialect::Stock] {
            let mut received = blank.clone();
            received.apply(diff(&blank, &sent, dialect).as_bytes(), dialect);
            assert_eq!(received.text(), text, "{dialect:?}");
        }
    }
}

#[test]
fn for_stock_each_code_point_is_measured() {
    let mut emulator = emulate("");
    emulator.set_dialect(Dialect::Stock);
    emulator.write("☺\u{fe0f}👩\u{200d}💻".as_bytes());
    assert_eq!(emulator.screen().cursor(), at(0, 5));
}

#[test]
fn titles_are_stacked() {
    assert_eq!(
        screen_after("\x1b]0;a\x07\x1b[22;0;0t\x1b]2;b\x07\x1b[23;0;0t").title(),
        "a"
    );
}

#[test]
fn the_terminfo_reset_undoes_everything() {
    let mess = "x\x1b[?1049;1000;2004h\x1b[?25l\x1b[5 q\x1b[2;3r\x1b[1m\x1b(0\x1b]4;1;red\x07";
    let reset = screen_after(&format!(
        "{mess}\x1bc\x1b]104\x07\x1b[!p\x1b[?3;4l\x1b[4l\x1b>q"
    ));
    assert_eq!(diff(&screen_after(""), &reset, Dialect::Native), "q");
}

#[test]
fn shrinking_keeps_the_cursor_line() {
    let shrunk = |output: &str, then: &str| {
        let mut emulator = emulate(output);
        emulator.resize(Size::new(10, 2));
        emulator.write(then.as_bytes());
        emulator.screen().text()
    };
    assert_eq!(shrunk("a\r\nb\r\nc", "!"), "b\nc!");
    assert_eq!(shrunk("a\r\nb\r\nc\x1b[H", "!"), "!\nb");
    assert_eq!(
        shrunk("a\r\nb\r\nc\x1b[?1049h\x1b[H", "\x1b[?1049l!"),
        "b\nc!"
    );
}

#[test]
fn widening_cancels_a_pending_wrap() {
    let mut emulator = emulate("0123456789");
    emulator.resize(Size::new(12, 4));
    emulator.write(b"a");
    assert_eq!(emulator.screen().text(), "0123456789a");
}

#[test]
fn synchronized_updates_and_cursor_keys_follow_their_modes() {
    let mut emulator = emulate("\x1b[?1;2026h");
    let mut keys = Vec::new();
    emulator.translate_keys(b"\x1bOA", &mut keys);
    assert!(emulator.in_synchronized_update());
    emulator.write(b"\x1b[?1;2026l");
    emulator.translate_keys(b"\x1bOA", &mut keys);
    assert!(!emulator.in_synchronized_update());
    assert_eq!(keys, b"\x1bOA\x1b[A");
}
