//! The terminal snapshot: a session's terminal as bytes, which its keeper holds between one host
//! and the next.

use prost::Message;

use super::Resize;
use super::entries::{read_entry, write_entry};
use super::history::EncodedLine;
use crate::login::BacklogSize;
use crate::terminal::{Backlog, Emulator, EmulatorState, Line, SavedEmulator, Size};

/// No snapshot is longer than this. Keepers outlive upgrades, so it can never be raised.
pub const MAX_LEN: usize = 8 << 20;

/// The most that a line's entry adds to its text.
const LINE_FRAMING: usize = 16;

/// The first entry. Each of the others is a line of the backlog.
#[derive(Message)]
struct SnapshotHeader {
    #[prost(message, required, tag = "1")]
    size: Resize,
    /// A native diff from a blank screen.
    #[prost(bytes = "vec", tag = "2")]
    screen: Vec<u8>,
    /// The same for the primary screen, while the alternate one shows.
    #[prost(bytes = "vec", optional, tag = "3")]
    primary: Option<Vec<u8>>,
    #[prost(bytes = "vec", tag = "4")]
    settings: Vec<u8>,
    #[prost(uint32, optional, tag = "5")]
    max_lines: Option<u32>,
    /// How many lines came before those that follow.
    #[prost(uint32, tag = "6")]
    skipped: u32,
    #[prost(bool, tag = "7")]
    wrap_pending: bool,
    /// The start of a sequence or character whose end is still in the pty.
    #[prost(bytes = "vec", tag = "8")]
    unfinished: Vec<u8>,
    /// Replaces `settings` and `wrap_pending`, which stay for the releases that skip this field.
    #[prost(message, optional, tag = "9")]
    state: Option<EmulatorState>,
    #[prost(message, optional, tag = "16")]
    handover: Option<Handover>,
}

/// Where a stopping host had got to, so that the next one loses and doubles nothing.
#[derive(Message)]
pub struct Handover {
    /// The position in the client's input up to which all was taken. Absent if that is not known.
    #[prost(uint64, optional, tag = "1")]
    pub input_position: Option<u64>,
    /// Input that was taken, but that the pty had no room for.
    #[prost(bytes = "vec", tag = "2")]
    pub queued_input: Vec<u8>,
    /// The client's position for the backlog's first line.
    #[prost(uint64, tag = "3")]
    pub history_start: u64,
    /// The client's position for the backlog's latest erasure, or 0.
    #[prost(uint64, tag = "4")]
    pub history_erased: u64,
}

/// What a snapshot holds.
pub struct Restored {
    /// The terminal. With a handover, its history has the client's positions.
    pub emulator: Emulator,
    /// Absent after a crash, and from a host that cannot resume sessions.
    pub handover: Option<Handover>,
}

/// Encodes `emulator`. To stay within [`MAX_LEN`], it leaves out the oldest lines, and then what a
/// diff leaves out of a huge screen. The result is empty if that is not enough.
pub fn pack(emulator: &Emulator, handover: Option<Handover>) -> Vec<u8> {
    let none = Backlog::new(0);
    let backlog = emulator.backlog().unwrap_or(&none);
    let header_of = |saved: SavedEmulator| SnapshotHeader {
        size: saved.size.into(),
        screen: saved.screen,
        primary: saved.primary,
        settings: saved.settings,
        max_lines: emulator.backlog().map(|it| it.max_lines() as u32),
        skipped: u32::MAX,
        wrap_pending: saved.wrap_pending,
        unfinished: saved.unfinished,
        state: saved.state,
        handover: None,
    };
    let handover_len = handover
        .as_ref()
        .map_or(0, |it| it.encoded_len() + LINE_FRAMING);
    let mut header = header_of(emulator.save(Some(MAX_LEN)));
    if header.encoded_len() + handover_len + LINE_FRAMING > MAX_LEN {
        header = header_of(emulator.save(None));
    }
    let mut len = header.encoded_len() + handover_len + LINE_FRAMING;
    if len > MAX_LEN {
        return Vec::new();
    }
    let fits = |line: &&Line| {
        len += line.text.len() + LINE_FRAMING;
        len <= MAX_LEN
    };
    let first = backlog.end() - backlog.since(0).rev().take_while(fits).count() as u64;
    header.skipped = u32::try_from(first - backlog.erased()).unwrap_or(u32::MAX);
    header.handover = handover.map(|handover| Handover {
        history_start: handover.history_start + (first - backlog.start()),
        ..handover
    });

    let mut snapshot = Vec::new();
    write_entry(&header, &mut snapshot);
    for line in backlog.since(first) {
        write_entry(&EncodedLine::from(line), &mut snapshot);
    }
    snapshot
}

/// The snapshot of a blank terminal with these DEC private `modes` on.
pub fn blank(size: Size, modes: &[u32]) -> Vec<u8> {
    let mut emulator = Emulator::new(size);
    for mode in modes {
        emulator.write(format!("\x1b[?{mode}h").as_bytes());
    }
    pack(&emulator, None)
}

/// Decodes a snapshot. It must be safe on any bytes, since a daemon takes them from any user.
/// The work is proportional to their length plus the screen's size.
pub fn unpack(mut snapshot: &[u8]) -> Option<Restored> {
    let header: SnapshotHeader = read_entry(&mut snapshot).ok()??;
    let backlog = header.max_lines.map(|lines| {
        let mut backlog = Backlog::new(BacklogSize::MAX.lines().min(lines as usize));
        backlog.skip_to(header.skipped.into());
        if let Some(handover) = &header.handover {
            backlog.renumber(handover.history_start, handover.history_erased);
        }
        while let Ok(Some(line)) = read_entry::<EncodedLine>(&mut snapshot) {
            backlog.push(line.into());
        }
        backlog
    });
    let saved = SavedEmulator {
        size: header.size.into(),
        screen: header.screen,
        primary: header.primary,
        settings: header.settings,
        wrap_pending: header.wrap_pending,
        unfinished: header.unfinished,
        state: header.state,
    };
    Some(Restored {
        emulator: Emulator::restore(&saved, backlog)?,
        handover: header.handover,
    })
}

#[cfg(test)]
mod tests {
    use hex_literal::hex;

    use super::*;

    fn pack(emulator: &Emulator) -> Vec<u8> {
        super::pack(emulator, None)
    }

    fn unpack(snapshot: &[u8]) -> Option<Emulator> {
        Some(super::unpack(snapshot)?.emulator)
    }

    fn emulate(output: &str) -> Emulator {
        let mut emulator = Emulator::new(Size::new(6, 4));
        emulator.keep_history(Some(3));
        emulator.write(output.as_bytes());
        emulator
    }

    /// What a client would be sent, and what a command would get for the up arrow.
    fn seen(emulator: &mut Emulator) -> impl PartialEq + std::fmt::Debug + use<> {
        let mut keys = Vec::new();
        emulator.translate_keys(b"\x1bOA", &mut keys);
        let backlog = emulator.backlog().unwrap();
        let lines = Vec::from_iter(backlog.since(0).cloned());
        let skipped = backlog.start() - backlog.erased();
        (emulator.screen().clone(), skipped, lines, keys)
    }

    #[test]
    fn a_terminal_goes_on_as_if_nothing_had_happened() {
        for before in [
            "",
            "\x1b[3Ja\n\n\n\n\n\n\nlong 漢字 line\x1b]2;title\x07\x1b[?2004h\x1b[1;31m",
            "$ vi\r\n\x1b[?1049h\x1b[?1;1002h\x1b=\x1b[2;3r\x1b[?6h\x1b[44mtext",
            "abc\r\x1b[4;20h\x1b[?7l\x1b[?69h\x1b[1;4s",
        ] {
            let mut old = emulate(before);
            let mut new = unpack(&pack(&old)).unwrap();
            for after in ["", "more text\n\n\n\x1b[Hx", "\x1b[?1049lend\n\n\n\n"] {
                old.write(after.as_bytes());
                new.write(after.as_bytes());
                assert_eq!(seen(&mut new), seen(&mut old), "{before:?}, {after:?}");
            }
        }
    }

    #[test]
    fn output_may_be_cut_at_any_byte() {
        let output = "123456wrap\x1b[38;5;196m漢字\x1b[1\r;2H\x1b]2;title\x1b\\\x1bPskip\x1b\\end";
        for cut in 0..output.len() {
            let (before, after) = output.as_bytes().split_at(cut);
            let mut old = emulate("");
            old.write(before);
            let mut new = unpack(&pack(&old)).unwrap();
            new.write(after);
            assert_eq!(seen(&mut new), seen(&mut emulate(output)), "after {cut}");
        }
    }

    /// A keeper of one release hands these bytes to a daemon of any later one.
    #[test]
    fn the_first_format_still_opens() {
        let output = "old\r\n\n\n\n$ vi\x1b[?1049h\x1b[1m\x1b[Habcdef\x1b[3";
        let snapshot = hex!(
            "0a670a042806300412201b631b5b303b316d6162636465661b5b313b36481b5b306d1b5b3f313034"
            "39681a0a1b631b5b34482420766922281b5b303b316d201b5b3f316c1b5b3f366c1b5b3f37681b5b"
            "3f34356c1b5b3f36396c1b5b313b34722803380142031b5b330a070a036f6c641006"
        );
        let (mut old, mut new) = (emulate(output), unpack(&snapshot).unwrap());
        for after in ["1mred", "\x1b[?1049l"] {
            old.write(after.as_bytes());
            new.write(after.as_bytes());
            assert_eq!(seen(&mut new), seen(&mut old));
        }
    }

    /// The first release skips the field that it does not know, and reads the others as before.
    #[test]
    fn the_first_formats_fields_are_still_written() {
        let mut old = emulate("$ vi\x1b[?1049h\x1b[?1h\x1b[2;3r\x1b[1mabcdef\x1b[3");
        let mut header: SnapshotHeader = read_entry(&mut &pack(&old)[..]).unwrap().unwrap();
        header.state = None;
        let mut snapshot = Vec::new();
        write_entry(&header, &mut snapshot);
        let mut new = unpack(&snapshot).unwrap();
        for after in ["1mred\n\n", "\x1b[?1049l"] {
            old.write(after.as_bytes());
            new.write(after.as_bytes());
            assert_eq!(seen(&mut new), seen(&mut old));
        }
    }

    #[test]
    fn the_oldest_lines_make_way_and_are_counted() {
        let mut backlog = Backlog::new(BacklogSize::MAX.lines());
        for _ in 0..10 {
            backlog.push(Line {
                text: vec![b'x'; 1 << 20].into(),
                columns: 2000,
                wrapped: true,
            });
        }
        let saved = Emulator::new(Size::new(1, 1)).save(None);
        let snapshot = pack(&Emulator::restore(&saved, Some(backlog)).unwrap());
        let emulator = unpack(&snapshot).unwrap();
        let backlog = emulator.backlog().unwrap();
        assert_eq!((backlog.start(), backlog.end()), (3, 10));
    }

    #[test]
    fn a_damaged_snapshot_gives_a_working_terminal_or_none() {
        let intact = pack(&emulate("1\n\n\n\n\n漢\x1b[?1049h\x1b[2;3rvi"));
        for (at, byte) in (0..intact.len()).flat_map(|at| [0, 1, b'9', 0xff].map(|it| (at, it))) {
            let mut snapshot = intact.clone();
            snapshot[at] = byte;
            if let Some(mut emulator) = unpack(&snapshot) {
                emulator.resize(Size::new(5, 2));
                emulator.write(b"x\n\n\x1b[?1049l\x1bcok");
                assert_eq!(emulator.screen().text(), "ok", "{byte} at {at}");
            }
        }
    }
}
