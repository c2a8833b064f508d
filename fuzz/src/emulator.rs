//! The emulator, its diffs, and the display that draws their result.

use mpmosh::internals::snapshot::{pack, unpack};
use mpmosh::internals::terminal::Dialect::{Native, Stock};
use mpmosh::internals::terminal::{Display, DisplayOptions, Emulator, Position, Screen, Size};

use super::script::Script;

/// Separates the frames of an input. This byte never occurs in UTF-8, so it excludes no output.
const FRAME_SEPARATOR: u8 = 0xff;

/// The most frames of one input that are each followed by a snapshot.
const MAX_SNAPSHOTS: usize = 32;

/// Runs each frame of `input`. Its first byte may change the dialect, the history or the size, and
/// the rest is the application's output.
pub fn emulator(input: &[u8]) {
    // The second emulator takes the output a byte at a time.
    let mut emulators = [(); 2].map(|()| Emulator::new(Size::new(10, 4)));
    let mut old = emulators[0].screen().clone();
    let mut display = Display::new(DisplayOptions::default());
    display.open(&mut Vec::new());

    for frame in input.split(|&byte| byte == FRAME_SEPARATOR) {
        let mut script = Script(frame);
        let change = script.byte();
        for emulator in &mut emulators {
            match u16::from(change) {
                0 => emulator.set_dialect(Stock),
                1 => emulator.set_dialect(Native),
                2 => emulator.keep_history(Some(20)),
                size @ 128.. => emulator.resize(Size::new(size % 16 * 2 + 1, size / 16 - 7)),
                _ => {}
            }
        }
        let ([whole, bytewise], output) = (&mut emulators, script.0);
        whole.write(output);
        output.chunks(1).for_each(|byte| bytewise.write(byte));
        assert_eq!(
            whole.screen(),
            bytewise.screen(),
            "the result depends on how the input is split"
        );
        assert_eq!(whole.take_replies(), bytewise.take_replies());

        let new = whole.screen();
        check_diffs(&old, new);
        display.draw(new, &mut Vec::new());

        // A server may send anything as a diff.
        for dialect in [Native, Stock] {
            let mut mirror = old.clone();
            mirror.apply(output, dialect);
            check_cells(&mirror);
        }
        old = new.clone();
    }
}

/// Restores an emulator from `input` as a terminal snapshot, and checks that further snapshots lose
/// nothing. `input` also serves as output, so that one that is no snapshot still tests that.
pub fn snapshot(input: &[u8]) {
    let mut steady =
        unpack(input).map_or_else(|| Emulator::new(Size::new(10, 4)), |it| it.emulator);
    check_cells(steady.screen());
    // A large screen would make each of the snapshots below slow.
    let size = steady.screen().size();
    steady.resize(Size::new(size.columns().min(100), size.rows().min(30)));
    steady.keep_history(Some(20));
    let reopen = |emulator: &Emulator| {
        unpack(&pack(emulator, None))
            .expect("a snapshot from `pack`")
            .emulator
    };
    let mut restored = reopen(&steady);

    let outputs = input.split(|&byte| byte == FRAME_SEPARATOR);
    let ending = "x漢\n\x1b[L\x1b[?1049l\x1b8end\n\n".as_bytes();
    for output in outputs.take(MAX_SNAPSHOTS).chain([ending; 2]) {
        for emulator in [&mut steady, &mut restored] {
            emulator.write(output);
            if output.len() % 4 == 0 || output == ending {
                emulator.resize(Size::new((output.len() % 13) as u16, 3));
            }
        }
        restored = reopen(&restored);
        check_cells(restored.screen());
        assert_eq!(restored.screen(), steady.screen());
        assert_eq!(restored.take_replies(), steady.take_replies());
        assert_eq!(pack(&restored, None), pack(&steady, None));
    }
}

fn check_diffs(old: &Screen, new: &Screen) {
    check_cells(new);
    for dialect in [Native, Stock] {
        let (mut diff, mut mirror) = (Vec::new(), old.clone());
        new.diff(old, dialect, &mut diff);
        mirror.resize(new.size());
        mirror.apply(&diff, dialect);
        let diff = String::from_utf8(diff).expect("a diff is UTF-8");
        match dialect {
            Native => assert_eq!(&mirror, new, "after {diff:?}"),
            Stock => assert_eq!(mirror.cursor(), new.cursor(), "after {diff:?}"),
        }
    }
}

/// No cell holds a control character, and each wide cell is followed by its right half.
fn check_cells(screen: &Screen) {
    for row in 0..screen.size().rows() {
        let cell = |column| screen.cell(Position { row, column });
        assert_ne!(cell(0).width(), 0);
        for column in 0..screen.size().columns() {
            assert_eq!(cell(column).width() == 2, cell(column + 1).width() == 0);
            assert!(!cell(column).text().contains(char::is_control));
        }
    }
}
