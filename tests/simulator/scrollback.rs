//! The local terminal's history, against that of a terminal with no network in between.

use std::ops::RangeInclusive;

use fastrand::Rng;
use mpmosh::internals::client::SessionEnd;

use crate::network::{Link, ms, secs, two_links};
use crate::terminal_pair::TerminalPair;
use crate::world::{percentile, slowest};

const SEEDS: u64 = 3;

/// What the command `seq` prints.
fn seq(numbers: RangeInclusive<u32>) -> String {
    numbers.map(|number| format!("{number}\n")).collect()
}

/// Lines that are empty, short, coloured, just as wide as the window, or wrapped.
fn mixed_lines(rng: &mut Rng, count: usize) -> String {
    let line = |_| {
        let length = [0, 5, 30, 79, 80, 81, 160, 250][rng.usize(..8)];
        let text: String = (0..length).map(|_| rng.alphanumeric()).collect();
        match rng.u8(..3) {
            0 => format!("\x1b[3{}m{text}\x1b[m\n", rng.u8(1..7)),
            _ => format!("{text}\n"),
        }
    };
    (0..count).map(line).collect()
}

fn one_link(round_trip_ms: u64, bits_per_second: u64) -> Vec<Link> {
    let mut links = two_links()[..1].to_vec();
    links[0].both_ways(|half| {
        half.delay = ms(round_trip_ms / 2);
        half.bits_per_second = Some(bits_per_second);
    });
    links
}

#[test]
fn a_session_starts_at_the_cursor_and_the_prompt_follows_it() {
    let mut pair = TerminalPair::new(two_links(), 0);
    pair.print("one\n\ntwo\n\n");
    pair.run(ms(100));
    pair.finish();
    pair.local.write(b"$");
    let expected = ["earlier", "$ mpmosh host", "one", "", "two", "", "$"];
    assert_eq!(pair.local.lines(), expected);
    assert_eq!(pair.local.history_size(), 0);
}

#[test]
fn every_line_comes_once_through_loss_failover_and_outages() {
    for seed in 0..SEEDS {
        let (mut pair, mut rng) = (TerminalPair::new(two_links(), seed), Rng::with_seed(seed));
        for link in 0..2 {
            pair.world.link(link).both_ways(|half| {
                (half.loss, half.duplication, half.jitter) = (0.1 * (seed % 3) as f64, 0.1, ms(30));
            });
        }
        for _ in 0..30 {
            if rng.u8(..4) == 0 {
                pair.world.cut(rng.usize(..2), rng.bool());
            }
            let count = [1, 1, 2, 5, 40][rng.usize(..5)];
            pair.print(&mixed_lines(&mut rng, count));
            pair.run(ms(rng.u64(..300)));
        }
        (0..2).for_each(|link| pair.world.cut(link, false));
        pair.run(secs(15));
        pair.assert_same(&format!("seed {seed}"));
    }
}

#[test]
fn a_line_longer_than_the_screen_stays_whole_as_it_grows() {
    let mut pair = TerminalPair::new(two_links(), 0);
    for number in 0..60 {
        pair.print(&format!("{number:-<70}"));
        pair.run(ms(50));
    }
    pair.assert_same("while it is on the screen");
    pair.print(&format!("\n{}\n{}", "x漢字".repeat(99), seq(1..=30)));
    pair.run(secs(1));
    pair.assert_same("once it has left");
}

#[test]
fn resizing_loses_and_repeats_nothing() {
    // Seed 16 widens the window while the top row continues a wrapped line of the history.
    for seed in (0..SEEDS).chain([16]) {
        let (mut pair, mut rng) = (TerminalPair::new(two_links(), seed), Rng::with_seed(seed));
        for step in 0..8 {
            let count = rng.usize(..15);
            pair.print(&(mixed_lines(&mut rng, count) + "$ "));
            pair.run(ms(400));
            let alternate = rng.u8(..4) == 0;
            if alternate {
                pair.print("\x1b[?1049h");
                pair.run(ms(100));
            }
            for _ in 0..rng.u8(1..4) {
                pair.resize([40, 80, 80, 100][rng.usize(..4)], rng.u16(5..40));
                pair.run(ms(rng.u64(..50)));
            }
            pair.run(ms(100));
            pair.print(if alternate { "\x1b[?1049l\n" } else { "\n" });
            pair.run(ms(400));
            pair.assert_same(&format!("seed {seed}, step {step}"));
        }
    }
}

#[test]
fn output_in_flight_during_a_resize_is_kept() {
    for seed in 0..SEEDS {
        let (mut pair, mut rng) = (TerminalPair::new(two_links(), seed), Rng::with_seed(seed));
        for _ in 0..8 {
            pair.print(&mixed_lines(&mut rng, 8));
            pair.resize(rng.u16(30..120), rng.u16(5..40));
            pair.run(ms(500));
            pair.assert_same(&format!("seed {seed}"));
        }
    }
}

#[test]
fn suspending_repeats_only_the_line_being_typed() {
    let mut pair = TerminalPair::new(two_links(), 0);
    pair.print("one\n$ seq");
    pair.run(ms(100));
    pair.suspend("no line break");
    pair.run(ms(100));
    pair.print(&format!(" 40\n{}", seq(1..=40)));
    pair.run(ms(100));
    let expected = format!(
        "one\n$ seq\n{:80}$ seq 40\n{}",
        "no line break",
        seq(1..=40)
    );
    assert_eq!(pair.local.lines()[2..], Vec::from_iter(expected.lines()));
}

#[test]
fn a_full_screen_program_adds_nothing_to_the_history() {
    let mut pair = TerminalPair::new(two_links(), 0);
    pair.print(&format!("{}\x1b[?1049h", seq(1..=200)));
    for _ in 0..5 {
        pair.print(&"edited text, scrolling by\n".repeat(20));
        pair.run(ms(100));
    }
    pair.print("\x1b[?1049lafter\n");
    pair.run(ms(100));
    pair.assert_same("");
}

#[test]
fn a_wrapped_line_across_the_top_is_in_place_when_a_full_screen_program_starts() {
    let mut pair = TerminalPair::new(two_links(), 0);
    pair.print(&format!("{:-<3000}\n\x1b[?1049hvi", ""));
    pair.run(ms(300));
    for terminal in [&mut pair.local, &mut pair.direct] {
        assert!(terminal.is_alternate());
        terminal.write(b"\x1b[?1049l");
    }
    pair.assert_same("under the program");
}

#[test]
fn history_interrupts_a_full_screen_program_only_once() {
    let mut pair = TerminalPair::new(one_link(40, 64_000), 0);
    pair.print(&format!("{}\x1b[?1049hvi", seq(1..=1500)));
    let batches = (0..200).filter_map(|_| {
        pair.world.run(ms(50));
        Some(pair.world.client.take_history(true).lines.len()).filter(|&count| count > 0)
    });
    assert_eq!(Vec::from_iter(batches), [1500 - 23]);
}

#[test]
fn full_screen_programs_may_come_and_go_at_any_moment() {
    for seed in 0..SEEDS {
        let (mut pair, mut rng) = (TerminalPair::new(two_links(), seed), Rng::with_seed(seed));
        (0..2).for_each(|link| pair.world.link(link).both_ways(|half| half.loss = 0.2));
        for _ in 0..12 {
            let count = [1, 3, 30][rng.usize(..3)];
            for output in [
                &mixed_lines(&mut rng, count),
                "\x1b[?1049hvi\n",
                "\x1b[?1049l",
            ] {
                pair.print(output);
                pair.run(ms([0, 30, 100][rng.usize(..3)]));
            }
        }
        pair.run(secs(3));
        pair.assert_same(&format!("seed {seed}"));
    }
}

#[test]
fn a_session_that_ends_in_a_full_screen_program_leaves_the_rows_before_it() {
    for (count, exits) in [(3, true), (100, true), (3, false), (100, false)] {
        let mut pair = TerminalPair::new(two_links(), 0);
        pair.print(&format!("{}\x1b[?1049hvi", seq(1..=count)));
        if exits {
            pair.world.server.exit(pair.world.now, 0);
        }
        pair.run(ms(300));
        pair.finish();
        pair.direct.write(b"\x1b[?1049l");
        pair.assert_same(&format!("{count} lines"));
    }
}

#[test]
fn a_window_that_shrinks_pushes_neither_the_status_bar_nor_a_prediction_into_the_history() {
    for count in [2, 40] {
        let mut pair = TerminalPair::new(two_links(), 0);
        pair.print(&(mixed_lines(&mut Rng::with_seed(1), count) + "$ "));
        pair.run(ms(400));
        (0..2).for_each(|link| pair.world.cut(link, true));
        pair.world.run(secs(7));
        pair.press("guess");
        for (columns, rows) in [(80, 24), (80, 15), (60, 15), (100, 20), (40, 3)] {
            pair.resize(columns, rows);
            pair.run(ms(50));
            let lines = pair.local.lines();
            let bars = lines.iter().filter(|line| line.contains("no contact"));
            assert_eq!(bars.count(), 1, "{columns}x{rows}: {lines:#?}");
            assert!(!pair.local.is_alternate());
        }
        (0..2).for_each(|link| pair.world.cut(link, false));
        pair.run(secs(4));
        pair.print(&format!("\n{}", seq(1..=30)));
        pair.run(ms(400));
        pair.assert_same(&format!("{count} lines"));
    }
}

#[test]
fn a_window_that_shrinks_while_history_lags_repeats_nothing() {
    let mut pair = TerminalPair::new(one_link(40, 16_000), 0);
    pair.print(&seq(1..=1500));
    for (columns, rows) in [(80, 18), (50, 12), (90, 30), (90, 5)] {
        pair.run(ms(300));
        assert!(pair.local.history_size() < 1400 && !pair.local.is_alternate());
        pair.resize(columns, rows);
    }
    pair.run(secs(20));
    pair.assert_same("");
}

#[test]
fn clear_erases_the_history_and_control_l_adds_to_it() {
    for lines in [3, 100] {
        let mut pair = TerminalPair::new(two_links(), 0);
        for output in [&seq(1..=lines), "$ \x1b[H\x1b[2J$ "] {
            pair.print(output);
            pair.run(ms(300));
        }
        pair.assert_same("after Ctrl-L");
        assert_eq!(pair.local.history_size(), lines as usize + 3);

        pair.print(&format!(
            "{}\x1b[H\x1b[2J\x1b[3J{}",
            seq(1..=50),
            seq(1..=lines)
        ));
        pair.run(ms(300));
        pair.assert_same("after clear");
    }
}

#[test]
fn a_flood_that_outruns_the_backlog_leaves_one_marker() {
    let mut pair = TerminalPair::new(one_link(40, 200_000), 0);
    // Each burst outruns the link anew.
    for numbers in [1..=11_000, 11_001..=22_000] {
        pair.world
            .print(seq(numbers).replace('\n', "\r\n").as_bytes());
        pair.run(ms(150));
    }
    assert_eq!(pair.local.lines().last().unwrap(), "22000");
    pair.run(secs(10));

    let lines = pair.local.lines();
    assert!(
        lines[2].contains("[mpmosh: 11977 lines skipped]"),
        "{}",
        lines[2]
    );
    assert!(lines[3..].iter().eq(seq(11_978..=22_000).lines()));
}

#[test]
fn a_backlog_that_fits_in_a_slice_leaves_one_marker_too() {
    let mut pair = TerminalPair::with_backlog(two_links(), 0, "100".parse().unwrap());
    for burst in 0..40 {
        pair.print(&seq(burst * 150 + 1..=burst * 150 + 150));
        pair.run(ms(10));
    }
    pair.run(secs(1));
    let lines = pair.local.lines();
    assert!(
        lines[2].contains("[mpmosh: 5877 lines skipped]"),
        "{lines:?}"
    );
    assert!(lines[3..].iter().eq(seq(5878..=6000).lines()));
}

#[test]
fn the_status_bar_does_not_shift_a_program_that_repaints_the_primary_screen() {
    let mut pair = TerminalPair::new(two_links(), 0);
    for (frame, key) in ["", "\x1e", "^"].into_iter().enumerate() {
        pair.print(&format!("\x1b[?25l\x1b[Hframe {frame}\x1b[24Hfoot"));
        pair.run(ms(100));
        pair.press(key);
        pair.run(ms(100));
        assert_eq!(pair.local.lines().concat().contains(". quits"), frame == 1);
    }
    assert_eq!(pair.local.lines()[2], "frame 2");
}

#[test]
fn a_command_that_ends_at_once_loses_no_line() {
    for (links, count) in [(two_links(), 50), (one_link(300, 32_000), 700)] {
        let mut pair = TerminalPair::new(links, 0);
        pair.print(&mixed_lines(&mut Rng::with_seed(0), count));
        pair.world.server.exit(pair.world.now, 0);
        pair.world
            .run_until(secs(60), |world| world.client_end.is_some());
        pair.finish();
        assert_eq!(pair.world.client_end, Some(SessionEnd::Ended(Some(0))));
        pair.assert_same("");
    }
}

#[test]
fn quitting_says_how_many_lines_never_came() {
    let mut pair = TerminalPair::new(one_link(40, 64_000), 0);
    pair.print(&seq(1..=3000));
    pair.run(ms(400));
    pair.finish();
    let lines = pair.local.lines();
    let marker = lines.iter().position(|line| line.contains("skipped"));
    let skipped = 3000 - 23 - (marker.unwrap() - 2);
    assert!(lines[marker.unwrap()].contains(&format!(" {skipped} lines")));
}

#[test]
fn a_server_does_not_wait_for_ever_to_send_its_history() {
    let mut pair = TerminalPair::new(two_links(), 0);
    (0..2).for_each(|link| pair.world.cut(link, true));
    pair.print(&seq(1..=3000));
    pair.world.server.exit(pair.world.now, 0);
    pair.world.run(secs(20));
    assert_eq!(pair.world.server.end, None);
    pair.world.now += secs(24 * 3600);
    pair.world
        .run_until(secs(2), |world| world.server.end.is_some());
}

#[test]
fn echoes_go_ahead_of_history() {
    let mut pair = TerminalPair::new(one_link(40, 256_000), 0);
    let idle_echo = slowest(&pair.world.type_keys(10));
    pair.print(&mixed_lines(&mut Rng::with_seed(0), 1500));
    pair.world.run(ms(500));
    let echoes = pair.world.type_keys(20);
    assert!(!pair.world.client.take_history(true).lines.is_empty());
    assert!(percentile(&echoes, 50) <= idle_echo + ms(1), "{echoes:?}");
    assert!(slowest(&echoes[1..]) <= idle_echo + ms(15), "{echoes:?}");
    assert!(echoes[0] <= idle_echo + ms(50), "{echoes:?}");
}

#[test]
fn an_echo_survives_a_link_failure_that_drops_a_slice_of_history() {
    let mut pair = TerminalPair::new(two_links(), 0);
    pair.world.type_keys(10);
    pair.print(&mixed_lines(&mut Rng::with_seed(0), 1500));
    pair.world.run(ms(400));
    pair.world.cut(0, true);
    pair.world.run(ms(15));
    assert_eq!(pair.world.type_keys(1), [ms(60)]);
}
