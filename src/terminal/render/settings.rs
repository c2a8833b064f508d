//! Writes the changes that are not cells: modes, titles, colours, the bell and the clipboard.

use super::{NATIVE, Reader, STOCK, Writer};
use crate::terminal::modes::{Modes, Switch};
use crate::terminal::properties::{Clipboard, Properties};
use crate::terminal::{Screen, native};

/// The longest title that stock Mosh keeps, in characters.
const MAX_STOCK_TITLE: usize = 254;
/// The longest clipboard that it keeps, in base64. It would cut a longer one short.
const MAX_STOCK_CLIPBOARD: usize = 16379;
/// The mouse encoding that it lacks.
const PIXEL_MOUSE: u16 = 1016;

pub(in crate::terminal) fn write_modes(writer: &mut Writer, old: &Modes, new: &Modes) {
    if old == new {
        return;
    }
    let reader = writer.reader;
    if old.cursor_hidden != new.cursor_hidden {
        writer.dec_mode(25, !new.cursor_hidden);
    }
    for switch in Switch::ALL
        .into_iter()
        .filter(|&switch| old.is_on(switch) != new.is_on(switch))
    {
        let on = new.is_on(switch);
        match (reader, switch) {
            (_, Switch::ReverseVideo | Switch::FocusEvents | Switch::BracketedPaste) => {
                writer.dec_mode(switch as u16, on);
            }
            // A `Display` switches screens itself, before it paints.
            (STOCK, _) | (Reader::Terminal, Switch::AlternateScreen) => {}
            (_, Switch::ApplicationKeypad) => writer.bytes(if on { b"\x1b=" } else { b"\x1b>" }),
            _ => writer.dec_mode(switch as u16, on),
        }
    }
    if old.cursor_shape != new.cursor_shape && reader != STOCK {
        write!(writer, "\x1b[{} q", new.cursor_shape);
    }
    let encoding = |modes: &Modes| {
        modes
            .mouse_encoding
            .filter(|&mode| (reader, mode) != (STOCK, PIXEL_MOUSE))
    };
    write_choice(writer, encoding(old), encoding(new));
    write_choice(writer, old.mouse_tracking, new.mouse_tracking);
}

/// Goes from one mode to another, in a group where at most one is on.
fn write_choice(writer: &mut Writer, old: Option<u16>, new: Option<u16>) {
    if old != new {
        old.into_iter()
            .for_each(|mode| writer.dec_mode(mode, false));
        new.into_iter().for_each(|mode| writer.dec_mode(mode, true));
    }
}

/// With no `old`, both titles are written.
pub(in crate::terminal) fn write_titles(
    writer: &mut Writer,
    old: Option<&Properties>,
    new: &Properties,
    prefix: &str,
) {
    let limit = if writer.reader == STOCK {
        MAX_STOCK_TITLE
    } else {
        usize::MAX
    };
    let titles = [
        (1, old.map(|old| &old.icon_name), &new.icon_name),
        (2, old.map(|old| &old.title), &new.title),
    ];
    for (command, old, new) in titles {
        if old != Some(new) {
            let title: String = new.as_str().chars().take(limit).collect();
            write!(writer, "\x1b]{command};{prefix}{title}\x07");
        }
    }
}

pub(in crate::terminal) fn write_colors(writer: &mut Writer, old: &Properties, new: &Properties) {
    if writer.reader == STOCK {
        return;
    }
    for slot in old
        .colors
        .keys()
        .filter(|slot| !new.colors.contains_key(slot))
    {
        write!(writer, "\x1b]{}\x07", slot.reset_command());
    }
    for (slot, spec) in &new.colors {
        if old.colors.get(slot) != Some(spec) {
            write!(writer, "\x1b]{};{}\x07", slot.command(), spec.as_str());
        }
    }
}

/// Rings and copies, if `new` has done so since `old`.
pub(in crate::terminal) fn write_events(writer: &mut Writer, old: &Screen, new: &Screen) {
    let clipboard = &new.properties.clipboard;
    let changed = *clipboard != old.properties.clipboard;
    if writer.reader == NATIVE {
        clipboard
            .iter()
            .filter(|_| changed)
            .for_each(|copy| write_clipboard(writer, copy));
        if changed || new.copies != old.copies {
            write!(writer, "\x1b]{};{}\x07", native::COPIES, new.copies);
        }
        if new.bells != old.bells {
            write!(writer, "\x1b]{};{}\x07", native::BELLS, new.bells);
        }
        return;
    }
    // A stock diff counts many events as one, so a newer screen may have the lower count.
    if let Some(copy) = clipboard
        .as_ref()
        .filter(|_| changed || new.copies > old.copies)
    {
        write_clipboard(writer, copy);
    }
    if new.bells > old.bells {
        writer.bytes(b"\x07");
    }
}

fn write_clipboard(writer: &mut Writer, copy: &Clipboard) {
    let selections = match writer.reader {
        STOCK if copy.base64().len() > MAX_STOCK_CLIPBOARD => return,
        STOCK => "c",
        _ => copy.selections(),
    };
    write!(writer, "\x1b]52;{selections};{}\x07", copy.base64());
}
