//! Writes the changes that are not cells: modes, titles, colours, the bell and the clipboard.

use super::{NATIVE, RenderTarget, STOCK, Writer};
use crate::terminal::modes::{ModeFlags, ScreenModes};
use crate::terminal::properties::{Clipboard, Properties};
use crate::terminal::{Screen, native};

/// The longest title that stock Mosh keeps.
const MAX_STOCK_TITLE_CHARS: usize = 254;
/// The longest clipboard that stock Mosh keeps, in base64. It would truncate a longer one, so none
/// is sent.
const MAX_STOCK_CLIPBOARD_BYTES: usize = 16379;
/// SGR-Pixels, the mouse encoding that stock Mosh lacks.
const PIXEL_MOUSE: u16 = 1016;

pub(in crate::terminal) fn write_modes(writer: &mut Writer, old: &ScreenModes, new: &ScreenModes) {
    if old == new {
        return;
    }
    let target = writer.target;
    if old.cursor_hidden != new.cursor_hidden {
        writer.dec_mode(25, !new.cursor_hidden);
    }
    let changed = old.flags ^ new.flags;
    for (flag, number) in ModeFlags::NUMBERS {
        if !changed.contains(flag) {
            continue;
        }
        let on = new.flags.contains(flag);
        match (target, flag) {
            (
                _,
                ModeFlags::REVERSE_VIDEO | ModeFlags::FOCUS_EVENTS | ModeFlags::BRACKETED_PASTE,
            ) => {
                writer.dec_mode(number, on);
            }
            // Stock Mosh has none of the other modes. A `Display` switches screens itself, before
            // it paints.
            (STOCK, _) | (RenderTarget::Terminal, ModeFlags::ALTERNATE_SCREEN) => {}
            (_, ModeFlags::APPLICATION_KEYPAD) => {
                writer.bytes(if on { b"\x1b=" } else { b"\x1b>" })
            }
            _ => writer.dec_mode(number, on),
        }
    }
    if old.cursor_shape != new.cursor_shape && target != STOCK {
        write!(writer, "\x1b[{} q", new.cursor_shape);
    }
    let encoding = |modes: &ScreenModes| {
        modes
            .mouse_encoding
            .filter(|&mode| (target, mode) != (STOCK, PIXEL_MOUSE))
    };
    write_exclusive_mode(writer, encoding(old), encoding(new));
    write_exclusive_mode(writer, old.mouse_tracking, new.mouse_tracking);
}

/// Switches from one mode to another in a group of mutually exclusive modes.
fn write_exclusive_mode(writer: &mut Writer, old: Option<u16>, new: Option<u16>) {
    if old != new {
        old.into_iter()
            .for_each(|mode| writer.dec_mode(mode, false));
        new.into_iter().for_each(|mode| writer.dec_mode(mode, true));
    }
}

/// Writes the icon name and the window title where they have changed, or both if `old` is `None`.
pub(in crate::terminal) fn write_titles(
    writer: &mut Writer,
    old: Option<&Properties>,
    new: &Properties,
    prefix: &str,
) {
    let limit = if writer.target == STOCK {
        MAX_STOCK_TITLE_CHARS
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
    if writer.target == STOCK {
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

/// Writes the bell and the clipboard, if they were used between `old` and `new`.
pub(in crate::terminal) fn write_events(writer: &mut Writer, old: &Screen, new: &Screen) {
    let clipboard = &new.properties.clipboard;
    let changed = *clipboard != old.properties.clipboard;
    if writer.target == NATIVE {
        clipboard
            .iter()
            .filter(|_| changed)
            .for_each(|clipboard| write_clipboard(writer, clipboard));
        if changed || new.copy_count != old.copy_count {
            write!(writer, "\x1b]{};{}\x07", native::COPY_COUNT, new.copy_count);
        }
        if new.bell_count != old.bell_count {
            write!(writer, "\x1b]{};{}\x07", native::BELL_COUNT, new.bell_count);
        }
        return;
    }
    // A stock diff merges several events into one, so a newer screen may have the lower count.
    if let Some(clipboard) = clipboard
        .as_ref()
        .filter(|_| changed || new.copy_count > old.copy_count)
    {
        write_clipboard(writer, clipboard);
    }
    if new.bell_count > old.bell_count {
        writer.bytes(b"\x07");
    }
}

fn write_clipboard(writer: &mut Writer, clipboard: &Clipboard) {
    let selections = match writer.target {
        STOCK if clipboard.base64().len() > MAX_STOCK_CLIPBOARD_BYTES => return,
        STOCK => "c",
        _ => clipboard.selections(),
    };
    write!(writer, "\x1b]52;{selections};{}\x07", clipboard.base64());
}
