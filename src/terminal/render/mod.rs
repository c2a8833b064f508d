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
    write_diff(&mut writer, old, new);
}

/// A native repaint of `screen`. With `max_bytes`, it is exact unless it is longer than that.
/// Without, it has the limits of a diff for the wire.
pub(super) fn repaint(screen: &Screen, max_bytes: Option<usize>) -> Vec<u8> {
    let (blank, mut out) = (Screen::new(screen.size()), b"\x1bc".to_vec());
    let mut writer = Writer::new(NATIVE, CursorState::at(blank.cursor), &mut out);
    writer.max_frame_bytes = max_bytes;
    write_diff(&mut writer, &blank, screen);
    out
}

fn write_diff(writer: &mut Writer, old: &Screen, new: &Screen) {
    if old.size() == new.size() {
        writer.paint(&old.rows, new);
    } else {
        writer.clear_screen();
        writer.paint(&vec![Row::default(); new.rows.len()], new);
    }
    writer.reset_pen();
    write_modes(writer, &old.modes, &new.modes);
    if old.properties != new.properties {
        write_titles(writer, Some(&old.properties), &new.properties, "");
        write_colors(writer, &old.properties, &new.properties);
    }
    write_events(writer, old, new);
}
