//! Diffs in both dialects.

use fastrand::Rng;
use mpmosh::internals::terminal::Dialect::{Native, Stock};
use mpmosh::internals::terminal::{Dialect, Emulator, Screen, Size, Underline};

use crate::output::{self, STABLE_WIDTH, UNCERTAIN_WIDTH, pick};
use crate::{at, cells, diff, emulate, screen_after, seeds};

/// Sends diffs of random output from a server to a client. Each diff starts from one of the last
/// few states, as after packet loss. `check` gets the server's screen and the client's.
fn exchange_random_diffs(
    dialect: Dialect,
    layout: Dialect,
    clusters: &[&str],
    check: impl Fn(&Screen, &Screen, &str),
) {
    for seed in seeds() {
        let mut rng = Rng::with_seed(seed);
        let mut emulator = Emulator::new(output::size(&mut rng));
        emulator.set_dialect(layout);
        let mut states = vec![(emulator.screen().clone(), emulator.screen().clone())];
        for _ in 0..30 {
            emulator.write(output::burst(&mut rng, clusters).as_bytes());
            if rng.u8(..12) == 0 {
                emulator.resize(output::size(&mut rng));
            }
            let sent = emulator.screen().clone();
            let (base, copy) = &states[rng.usize(states.len().saturating_sub(3)..states.len())];
            let mut bytes = Vec::new();
            match rng.u8(..20) {
                0 => sent.repaint(dialect, &mut bytes),
                _ => sent.diff(base, dialect, &mut bytes),
            }
            let mut received = copy.clone();
            received.resize(sent.size());
            received.apply(&bytes, dialect);
            let text = String::from_utf8(bytes).expect("diffs are UTF-8");
            if dialect == Stock {
                assert_stock_understands(&text);
            }
            check(&sent, &received, &format!("seed {seed}, diff {text:?}"));
            states.push((sent, received));
        }
    }
}

#[test]
fn native_diffs_give_exactly_the_new_screen() {
    exchange_random_diffs(
        Native,
        Native,
        &[STABLE_WIDTH, UNCERTAIN_WIDTH].concat(),
        |sent, received, context| {
            assert!(
                sent == received,
                "{context} leaves {:?}",
                diff(received, sent, Native)
            );
            assert_eq!(diff(received, sent, Native), "", "{context}");
        },
    );
}

#[test]
fn stock_diffs_give_all_that_stock_can_show() {
    exchange_random_diffs(Stock, Stock, STABLE_WIDTH, |sent, received, context| {
        assert_same_text(sent, received, context);
        for row in 0..sent.size().rows() {
            // A character of uncertain width is printed with autowrap off, so skip rows that have
            // one.
            if sent
                .row_text(row)
                .chars()
                .all(|c| c.is_ascii() || "é─漢字".contains(c))
            {
                assert_eq!(sent.is_wrapped(row), received.is_wrapped(row), "{context}");
            }
        }
    });
}

#[test]
fn stock_diffs_keep_emoji_laid_out_for_stock() {
    exchange_random_diffs(Stock, Stock, UNCERTAIN_WIDTH, assert_same_text);
}

#[test]
fn stock_diffs_keep_the_text_around_clusters_in_place() {
    exchange_random_diffs(Stock, Native, UNCERTAIN_WIDTH, |sent, received, context| {
        for (position, cell) in cells(sent).filter(|(_, cell)| cell.width() > 0) {
            let got = received.cell(position).text();
            assert!(
                cell.text().starts_with(got) && !got.is_empty(),
                "{position:?}, {context}"
            );
        }
    });
}

fn assert_same_text(sent: &Screen, received: &Screen, context: &str) {
    for (position, cell) in cells(sent) {
        let [ours, theirs] = [cell, received.cell(position)].map(|cell| {
            let style = cell.style();
            let underlined = style.underline != Underline::None;
            (
                cell.text(),
                cell.width(),
                style.foreground,
                style.background,
                underlined,
            )
        });
        assert_eq!(ours, theirs, "at {position:?}, {context}");
    }
    let [ours, theirs] = [sent, received].map(|s| (s.cursor(), s.cursor_visible(), s.title()));
    assert_eq!(ours, theirs, "{context}");
}

/// Asserts that `diff` uses only sequences that stock Mosh knows. In particular it must hold no
/// query, which would abort a stock client.
fn assert_stock_understands(diff: &str) {
    assert!(!diff.contains(['\x0e', '\x0f']), "{diff:?}");
    for sequence in diff.split('\x1b').skip(1) {
        let known = match sequence.split_at(1) {
            ("[", rest) => {
                let end = rest.find(char::is_alphabetic).expect("a final byte");
                let modes = "?5 ?7 ?9 ?25 ?1000 ?1002 ?1003 ?1004 ?1005 ?1006 ?2004";
                match &rest[end..=end] {
                    "h" | "l" => modes.split(' ').any(|mode| mode == &rest[..end]),
                    action => "GHJKXmr".contains(action) && !rest[..end].contains([':', ' ']),
                }
            }
            ("]", rest) => ["1;", "2;", "52;c;"]
                .iter()
                .any(|start| rest.starts_with(start)),
            (action, _) => "Mc".contains(action),
        };
        assert!(known, "{sequence:?} in {diff:?}");
    }
}

#[test]
fn an_echoed_key_is_one_byte() {
    for dialect in [Native, Stock] {
        for key in ["x", " "] {
            let typed = screen_after(&format!("$ {key}"));
            assert_eq!(diff(&screen_after("$ "), &typed, dialect), key);
        }
    }
}

#[test]
fn scrolling_sends_only_the_new_line() {
    let lines = "first one\r\nsecond\r\nthird one\r\nfourth";
    let scrolled = screen_after(&format!("{lines}\r\nfifth"));
    assert_eq!(diff(&screen_after(lines), &scrolled, Stock), "\r\nfifth");
}

/// The native dialect is a wire format: this is the example in its specification.
#[test]
fn the_native_encoding_matches_its_specification() {
    let new =
        screen_after("\x1b[1;4:3m漢\x1b[m☺\u{fe0f}e\u{301}\x07\x1b[?1049h\x1b[?1049l\x1b[6 q");
    assert_eq!(
        diff(&screen_after(""), &new, Native),
        "\x1b[0;1;4:3m\x0e漢\x1b[0m\x0e☺\x0f\u{fe0f}e\x0f\u{301}\x1b[6 q\x1b]6000;1\x07"
    );
}

#[test]
fn a_native_receiver_takes_widths_from_the_diff() {
    let mut screen = screen_after("");
    screen.apply("漢\x0ea\x0fb\u{301}".as_bytes(), Native);
    let row: Vec<_> = cells(&screen)
        .take(4)
        .map(|(_, cell)| (cell.text(), cell.width()))
        .collect();
    assert_eq!(row, [("漢", 1), ("ab", 2), ("", 0), ("\u{301}", 1)]);
}

#[test]
fn applications_cannot_use_native_sequences() {
    assert_eq!(
        screen_after("\x1b]6000;9\x07\x1b]6001;9\x07\x0ea\x0fb"),
        screen_after("ab")
    );
}

#[test]
fn stock_gets_plain_styles_and_no_truncated_clipboard() {
    let new = screen_after(&format!(
        "\x1b[2;4:3;58:5:1mx\x1b]52;;{}\x07",
        "A".repeat(16380)
    ));
    assert_eq!(diff(&screen_after(""), &new, Stock), "\x1b[0;4mx\x1b[0m");
}

#[test]
fn random_bytes_never_panic_or_split_a_wide_cell() {
    let pieces = "\x1b \x1b[ \x1b[? \x1b] \x1bP ; : 0 1 2 65535 99999 $p 漢 \u{301} \x0e \x0f \x07";
    let pieces: Vec<&str> = pieces.split(' ').collect();
    for seed in seeds() {
        let mut rng = Rng::with_seed(seed);
        let mut emulator = Emulator::new(output::size(&mut rng));
        let mut copy = emulator.screen().clone();
        for _ in 0..20 {
            let mut noise = output::burst(&mut rng, UNCERTAIN_WIDTH).into_bytes();
            for _ in 0..100 {
                match rng.u8(..4) {
                    0 => noise.push(rng.u8(..)),
                    1 => noise.push(rng.u8(b'@'..=b'~')),
                    _ => noise.extend(pick(&mut rng, &pieces).bytes()),
                }
            }
            emulator.write(&noise);
            emulator.resize(output::size(&mut rng));
            copy.apply(&noise, pick(&mut rng, &[Native, Stock]));
            for screen in [emulator.screen(), &copy] {
                assert_well_formed(screen, seed);
            }
        }
    }
}

/// Asserts that wide cells are whole, that no cell holds a control character, and that `screen`
/// survives a native diff.
fn assert_well_formed(screen: &Screen, seed: u64) {
    for (position, cell) in cells(screen) {
        let next = screen.cell(at(position.row, position.column + 1));
        assert_eq!(cell.width() == 2, next.width() == 0, "seed {seed}");
        assert!(!cell.text().contains(char::is_control), "seed {seed}");
    }
    let mut copy = Screen::new(screen.size());
    copy.apply(diff(&copy, screen, Native).as_bytes(), Native);
    assert!(
        copy == *screen,
        "seed {seed}: {:?}",
        diff(&copy, screen, Native)
    );
}

#[test]
fn the_largest_screen_works() {
    let mut emulator = emulate("");
    emulator.resize(Size::MAX);
    emulator.write("\x1b[65535;65535H\x1b[65535Ix漢\x1b[65535b".as_bytes());
    assert_well_formed(emulator.screen(), 0);
    assert_eq!(emulator.screen().text().matches('漢').count(), 2001);
}
