//! Terminal snapshots: an emulator that is packed and unpacked goes on as one that never was.

use fastrand::Rng;
use mpmosh::internals::snapshot::{MAX_LEN, pack, unpack};
use mpmosh::internals::terminal::{Colors, Dialect, Emulator, Rgb, SavedEmulator, Size};

use crate::output::{self, STABLE_WIDTH, UNCERTAIN_WIDTH, pick};
use crate::{emulate, seeds};

/// What [`output::burst`] lacks: queries, rare state, and pieces of malformed sequences.
const RARE_OUTPUT: &[&[u8]] = &[
    b"\x1b[6n",
    b"\x1b[?2026$p\x1b[?2027$p",
    b"\x1b]4;1;?\x1b\\",
    b"\x1b]10;?;?;?\x07",
    b"\x1b*0\x1b+A\x1bN",
    b"\x1bO#",
    b"\x1bn",
    b"\x1bP$qm\x1b\\\x1bP$q\"q\x1b\\\x1bP$q*x\x1b\\",
    b"\x1bP+q436f;5375\x1b\\",
    b"\x1b[5i",
    b"\x1b[4i",
    b"\x1b[20h",
    b"\x1b[?47h",
    b"\x1b[?47l",
    b"\x1b[?69h\x1b[2;5s",
    b"\x1b[99G\xe6\xbc\xa2",
    b"\x1b\n]2;title\x07",
    b"\x1bPq\xe2\x9c\x9c",
    b"\x1b[1?m\xe6",
    b"\x1b[",
    b"\x1b",
    b"\x18",
    b"\x7f\xff",
    &[b'0'; 300],
];

/// One of the things that a host does to its emulator.
#[derive(Debug)]
enum Event {
    Output(Vec<u8>),
    Resize(Size),
    Keys(&'static [u8]),
    LocalColors(Colors),
    Dialect(Dialect),
    TakeReplies,
}

impl Event {
    /// Returns what the host would write to the pty.
    fn apply(&self, emulator: &mut Emulator) -> Vec<u8> {
        let mut input = Vec::new();
        match self {
            Event::Output(bytes) => emulator.write(bytes),
            Event::Resize(size) => emulator.resize(*size),
            Event::Keys(keys) => emulator.translate_keys(keys, &mut input),
            Event::LocalColors(colors) => emulator.set_local_colors(*colors),
            Event::Dialect(dialect) => emulator.set_dialect(*dialect),
            Event::TakeReplies => input = emulator.take_replies(),
        }
        input
    }
}

/// One event, or some output that is cut into two at a random byte.
fn random_events(rng: &mut Rng) -> Vec<Event> {
    let color = |rng: &mut Rng| rng.bool().then(|| Rgb::new(rng.u8(..), 0, 1));
    let mut bytes = match rng.u8(..20) {
        0 | 1 => return vec![Event::Resize(output::size(rng))],
        2 => return vec![Event::Keys(pick(rng, &[b"\x1b", b"O", b"A", b"\x1bO"]))],
        3 => {
            let (foreground, background) = (color(rng), color(rng));
            return vec![Event::LocalColors(Colors {
                foreground,
                background,
            })];
        }
        4 => {
            return vec![Event::Dialect(pick(
                rng,
                &[Dialect::Native, Dialect::Stock],
            ))];
        }
        5 | 6 => return vec![Event::TakeReplies],
        7..12 => pick(rng, RARE_OUTPUT).to_vec(),
        12..16 => output::burst(rng, STABLE_WIDTH).into_bytes(),
        _ => output::burst(rng, UNCERTAIN_WIDTH).into_bytes(),
    };
    let rest = bytes.split_off(rng.usize(..=bytes.len()));
    vec![Event::Output(bytes), Event::Output(rest)]
}

fn visible_state(emulator: &Emulator) -> impl PartialEq + std::fmt::Debug {
    let backlog = emulator.backlog().unwrap();
    let history = Vec::from_iter(backlog.since(0));
    (
        (emulator.screen(), emulator.inactive_primary()),
        (history, backlog.start() - backlog.erased()),
        emulator.in_synchronized_update(),
    )
}

fn assert_snapshots_change_nothing(size: Size, events: impl Iterator<Item = Event>, name: &str) {
    let [mut steady, mut restored] = [(); 2].map(|()| Emulator::new(size));
    steady.keep_history(Some(20));
    restored.keep_history(Some(20));
    for event in events.chain([Event::TakeReplies]) {
        restored = unpack(&pack(&restored, None)).expect(name).emulator;
        let input = event.apply(&mut restored);
        assert_eq!(input, event.apply(&mut steady), "{name}: {event:?}");
        let (actual, expected) = (visible_state(&restored), visible_state(&steady));
        assert_eq!(actual, expected, "{name}: {event:?}");
    }
    assert_eq!(pack(&restored, None), pack(&steady, None), "{name}");
}

#[test]
fn a_snapshot_between_any_two_random_events_changes_nothing() {
    for seed in seeds() {
        let rng = &mut Rng::with_seed(seed);
        let size = output::size(rng);
        let events = (0..120).flat_map(|_| random_events(rng));
        assert_snapshots_change_nothing(size, events, &format!("seed {seed}"));
    }
}

#[test]
fn a_snapshot_after_each_byte_changes_nothing() {
    let zeros = "0".repeat(300);
    for output in [
        "\x1b[3g\x1b[4G\x1bH\r\tx",
        "\x1b)0\x0eq\x0f\x1b*A\x1bN##",
        "\x1b[2;3H\x1b[1m\x1b(0\x1b7\x1b[m\x1b(B\x1b[H\x1b8q",
        "\x1b[31mab\x1b[?1049h\x1b[2;2H\x1b[32m\x1b7\x1b[H\x1b8x\x1b[?1049ly",
        "\x1b[?47halternate\x1b[?47lprimary\x1b[?47h",
        "\x1b]0;a\x07\x1b[22t\x1b]0;b\x07\x1b[23t",
        "漢\x1b[2b👩\u{200d}💻",
        "\x1b[?2026h\x1b[5ihidden\x1b[4ishown",
        "a\x1b[1\"q漢 \x1b7\x1b[0\"qb\x1b8\x1b[Cc\x1b[?2K\x1b[${\x1b[2K",
        "a\x1bVb\x1bW\x1b[?47hc\x1bVd\x1b[?47l\x1b[2J\x1b[?47h\x1b[2J",
        "\x1b[1\"qa\x1b[?1049h\x1b[?1049l\x1b[?2J",
        "\x1b[2*x\x1b[1;2;2;3;7$r\x1bP$q*x\x1b\\",
        "\x1b[4H\x1bla\nb\n",
        "123456789漢\n\n\n\n",
        "\x1b\r]2;title\x07\x1b[1?mx\x1bPq✜\x1b\\y",
        &format!("\x1b[{zeros}1mx\x1b[{zeros}?my"),
    ] {
        let events = output.bytes().map(|byte| Event::Output(vec![byte]));
        assert_snapshots_change_nothing(Size::new(10, 4), events, output);
    }
}

#[test]
fn a_damaged_snapshot_gives_a_working_terminal_or_none() {
    let mut opened = 0;
    for seed in seeds() {
        let rng = &mut Rng::with_seed(seed);
        let run = |emulator: &mut Emulator, rng: &mut Rng| {
            for event in (0..12).flat_map(|_| random_events(rng)) {
                event.apply(emulator);
            }
        };
        let mut original = Emulator::new(output::size(rng));
        run(&mut original, rng);
        let intact = pack(&original, None);
        for at in 0..intact.len() {
            let mut damaged = intact.clone();
            damaged[at] = pick(rng, &[0, 1, 2, 4, 9, 0x7f, 0xff]);
            if let Some(mut emulator) = unpack(&damaged).map(|it| it.emulator) {
                run(&mut emulator, rng);
                emulator.resize(Size::new(5, 2));
                emulator.write(b"\x1bcok");
                assert_eq!(emulator.screen().text(), "ok", "seed {seed}, byte {at}");
                opened += 1;
            }
        }
    }
    assert!(opened > 0);
}

/// A screen of 80 columns on which every cell has a link of its own, of about 2 kB.
fn full_of_links(rows: u16) -> Emulator {
    let (mut emulator, uri) = (Emulator::new(Size::new(80, rows)), "u".repeat(2000));
    for id in 0..emulator.screen().size().cells() {
        emulator.write(format!("\x1b]8;id={id};{uri}\x07x").as_bytes());
    }
    emulator
}

#[test]
fn a_screen_that_is_too_large_for_one_diff_is_kept_whole() {
    let old = full_of_links(24);
    let new = unpack(&pack(&old, None)).unwrap().emulator;
    assert!(new.screen() == old.screen());
    assert!(new.memory_size() > old.screen().memory_size());
}

#[test]
fn a_screen_that_is_too_large_for_a_snapshot_keeps_its_text() {
    let old = full_of_links(60);
    let snapshot = pack(&old, None);
    assert!(snapshot.len() <= MAX_LEN);
    assert_eq!(
        unpack(&snapshot).unwrap().emulator.screen().text(),
        old.screen().text()
    );
}

#[test]
fn the_largest_screen_is_within_the_work_limit() {
    let mut old = Emulator::new(Size::MAX);
    let row = "\x1b[44m\x1b[K\x1b[42m漢\x1b[20C".repeat(10) + "\r\n";
    old.write(row.repeat(499).as_bytes());
    assert!(unpack(&pack(&old, None)).unwrap().emulator.screen() == old.screen());
}

#[test]
fn a_snapshot_that_asks_for_endless_work_is_refused() {
    let parts: [fn(&mut SavedEmulator) -> &mut Vec<u8>; 4] = [
        |saved| &mut saved.screen,
        |saved| saved.primary.insert(Vec::new()),
        |saved| &mut saved.settings,
        |saved| &mut saved.unfinished,
    ];
    for (prelude, costly) in [
        ("", "\x1b#8"),
        ("", "\x1bc"),
        ("\x1b[44m", "\x1b[2J"),
        ("\x1b[44m", "\x1b[K"),
        ("", "\x1b[99Gx\r\x1b[K"),
        ("", "\n"),
        ("", "\x1bM"),
        ("", "\x1b[P"),
        ("\x1b[4h", "é"),
        ("x", "\x1b[999b"),
        ("\x1b[3g", "\t\r"),
    ] {
        for part in parts {
            let mut saved = emulate("").save(None);
            saved.state = None;
            *part(&mut saved) = format!("{prelude}{}", costly.repeat(1000)).into();
            assert!(Emulator::restore(&saved, None).is_none(), "{costly:?}");
        }
    }
}
