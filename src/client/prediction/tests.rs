//! The predictor against a scripted server. Lines are written with `|` at the cursor.

use super::*;
use crate::terminal::{Attributes, Emulator, Size, Underline};

const LEFT: &str = "\x1bOD";
const RIGHT: &str = "\x1bOC";

/// A predictor, with an emulator in place of the server and a virtual clock.
struct Harness {
    predictor: Predictor,
    server: Emulator,
    now: Time,
    srtt: Duration,
    sent: StateNumber,
    echo_ack: StateNumber,
}

impl Harness {
    /// Starts at a new prompt, with a round-trip time of 300 ms.
    fn new(mode: Prediction) -> Self {
        let mut server = Emulator::new(Size::new(30, 3));
        server.write(b"$ ");
        Self {
            predictor: Predictor::new(mode, false),
            server,
            now: Time::ZERO,
            srtt: Duration::from_millis(300),
            sent: StateNumber::default(),
            echo_ack: StateNumber::default(),
        }
    }

    /// Starts with `text` already typed and echoed.
    fn after(text: &str) -> Self {
        let mut harness = Self::new(Prediction::Adaptive);
        harness.exchange(text, text);
        harness
    }

    /// Starts with `e` typed, and `cho hello` suggested in the style that `sgr` selects.
    fn suggesting(sgr: &str) -> Self {
        let mut harness = Self::new(Prediction::Adaptive);
        harness.exchange("e", &format!("e\x1b7\x1b[{sgr}mcho hello\x1b8"));
        harness
    }

    fn call<T>(&mut self, method: impl FnOnce(&mut Predictor, Time, ServerView) -> T) -> T {
        let server = ServerView {
            screen: self.server.screen(),
            echo_ack: self.echo_ack,
            next_number: self.sent.next(),
            srtt: Some(self.srtt),
        };
        method(&mut self.predictor, self.now, server)
    }

    /// Types `keys`, and returns the cursor's row as it is then displayed.
    fn press(&mut self, keys: impl AsRef<[u8]>) -> String {
        self.call(|predictor, now, server| predictor.handle_keys(now, keys.as_ref(), server));
        self.sent = self.sent.next();
        self.line()
    }

    fn output(&mut self, output: &str) -> String {
        self.server.write(output.as_bytes());
        self.line()
    }

    /// Advances the echo acknowledgement over the oldest `count` calls of `press`.
    fn ack(&mut self, count: u64) -> String {
        self.echo_ack = StateNumber(self.echo_ack.0 + count).min(self.sent);
        self.line()
    }

    fn exchange(&mut self, keys: &str, output: &str) {
        self.press(keys);
        self.output(output);
        self.ack(self.sent.0);
    }

    fn wait(&mut self, milliseconds: u64) -> String {
        self.now += Duration::from_millis(milliseconds);
        self.line()
    }

    fn screen(&mut self) -> Screen {
        let predicted = self.call(Predictor::predict);
        predicted.unwrap_or_else(|| self.server.screen().clone())
    }

    fn line(&mut self) -> String {
        let screen = self.screen();
        let Position { row, column } = screen.cursor();
        let text = |column| screen.cell(Position { row, column }).text();
        let before: String = (0..column).map(text).collect();
        let after: String = (column..screen.size().columns()).map(text).collect();
        format!("{before}|{}", after.trim_end())
    }

    fn is_underlined(&mut self, column: u16) -> bool {
        let style = self.screen().cell(Position { row: 0, column }).style();
        style.underline == Underline::Single
    }
}

#[test]
fn keys_show_from_the_first_echo_on() {
    let mut harness = Harness::new(Prediction::Adaptive);
    assert_eq!(harness.press("e"), "$ |");
    assert_eq!(harness.press("c"), "$ |");
    assert_eq!(harness.output("e"), "$ ec|");
    assert_eq!(harness.press("ho"), "$ echo|");
    assert_eq!(harness.output("cho"), "$ echo|");
    assert_eq!(harness.call(Predictor::predict), None);
    assert_eq!(harness.predictor.next_deadline(harness.now), None);
}

#[test]
fn an_echo_ahead_of_its_acknowledgement_is_not_doubled() {
    let mut harness = Harness::after("a");
    harness.press("l");
    harness.press("l");
    assert_eq!(harness.output("l"), "$ all|");
    assert_eq!(harness.ack(1), "$ all|");
    assert_eq!(harness.output("l"), "$ all|");
}

#[test]
fn edits_move_the_rest_of_the_line() {
    let mut harness = Harness::after("ac d");
    assert_eq!(harness.press(LEFT.repeat(3)), "$ a|c d");
    assert_eq!(harness.press("b"), "$ ab|c d");
    assert_eq!(harness.press(RIGHT), "$ abc| d");
    assert_eq!(harness.press("\x7f"), "$ ab| d");
    assert_eq!(harness.output("\x08\x08\x08\x1b[@b"), "$ ab| d");
}

#[test]
fn overwriting_moves_nothing() {
    let mut harness = Harness::after("abcd");
    harness.predictor.editor.overwrite = true;
    harness.press(LEFT.repeat(3));
    assert_eq!(harness.press("x"), "$ ax|cd");
    assert_eq!(harness.press("\x7f"), "$ a| cd");
}

#[test]
fn wide_characters_take_two_columns() {
    let mut harness = Harness::after("漢");
    assert_eq!(harness.press(&"字".as_bytes()[..1]), "$ 漢|");
    assert_eq!(harness.press(&"字".as_bytes()[1..]), "$ 漢字|");
    assert_eq!(harness.screen().cursor().column, 6);
    assert_eq!(harness.press(LEFT), "$ 漢|字");
    assert_eq!(harness.press("a"), "$ 漢a|字");
    assert_eq!(harness.press("\x7f\x7f"), "$ |字");
    assert_eq!(harness.press(RIGHT), "$ 字|");
}

#[test]
fn a_prompt_on_the_right_stays() {
    let mut harness = Harness::after("a");
    harness.output("\x1b7\x1b[25G12:00\x1b8");
    harness.press("bc");
    assert_eq!(harness.screen().text(), format!("{:24}12:00", "$ abc"));
}

#[test]
fn typing_an_autosuggestion_leaves_it_in_place() {
    for sgr in ["90", "38;5;240", "38;2;85;85;85", "2", "4;36"] {
        let mut harness = Harness::suggesting(sgr);
        assert_eq!(harness.press("ch"), "$ ech|o hello");
        assert_eq!(harness.output("c"), "$ ech|o hello");
        assert_eq!(harness.press("o h"), "$ echo h|ello");
    }
}

#[test]
fn an_autosuggestion_may_come_after_the_echo() {
    let mut harness = Harness::after("e");
    harness.output("\x1b7\x1b[90mcho hello\x1b8");
    assert_eq!(harness.press("c"), "$ ec|ho hello");
}

#[test]
fn any_other_edit_removes_an_autosuggestion() {
    assert_eq!(Harness::suggesting("90").press("x"), "$ ex|");
    assert_eq!(Harness::suggesting("90").press("ch\x7f"), "$ ec|");
    let mut harness = Harness::suggesting("90");
    assert_eq!(harness.press(format!("ch{LEFT}")), "$ ec|ho hello");
    assert_eq!(harness.press("h"), "$ ech|h");
}

#[test]
fn accepting_an_autosuggestion_is_not_predicted() {
    assert_eq!(Harness::suggesting("90").press(RIGHT), "$ e|cho hello");
}

#[test]
fn an_echo_over_an_autosuggestion_confirms_the_epoch() {
    let mut harness = Harness::suggesting("90");
    harness.exchange("\x07", "");
    assert_eq!(harness.press("ch"), "$ e|cho hello");
    assert_eq!(harness.output("c"), "$ ech|o hello");
}

#[test]
fn grey_text_that_was_already_there_is_pushed_right() {
    let mut harness = Harness::new(Prediction::Adaptive);
    harness.output("\x1b7\x1b[90m# note\x1b8");
    harness.exchange("a", "\x1b[@a");
    assert_eq!(harness.press("#b"), "$ a#b|# note");
}

#[test]
fn nothing_is_predicted_past_the_ends_of_the_line() {
    assert_eq!(Harness::after("a").press("\x7f\x7f\x7fb"), "$ |");
    assert_eq!(Harness::after("a").press(LEFT.repeat(2)), "$ |a");
    assert_eq!(Harness::after("a").press(RIGHT), "$ a|");
    let long = "a".repeat(26);
    assert_eq!(Harness::after(&long).press("bc"), format!("$ {long}b|"));
    assert_eq!(Harness::after(&long).press("漢"), format!("$ {long}|"));
}

#[test]
fn a_password_never_shows() {
    // Some passwords start with the character that is already before or under the cursor.
    for prompt in ["Password: ", "Password:", "s\x08", ""] {
        for password in ["secret", " secret", ":secret", "a\x7fsecret"] {
            let mut harness = Harness::after("su");
            harness.press("\r");
            assert_eq!(harness.press(password), "$ su|");
            harness.output(&format!("\r\n{prompt}"));
            for key in password.chars() {
                harness.press(key.to_string());
                assert_eq!(harness.call(Predictor::predict), None);
                harness.ack(1);
                harness.wait(6000);
                assert_eq!(harness.call(Predictor::predict), None);
            }
        }
    }
}

#[test]
fn erasing_an_asterisk_does_not_reveal_what_follows() {
    let mut harness = Harness::after("su");
    harness.exchange("\r", "\r\n: ");
    harness.exchange("abc", "***");
    harness.exchange("\x7f", "\x08 \x08");
    assert_eq!(harness.press("\x7f"), ": *|");
    assert_eq!(harness.press("secret"), ": *|");
}

#[test]
fn a_prompt_that_appears_without_a_key_ends_the_epoch() {
    for (prompt, line) in [("\r\nPIN: ", "PIN: |"), ("\rPIN", "PIN|")] {
        let mut harness = Harness::after("a");
        harness.output(prompt);
        assert_eq!(harness.press("1"), line);
    }
    let mut harness = Harness::after("a");
    harness.press("b");
    harness.output("\r\nPIN: ");
    assert_eq!(harness.press("1"), "PIN: |");
}

#[test]
fn a_wrong_prediction_is_withdrawn_with_all_later_ones() {
    let mut harness = Harness::after("a");
    harness.press("b");
    assert_eq!(harness.press("c"), "$ abc|");
    assert_eq!(harness.ack(1), "$ a|");
    assert_eq!(harness.press("d"), "$ a|");
}

#[test]
fn keys_typed_after_an_unechoed_one_can_still_confirm_the_epoch() {
    let mut harness = Harness::new(Prediction::Adaptive);
    for key in ["i", "a", "b"] {
        harness.press(key);
    }
    assert_eq!(harness.ack(1), "$ |");
    assert_eq!(harness.output("a"), "$ ab|");
}

#[test]
fn moving_over_the_letter_typed_confirms_nothing() {
    let mut harness = Harness::new(Prediction::Adaptive);
    harness.output("llama\x1b[3G");
    harness.exchange("l", "\x1b[C");
    assert_eq!(harness.press("x"), "$ l|lama");
}

#[test]
fn a_half_drawn_frame_does_not_make_predictions_flicker() {
    let mut harness = Harness::after("a");
    harness.press("b");
    assert_eq!(harness.output("\x1b7\x1b[3Hstatus"), "$ ab|");
    assert_eq!(harness.output("\x1b8"), "$ ab|");
}

#[test]
fn pastes_and_resizes_end_the_epoch() {
    let mut harness = Harness::after("a");
    harness.press("b".repeat(101));
    assert_eq!(harness.press("c"), "$ a|");

    let mut harness = Harness::after("a");
    harness.press("b\r");
    harness.call(Predictor::handle_resize);
    assert_eq!(harness.press("bc"), "$ a|");
    assert_eq!(harness.output("b"), "$ ab|");
}

#[test]
fn text_takes_its_neighbours_style_and_is_underlined_until_echoed() {
    let mut harness = Harness::new(Prediction::Adaptive);
    harness.exchange("a", "\x1b[1ma");
    harness.press("bc");
    let style = harness
        .screen()
        .cell(Position { row: 0, column: 4 })
        .style();
    assert_eq!(style.attributes, Attributes::BOLD);
    harness.output("b");
    assert_eq!([3, 4].map(|at| harness.is_underlined(at)), [false, true]);
}

#[test]
fn the_mode_and_the_round_trip_decide_what_shows() {
    use Prediction::*;
    for (mode, srtt, line, underlined) in [
        (Adaptive, 60, "$ a|", false),
        (Adaptive, 62, "$ ab|", false),
        (Adaptive, 160, "$ ab|", false),
        (Adaptive, 162, "$ ab|", true),
        (Always, 1, "$ ab|", false),
        (Never, 300, "$ a|", false),
    ] {
        let mut harness = Harness::new(mode);
        harness.srtt = Duration::from_millis(srtt);
        harness.exchange("a", "a");
        assert_eq!(harness.press("b"), line, "{mode:?} at {srtt} ms");
        assert_eq!(
            harness.is_underlined(3),
            underlined,
            "{mode:?} at {srtt} ms"
        );
    }
}

#[test]
fn a_stall_turns_prediction_on_until_echoes_are_prompt_again() {
    let mut harness = Harness::new(Prediction::Adaptive);
    harness.srtt = Duration::from_millis(10);
    harness.exchange("a", "a");
    assert_eq!(harness.press("b"), "$ a|");
    for (wait, underlined) in [(250, false), (4750, true)] {
        let deadline = harness.now + Duration::from_millis(wait);
        assert_eq!(harness.predictor.next_deadline(harness.now), Some(deadline));
        assert_eq!(harness.wait(wait), "$ ab|");
        assert_eq!(harness.is_underlined(3), underlined);
    }
    harness.output("b");
    for _ in 0..20 {
        assert!(harness.press("c").ends_with("c|"));
        harness.output("c");
        harness.wait(150);
    }
    assert!(harness.press("d").ends_with("c|"));
}

#[test]
fn experimental_needs_no_confirmation_and_drops_only_the_wrong_prediction() {
    let mut harness = Harness::new(Prediction::Experimental);
    harness.press("a");
    assert_eq!(harness.press("\tb"), "$ ab|");
    assert_eq!(harness.ack(1), "$ b|");
    assert_eq!(harness.press("\r\r\rc"), "c|");
    assert_eq!(harness.screen().text(), "\n\nc");
}

#[test]
fn the_queue_is_bounded() {
    let mut harness = Harness::after("a");
    for _ in 0..10 {
        harness.press("b\x7f".repeat(50));
    }
    assert_eq!(harness.predictor.pending.len(), MAX_PENDING_KEYS + 1);
}

#[test]
fn no_prediction_remains_once_all_keys_are_acknowledged() {
    const KEYS: &[&str] = &["a", " ", "漢", "\r", "\x7f", "\x1bOC", "\x1bOD"];
    const OUTPUT: &[&str] = &["a", " ", "漢", "\r", "\n", "\x08", "\u{301}"];
    let some_of = |rng: &mut fastrand::Rng, pieces: &[&str]| -> String {
        (0..rng.u8(..5))
            .map(|_| pieces[rng.usize(..pieces.len())])
            .collect()
    };
    for seed in 0..500 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let modes = [Prediction::Experimental, Prediction::Always];
        let mut harness = Harness::new(rng.choice(modes).unwrap());
        harness.server.resize(Size::new(rng.u16(1..12), 2));
        for _ in 0..rng.u8(..30) {
            harness.press(some_of(rng, KEYS));
            harness.output(&some_of(rng, OUTPUT));
            harness.ack(rng.u64(..3));
        }
        harness.ack(harness.sent.0);
        assert_eq!(harness.call(Predictor::predict), None, "seed {seed}");
    }
}
