//! Writes the sequences that turn one screen into another.

mod cells;
mod flow;
mod pack;
mod scroll;
mod settings;
mod writer;

pub(super) use self::flow::Flow;
pub(super) use self::pack::Packer;
pub(super) use self::settings::{write_colors, write_events, write_modes, write_titles};
pub(super) use self::writer::{Head, Writer};
use super::row::Row;
use super::{Dialect, Screen};

/// Who will read the sequences.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reader {
    /// The other end of the session.
    Peer(Dialect),
    /// The user's terminal.
    Terminal,
}

const STOCK: Reader = Reader::Peer(Dialect::Stock);
const NATIVE: Reader = Reader::Peer(Dialect::Native);

/// Writes a diff for the wire. Each starts and ends with the default pen.
pub(super) fn diff(old: &Screen, new: &Screen, dialect: Dialect, out: &mut Vec<u8>) {
    let mut writer = Writer::new(Reader::Peer(dialect), Head::at(old.cursor), out);
    if old.size() == new.size() {
        writer.paint(&old.rows, new);
    } else {
        writer.clear_screen();
        writer.paint(&vec![Row::default(); new.rows.len()], new);
    }
    writer.reset_pen();
    write_modes(&mut writer, &old.modes, &new.modes);
    if old.properties != new.properties {
        write_titles(&mut writer, Some(&old.properties), &new.properties, "");
        write_colors(&mut writer, &old.properties, &new.properties);
    }
    write_events(&mut writer, old, new);
}
