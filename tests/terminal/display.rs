//! `Display`: the sequences that it writes, and their effect on the user's terminal.

use alacritty_terminal::index::{Column, Line};
use alacritty_terminal::term::TermMode;
use alacritty_terminal::term::cell::Flags;
use alacritty_terminal::vte::ansi::CursorShape;
use fastrand::Rng;
use mpmosh::internals::snapshot::{pack, unpack};
use mpmosh::internals::terminal::{
    AlternateScreen, Cell, Dialect, Display, DisplayOptions, Emulator, Screen, Size,
};

use crate::alacritty::Alacritty;
use crate::output::{self, STABLE_WIDTH, UNCERTAIN_WIDTH, pick};
use crate::{at, cells, diff, emulate, screen_after, seeds};

/// A client's screen and display, with Alacritty for the user's terminal.
struct TestClient {
    screen: Screen,
    display: Display,
    local: Alacritty,
}

impl TestClient {
    fn new(size: Size, alternate_screen: AlternateScreen) -> TestClient {
        let mut client = TestClient {
            screen: Screen::new(size),
            display: Display::new(DisplayOptions {
                alternate_screen,
                title_prefix: Some("[mpmosh] ".into()),
            }),
            local: Alacritty::new(size),
        };
        client.local.write(b"old\r\n");
        client.send(Display::open);
        client
    }

    fn small() -> TestClient {
        TestClient::new(Size::new(10, 4), AlternateScreen::Never)
    }

    /// Transfers `remote` as a diff and draws it. Returns what was written to the terminal.
    fn show(&mut self, remote: &Screen) -> String {
        let diff = diff(&self.screen, remote, Dialect::Native);
        self.screen.apply(diff.as_bytes(), Dialect::Native);
        let screen = self.screen.clone();
        self.send(|display, out| display.draw(&screen, out))
    }

    fn send(&mut self, write: impl FnOnce(&mut Display, &mut Vec<u8>)) -> String {
        let mut out = Vec::new();
        write(&mut self.display, &mut out);
        self.local.write(&out);
        String::from_utf8(out).expect("frames are UTF-8")
    }
}

fn random_sessions(clusters: &[&str], check: impl Fn(&Alacritty, &Screen, &str)) {
    use AlternateScreen::{Never, WholeSession, WithApplication};
    for seed in seeds() {
        let mut rng = Rng::with_seed(seed);
        let size = Size::new(rng.u16(2..30), rng.u16(1..8));
        let mut emulator = Emulator::new(size);
        let mut client = TestClient::new(
            size,
            pick(&mut rng, &[Never, WholeSession, WithApplication]),
        );
        let initial_modes = *Alacritty::new(size).term.mode();
        for _ in 0..30 {
            emulator.write(output::burst(&mut rng, clusters).as_bytes());
            if rng.u8(..15) == 0 {
                client.local.write(b"\x1b[7;41mjunk\r\n");
                client.display.invalidate();
            }
            let frame = client.show(emulator.screen());
            check(
                &client.local,
                emulator.screen(),
                &format!("seed {seed}, frame {frame:?}"),
            );
            let visible = client.local.term.mode().contains(TermMode::SHOW_CURSOR);
            assert_eq!(visible, emulator.screen().cursor_visible(), "seed {seed}");
        }
        client.send(Display::close);
        // Alternate scrolling is on at first in Alacritty, and off in xterm.
        let modes = *client.local.term.mode() | TermMode::ALTERNATE_SCROLL;
        assert_eq!(modes, initial_modes, "seed {seed}");
    }
}

#[test]
fn the_local_terminal_shows_the_screen() {
    random_sessions(STABLE_WIDTH, |local, screen, context| {
        local.assert_shows(screen, |_| true, context)
    });
}

/// Alacritty measures each code point alone, so it disagrees with us on most of these clusters.
#[test]
fn clusters_of_uncertain_width_disturb_no_other_cell() {
    random_sessions(UNCERTAIN_WIDTH, |local, screen, context| {
        local.assert_shows(screen, |cell: &Cell| cell.text().is_ascii(), context);
        for (position, cell) in cells(screen).filter(|(_, cell)| cell.width() == 0) {
            let left_behind = local
                .text(position)
                .contains(|c: char| c.is_ascii_graphic());
            assert!(!left_behind, "{cell:?} at {position:?}, {context}");
        }
    });
}

#[test]
fn a_symbol_that_the_terminal_thinks_wide_survives_the_space_after_it() {
    let (mut client, mut screen) = (TestClient::small(), screen_after(""));
    screen.apply("😀 x".as_bytes(), Dialect::Native);
    client.show(&screen);
    assert_eq!(
        [0, 2].map(|column| client.local.text(at(0, column))),
        ["😀", "x"]
    );
}

#[test]
fn clusters_are_written_whole() {
    for cluster in ["☺\u{fe0f}", "👨\u{200d}👩\u{200d}👧", "🇫🇷", "👍🏽"] {
        let mut client = TestClient::small();
        client.show(&screen_after("abcdefgh"));
        assert!(
            client
                .show(&screen_after(&format!("{cluster}\x1b[5GX")))
                .contains(cluster)
        );
        let rest: String = (2..10)
            .map(|column| client.local.text(at(0, column)))
            .collect();
        assert_eq!(rest, "  X     ");
    }
}

#[test]
fn a_key_is_one_byte_and_a_large_frame_is_synchronized() {
    let (mut client, mut emulator) = (TestClient::small(), emulate("\x1b[1;38;5;100m$ "));
    client.show(emulator.screen());
    assert_eq!(client.show(emulator.screen()), "");
    emulator.write(b"x");
    assert_eq!(client.show(emulator.screen()), "x");
    emulator.write("\x1b[31ma\x1b[32mb".repeat(10).as_bytes());
    let frame = client.show(emulator.screen());
    assert!(
        frame.starts_with("\x1b[?2026h") && frame.ends_with("\x1b[?2026l"),
        "{frame:?}"
    );
}

#[test]
fn wrapped_lines_wrap_locally() {
    let mut client = TestClient::small();
    let wrapped = |client: &TestClient| client.local.cell(at(0, 9)).flags.contains(Flags::WRAPLINE);
    client.show(&screen_after("0123456789abc"));
    assert!(wrapped(&client));
    client.show(&screen_after("0123456789\r\nabc"));
    assert!(!wrapped(&client));
}

#[test]
fn modes_reach_the_terminal_and_both_resets_undo_them() {
    let remote =
        screen_after("\x1b[6 q\x1b=\x1b[?1002;1004;1006;2004h\x1b]4;1;#010203\x07\x1b[1mx");
    let resets: [fn(&mut Display, &mut Vec<u8>); 2] =
        [Display::close, |_, out| out.extend(Display::RESET)];
    for reset in resets {
        let mut client = TestClient::new(remote.size(), AlternateScreen::WholeSession);
        client.show(&remote);
        let modes = TermMode::APP_CURSOR
            | TermMode::APP_KEYPAD
            | TermMode::MOUSE_DRAG
            | TermMode::FOCUS_IN_OUT
            | TermMode::SGR_MOUSE
            | TermMode::BRACKETED_PASTE
            | TermMode::ALT_SCREEN;
        let term = &client.local.term;
        assert!(term.mode().contains(modes) && term.colors()[1].is_some());
        assert_eq!(term.cursor_style().shape, CursorShape::Beam);

        client.send(reset);
        let term = &client.local.term;
        assert!(!term.mode().intersects(modes) && term.colors()[1].is_none());
        assert_eq!(term.cursor_style().shape, CursorShape::Block);
        assert!(term.grid().cursor.template.flags.is_empty());
        assert_eq!(
            (&*client.local.text(at(0, 0)), client.local.cursor()),
            ("o", at(1, 0))
        );
    }
}

#[test]
fn on_the_primary_screen_nothing_is_lost_before_or_after() {
    let mut client = TestClient::small();
    client.show(&screen_after("one\r\ntwo\x1b[H"));
    client.send(Display::close);
    assert_eq!(client.local.term.grid()[Line(-1)][Column(2)].c, 'd');
    assert_eq!(
        (&*client.local.text(at(1, 0)), client.local.cursor()),
        ("t", at(2, 0))
    );
}

#[test]
fn reopening_restores_the_state_but_repeats_no_event() {
    let remote = screen_after("\x1b]2;vi\x07\x1b[?2004h\x1b]52;c;b2s=\x07x");
    let mut client = TestClient::small();
    assert!(client.show(&remote).contains("\x1b]2;[mpmosh] vi\x07"));
    client.send(Display::close);
    client.send(Display::open);
    let frame = client.show(&remote);
    assert!(
        frame.contains("[mpmosh] vi") && !frame.contains("b2s="),
        "{frame:?}"
    );
    assert!(client.local.term.mode().contains(TermMode::BRACKETED_PASTE));
    client.local.assert_shows(&remote, |_| true, &frame);
}

#[test]
fn each_copy_and_bell_arrives_once() {
    let (mut client, mut emulator) = (TestClient::small(), emulate(""));
    client.show(emulator.screen());
    for _ in 0..2 {
        emulator.write(b"\x1b]52;;b2s=\x07\x07");
        assert_eq!(client.show(emulator.screen()), "\x1b]52;c;b2s=\x07\x07");
        assert_eq!(client.show(emulator.screen()), "");
    }
}

const COPY_AND_BELL: &str = "\x1b]52;c;b2s=\x07\x07";

/// A client that has drawn three copies and bells, and the emulator that they came from.
fn client_after_copies_and_bells() -> (TestClient, Emulator) {
    let (mut client, emulator) = (TestClient::small(), emulate(&COPY_AND_BELL.repeat(3)));
    assert!(client.show(emulator.screen()).ends_with(COPY_AND_BELL));
    (client, emulator)
}

/// Shows `remote` as a new host would: with a diff from a blank screen.
fn show_from_new_host(client: &mut TestClient, remote: &Emulator) -> String {
    client.screen = Screen::new(remote.screen().size());
    client.show(remote.screen())
}

#[test]
fn an_orderly_restart_neither_repeats_nor_loses_a_copy_or_bell() {
    for unseen in ["", "\x07", "\x1b]52;c;b2s=\x07", "\x1b]52;c;bmV3\x07\x07"] {
        let (mut client, mut old) = client_after_copies_and_bells();
        old.write(unseen.as_bytes());
        let mut new = unpack(&pack(&old, None)).unwrap().emulator;
        assert_eq!(show_from_new_host(&mut client, &new), unseen);
        assert_eq!(client.show(new.screen()), "");
        new.write(COPY_AND_BELL.as_bytes());
        assert_eq!(client.show(new.screen()), COPY_AND_BELL);
    }
}

#[test]
fn a_crash_neither_rings_nor_copies_and_the_next_bell_and_copy_work() {
    let ((mut client, _), mut new) = (client_after_copies_and_bells(), emulate(""));
    assert_eq!(show_from_new_host(&mut client, &new), "");
    new.write(COPY_AND_BELL.as_bytes());
    assert_eq!(client.show(new.screen()), COPY_AND_BELL);
}

#[test]
fn a_bell_and_copy_in_the_first_screen_after_a_crash_arrive() {
    let (mut client, _) = client_after_copies_and_bells();
    client.display.restart_event_counts();
    let new = emulate(COPY_AND_BELL);
    assert_eq!(show_from_new_host(&mut client, &new), COPY_AND_BELL);
}

#[test]
fn a_clipboard_of_one_and_a_half_mib_arrives() {
    let base64 = "QUJD".repeat(1 << 19);
    let mut emulator = emulate("");
    let copy = format!("\x1b]52;c;{base64}\x07");
    copy.as_bytes()
        .chunks(4096)
        .for_each(|piece| emulator.write(piece));
    assert!(TestClient::small().show(emulator.screen()).ends_with(&copy));
}

#[test]
fn unknown_sequences_never_reach_the_terminal() {
    let mut client = TestClient::small();
    client.show(&screen_after(""));
    let ignored = "\x1b]52;c;?\x07\x1b[21t\x1bP$qm\x1b\\\x1b_Gi=1\x1b\\\u{9b}\x1b]1337;x\x07\x05";
    assert_eq!(client.show(&screen_after(ignored)), "");
    let frame = client.show(&screen_after("\x1b]2;a\u{9c}\u{9b}c\x07"));
    assert_eq!(frame, "\x1b]2;[mpmosh] ac\x07");
}
