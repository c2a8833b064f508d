//! Writes the sequences that turn one screen into another.

mod cells;
mod line_printer;
mod pack;
mod scroll;
mod settings;
mod writer;

pub(super) use self::line_printer::LinePrinter;
pub(super) use self::pack::Packer;
pub(super) use self::settings::{write_colors, write_events, write_modes, write_titles};
pub(super) use self::writer::{CursorState, Writer};
use super::row::Row;
use super::{Dialect, Screen};

/// What the rendered sequences are written for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RenderTarget {
    /// The client, which applies them as a diff in this dialect.
    Peer(Dialect),
    /// The user's terminal.
    Terminal,
}

const STOCK: RenderTarget = RenderTarget::Peer(Dialect::Stock);
const NATIVE: RenderTarget = RenderTarget::Peer(Dialect::Native);

/// Writes a diff for the wire. Every diff starts and ends with the default style and no hyperlink.
pub(super) fn diff(old: &Screen, new: &Screen, dialect: Dialect, out: &mut Vec<u8>) {
    let mut writer = Writer::new(
        RenderTarget::Peer(dialect),
        CursorState::at(old.cursor),
        out,
    );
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
