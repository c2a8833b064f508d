//! The predictor against a scripted server. Lines are written with `|` at the cursor.

use super::*;
use crate::terminal::{Attributes, Emulator, Size, Underline};

const LEFT: &str = "\x1bOD";
const RIGHT: &str = "\x1bOC";

struct Rig {
    predictor: Predictor,
    server: Emulator,
    now: Time,
    srtt: Duration,
    sent: StateNumber,
    echo_ack: StateNumber,
}

impl Rig {
    /// At a fresh prompt, on a link of 300 ms.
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

    /// With `text` typed and echoed.
    fn after(text: &str) -> Self {
        let mut rig = Self::new(Prediction::Adaptive);
        rig.exchange(text, text);
        rig
    }

    fn call<T>(&mut self, method: impl FnOnce(&mut Predictor, Time, Remote) -> T) -> T {
        let remote = Remote {
            screen: self.server.screen(),
            echo_ack: self.echo_ack,
            next_number: self.sent.next(),
            srtt: Some(self.srtt),
        };
        method(&mut self.predictor, self.now, remote)
    }

    /// Types, and returns the line as it then shows.
    fn press(&mut self, keys: impl AsRef<[u8]>) -> String {
        self.call(|predictor, now, remote| predictor.handle_keys(now, keys.as_ref(), remote));
        self.sent = self.sent.next();
        self.line()
    }

    fn output(&mut self, output: &str) -> String {
        self.server.write(output.as_bytes());
        self.line()
    }

    /// Says that the oldest `count` reads have had their time.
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
    let mut rig = Rig::new(Prediction::Adaptive);
    assert_eq!(rig.press("e"), "$ |");
    assert_eq!(rig.press("c"), "$ |");
    assert_eq!(rig.output("e"), "$ ec|");
    assert_eq!(rig.press("ho"), "$ echo|");
    assert_eq!(rig.output("cho"), "$ echo|");
    assert_eq!(rig.call(Predictor::predict), None);
    assert_eq!(rig.predictor.next_deadline(rig.now), None);
}

#[test]
fn an_echo_ahead_of_its_acknowledgement_is_not_doubled() {
    let mut rig = Rig::after("a");
    rig.press("l");
    rig.press("l");
    assert_eq!(rig.output("l"), "$ all|");
    assert_eq!(rig.ack(1), "$ all|");
    assert_eq!(rig.output("l"), "$ all|");
}

#[test]
fn edits_move_the_rest_of_the_line() {
    let mut rig = Rig::after("ac d");
    assert_eq!(rig.press(LEFT.repeat(3)), "$ a|c d");
    assert_eq!(rig.press("b"), "$ ab|c d");
    assert_eq!(rig.press(RIGHT), "$ abc| d");
    assert_eq!(rig.press("\x7f"), "$ ab| d");
    assert_eq!(rig.output("\x08\x08\x08\x1b[@b"), "$ ab| d");
}

#[test]
fn overwriting_moves_nothing() {
    let mut rig = Rig::after("abcd");
    rig.predictor.editor.overwrite = true;
    rig.press(LEFT.repeat(3));
    assert_eq!(rig.press("x"), "$ ax|cd");
    assert_eq!(rig.press("\x7f"), "$ a| cd");
}

#[test]
fn wide_characters_take_two_columns() {
    let mut rig = Rig::after("漢");
    assert_eq!(rig.press(&"字".as_bytes()[..1]), "$ 漢|");
    assert_eq!(rig.press(&"字".as_bytes()[1..]), "$ 漢字|");
    assert_eq!(rig.screen().cursor().column, 6);
    assert_eq!(rig.press(LEFT), "$ 漢|字");
    assert_eq!(rig.press("a"), "$ 漢a|字");
    assert_eq!(rig.press("\x7f\x7f"), "$ |字");
    assert_eq!(rig.press(RIGHT), "$ 字|");
}

#[test]
fn a_prompt_on_the_right_stays() {
    let mut rig = Rig::after("a");
    rig.output("\x1b7\x1b[25G12:00\x1b8");
    rig.press("bc");
    assert_eq!(rig.screen().text(), format!("{:24}12:00", "$ abc"));
}

#[test]
fn nothing_is_guessed_past_the_ends_of_the_line() {
    assert_eq!(Rig::after("a").press("\x7f\x7f\x7fb"), "$ |");
    assert_eq!(Rig::after("a").press(LEFT.repeat(2)), "$ |a");
    assert_eq!(Rig::after("a").press(RIGHT), "$ a|");
    let long = "a".repeat(26);
    assert_eq!(Rig::after(&long).press("bc"), format!("$ {long}b|"));
    assert_eq!(Rig::after(&long).press("漢"), format!("$ {long}|"));
}

#[test]
fn a_password_never_shows() {
    // Some start with what is already before or under the cursor.
    for prompt in ["Password: ", "Password:", "s\x08", ""] {
        for password in ["secret", " secret", ":secret", "a\x7fsecret"] {
            let mut rig = Rig::after("su");
            rig.press("\r");
            assert_eq!(rig.press(password), "$ su|");
            rig.output(&format!("\r\n{prompt}"));
            for key in password.chars() {
                rig.press(key.to_string());
                assert_eq!(rig.call(Predictor::predict), None);
                rig.ack(1);
                rig.wait(6000);
                assert_eq!(rig.call(Predictor::predict), None);
            }
        }
    }
}

#[test]
fn erasing_an_asterisk_does_not_reveal_what_follows() {
    let mut rig = Rig::after("su");
    rig.exchange("\r", "\r\n: ");
    rig.exchange("abc", "***");
    rig.exchange("\x7f", "\x08 \x08");
    assert_eq!(rig.press("\x7f"), ": *|");
    assert_eq!(rig.press("secret"), ": *|");
}

#[test]
fn a_prompt_that_comes_unasked_ends_the_epoch() {
    for (prompt, line) in [("\r\nPIN: ", "PIN: |"), ("\rPIN", "PIN|")] {
        let mut rig = Rig::after("a");
        rig.output(prompt);
        assert_eq!(rig.press("1"), line);
    }
    let mut rig = Rig::after("a");
    rig.press("b");
    rig.output("\r\nPIN: ");
    assert_eq!(rig.press("1"), "PIN: |");
}

#[test]
fn a_wrong_guess_is_withdrawn_with_all_after_it() {
    let mut rig = Rig::after("a");
    rig.press("b");
    assert_eq!(rig.press("c"), "$ abc|");
    assert_eq!(rig.ack(1), "$ a|");
    assert_eq!(rig.press("d"), "$ a|");
}

#[test]
fn keys_typed_behind_a_silent_one_can_still_prove_the_epoch() {
    let mut rig = Rig::new(Prediction::Adaptive);
    for key in ["i", "a", "b"] {
        rig.press(key);
    }
    assert_eq!(rig.ack(1), "$ |");
    assert_eq!(rig.output("a"), "$ ab|");
}

#[test]
fn moving_over_the_letter_typed_proves_nothing() {
    let mut rig = Rig::new(Prediction::Adaptive);
    rig.output("llama\x1b[3G");
    rig.exchange("l", "\x1b[C");
    assert_eq!(rig.press("x"), "$ l|lama");
}

#[test]
fn a_half_drawn_frame_does_not_make_predictions_flicker() {
    let mut rig = Rig::after("a");
    rig.press("b");
    assert_eq!(rig.output("\x1b7\x1b[3Hstatus"), "$ ab|");
    assert_eq!(rig.output("\x1b8"), "$ ab|");
}

#[test]
fn pastes_and_resizes_end_the_epoch() {
    let mut rig = Rig::after("a");
    rig.press("b".repeat(101));
    assert_eq!(rig.press("c"), "$ a|");

    let mut rig = Rig::after("a");
    rig.press("b\r");
    rig.call(Predictor::handle_resize);
    assert_eq!(rig.press("bc"), "$ a|");
    assert_eq!(rig.output("b"), "$ ab|");
}

#[test]
fn text_takes_its_neighbours_style_and_is_underlined_until_echoed() {
    let mut rig = Rig::new(Prediction::Adaptive);
    rig.exchange("a", "\x1b[1ma");
    rig.press("bc");
    let style = rig.screen().cell(Position { row: 0, column: 4 }).style();
    assert_eq!(style.attributes, Attributes::BOLD);
    rig.output("b");
    assert_eq!([3, 4].map(|at| rig.is_underlined(at)), [false, true]);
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
        let mut rig = Rig::new(mode);
        rig.srtt = Duration::from_millis(srtt);
        rig.exchange("a", "a");
        assert_eq!(rig.press("b"), line, "{mode:?} at {srtt} ms");
        assert_eq!(rig.is_underlined(3), underlined, "{mode:?} at {srtt} ms");
    }
}

#[test]
fn a_stall_turns_prediction_on_until_echoes_are_prompt_again() {
    let mut rig = Rig::new(Prediction::Adaptive);
    rig.srtt = Duration::from_millis(10);
    rig.exchange("a", "a");
    assert_eq!(rig.press("b"), "$ a|");
    for (wait, underlined) in [(250, false), (4750, true)] {
        let deadline = rig.now + Duration::from_millis(wait);
        assert_eq!(rig.predictor.next_deadline(rig.now), Some(deadline));
        assert_eq!(rig.wait(wait), "$ ab|");
        assert_eq!(rig.is_underlined(3), underlined);
    }
    rig.output("b");
    for _ in 0..20 {
        assert!(rig.press("c").ends_with("c|"));
        rig.output("c");
        rig.wait(150);
    }
    assert!(rig.press("d").ends_with("c|"));
}

#[test]
fn experimental_needs_no_proof_and_drops_only_the_wrong_guess() {
    let mut rig = Rig::new(Prediction::Experimental);
    rig.press("a");
    assert_eq!(rig.press("\tb"), "$ ab|");
    assert_eq!(rig.ack(1), "$ b|");
    assert_eq!(rig.press("\r\r\rc"), "c|");
    assert_eq!(rig.screen().text(), "\n\nc");
}

#[test]
fn the_queue_is_bounded() {
    let mut rig = Rig::after("a");
    for _ in 0..10 {
        rig.press("b\x7f".repeat(50));
    }
    assert_eq!(rig.predictor.pending.len(), MAX_PENDING + 1);
}

#[test]
fn whatever_happens_the_servers_screen_has_the_last_word() {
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
        let mut rig = Rig::new(rng.choice(modes).unwrap());
        rig.server.resize(Size::new(rng.u16(1..12), 2));
        for _ in 0..rng.u8(..30) {
            rig.press(some_of(rng, KEYS));
            rig.output(&some_of(rng, OUTPUT));
            rig.ack(rng.u64(..3));
        }
        rig.ack(rig.sent.0);
        assert_eq!(rig.call(Predictor::predict), None, "seed {seed}");
    }
}
