//! The queries that the emulator answers, and those that it must not.

use mpmosh::internals::terminal::{Colors, Dialect, Rgb};

use crate::emulate;

const COLORS: Colors = Colors {
    foreground: None,
    background: Some(Rgb::new(0x10, 0x20, 0x30)),
};
const BACKGROUND: &str = "\x1b]11;rgb:1010/2020/3030";
const SMULX_QUERY: &str = "\x1bP+q536D756C78\x1b\\";

fn replies(output: &str) -> String {
    let mut emulator = emulate("");
    emulator.set_local_colors(COLORS);
    emulator.write(output.as_bytes());
    String::from_utf8(emulator.take_replies()).expect("replies are ASCII")
}

#[test]
fn status_and_modes() {
    assert_eq!(
        replies("\x1b[c\x1b[5n\x1b[18t"),
        "\x1b[?62;6;21;22;28;52c\x1b[0n\x1b[8;4;10t"
    );
    assert_eq!(
        replies("\nab\x1b[6n\x1b[2;3r\x1b[?6h\x1b[6n"),
        "\x1b[2;3R\x1b[1;1R"
    );
    assert_eq!(
        replies("\x1b[?2026$p\x1b[?7$p\x1b[9$p"),
        "\x1b[?2026;2$y\x1b[?7;1$y\x1b[9;0$y"
    );
}

#[test]
fn colours_are_the_local_terminals_unless_redefined() {
    assert_eq!(replies("\x1b]11;?\x07"), format!("{BACKGROUND}\x07"));
    assert_eq!(replies("\x1b]10;?;?\x1b\\"), format!("{BACKGROUND}\x1b\\"));
    assert_eq!(
        replies("\x1b]11;#ff0000\x07\x1b]11;?\x07"),
        "\x1b]11;rgb:ffff/0000/0000\x07"
    );
    assert_eq!(
        replies("\x1b]11;red\x07\x1b]111\x07\x1b]11;?\x07"),
        format!("{BACKGROUND}\x07")
    );
    assert_eq!(
        replies("\x1b]4;21;?\x07"),
        "\x1b]4;21;rgb:0000/0000/ffff\x07"
    );
}

#[test]
fn an_early_colour_query_is_answered_late_but_never_after_other_input() {
    let late_reply = |output, keys: Option<&[u8]>| {
        let mut emulator = emulate(output);
        keys.inspect(|keys| emulator.translate_keys(keys, &mut Vec::new()));
        emulator.take_replies();
        emulator.set_local_colors(COLORS);
        emulator.take_replies()
    };
    assert_eq!(
        late_reply("\x1b]11;?\x07", None),
        format!("{BACKGROUND}\x07").as_bytes()
    );
    assert_eq!(late_reply("\x1b]11;?\x07", Some(b"x")), b"");
    assert_eq!(late_reply("\x1b]11;?\x07\x1b[c", None), b"");
}

#[test]
fn the_clipboard_and_the_title_cannot_be_read() {
    assert_eq!(
        replies("\x1b]52;c;b2s=\x07\x1b]52;c;?\x07\x1b]2;rm\x07\x1b[20t\x1b[21t"),
        "\x1b]52;c;\x07"
    );
    assert_eq!(
        replies("\x1b]52;rm p;?\x1b\\\x1b]52;;?\x07"),
        "\x1b]52;p;\x1b\\\x1b]52;c;\x07"
    );
}

#[test]
fn settings_are_reported() {
    for (output, name, setting) in [
        ("", "m", "0m"),
        ("\x1b[4:3m", "m", "0;4:3m"),
        ("\x1b[1;4;91;48;5;200m", "m", "0;1;4;91;48:5:200m"),
        (
            "\x1b[38;2;1;2;3;42;58;5;1m",
            "m",
            "0;38:2::1:2:3;42;58:5:1m",
        ),
        ("\x1b[2;3r", "r", "2;3r"),
        ("", "s", "1;10s"),
        ("\x1b[?69h\x1b[3;8s", "s", "3;8s"),
        ("\x1b[5 q", " q", "5 q"),
        ("\x1b[1\"q", "\"q", "1\"q"),
        ("", "\"p", "62;1\"p"),
        ("\x1b[2*x", "*x", "2*x"),
        ("", "t", "4t"),
        ("", "*|", "4*|"),
        ("", "$|", "10$|"),
    ] {
        assert_eq!(
            replies(&format!("{output}\x1bP$q{name}\x1b\\")),
            format!("\x1bP1$r{setting}\x1b\\")
        );
    }
}

#[test]
fn capabilities_are_reported_one_by_one() {
    // `Co`, `zz` and `bce`.
    assert_eq!(
        replies("\x1bP+q436f;7a7a;626365\x1b\\"),
        "\x1bP1+r436f=323536\x1b\\\x1bP0+r7a7a\x1b\\\x1bP1+r626365\x1b\\"
    );
    assert_eq!(
        replies(SMULX_QUERY),
        "\x1bP1+r536D756C78=1B5B343A25703125646D\x1b\\"
    );
}

#[test]
fn a_bad_query_is_refused_without_its_text() {
    assert_eq!(replies("\x1bP$qreboot\r\x1b\\"), "\x1bP0$r\x1b\\");
    for name in ["reboot", "436", "", "é"] {
        assert_eq!(replies(&format!("\x1bP+q{name}\x1b\\")), "\x1bP0+r\x1b\\");
    }
}

#[test]
fn a_cancelled_or_overlong_query_is_not_answered() {
    let query = |digits| replies(&format!("\x1bP+q{}\x1b\\", "0".repeat(digits)));
    assert!(query(1022).starts_with("\x1bP0+r00"));
    assert_eq!(query(1023), "");
    assert_eq!(replies("\x1bP$qm\x18\x1b\\"), "");
}

#[test]
fn features_that_a_stock_client_lacks_are_not_reported() {
    let mut emulator = emulate("");
    emulator.set_dialect(Dialect::Stock);
    emulator.write(format!("\x1b[4:3m\x1bP$qm\x1b\\\x1b[?1016$p{SMULX_QUERY}").as_bytes());
    assert_eq!(
        emulator.take_replies(),
        b"\x1bP1$r0;4m\x1b\\\x1b[?1016;0$y\x1bP0+r536D756C78\x1b\\"
    );
    assert_eq!(replies("\x1b[?1016$p"), "\x1b[?1016;2$y");
}

#[test]
fn there_are_no_images() {
    assert_eq!(
        replies("\x1b[?1;1S\x1b[?2;4;0S\x1b[?9;1S"),
        "\x1b[?1;3;0S\x1b[?2;3;0S\x1b[?9;1;0S"
    );
    // A program follows kitty's graphics query with DA1, and gives up if that is answered first.
    let attributes = replies("\x1b_Gi=31,s=1,v=1,a=q,t=d,f=24;AAAA\x1b\\\x1b[c");
    assert_eq!(attributes, replies("\x1b[c"));
    assert!(!attributes.split([';', 'c']).any(|feature| feature == "4"));
}

#[test]
fn the_terminal_identifies_itself() {
    let version = env!("CARGO_PKG_VERSION");
    assert_eq!(
        replies("\x1b[>c\x1b[=c\x1b[>q\x1b[?15n"),
        format!("\x1b[>1;10;0c\x1bP!|00000000\x1b\\\x1bP>|mpmosh({version})\x1b\\\x1b[?13n")
    );
}

#[test]
fn unread_replies_are_bounded() {
    assert_eq!(replies(&"\x1b[5n".repeat(10_000)).len(), 16 << 10);
}
