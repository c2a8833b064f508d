//! The queries that the emulator answers, and those that it must not.

use mpmosh::internals::terminal::{Colors, Rgb};

use crate::emulate;

const COLORS: Colors = Colors {
    foreground: None,
    background: Some(Rgb::new(0x10, 0x20, 0x30)),
};
const BACKGROUND: &str = "\x1b]11;rgb:1010/2020/3030";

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
        "\x1b[?62;22;52c\x1b[0n\x1b[8;4;10t"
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
        ""
    );
}

#[test]
fn unread_replies_are_bounded() {
    assert_eq!(replies(&"\x1b[5n".repeat(10_000)).len(), 16 << 10);
}
