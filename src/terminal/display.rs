//! Draws screens on the user's real terminal.

use std::mem;

use super::inline::InlineDisplay;
use super::modes::ScreenModes;
use super::properties::{Properties, Title};
use super::render::{self, CursorState, LinePrinter, RenderTarget, Writer};
use super::row::Row;
use super::{HistoryUpdate, Position, Screen, Size};

/// A frame longer than this is wrapped in a synchronised update (mode 2026), so that it does not
/// tear.
const MAX_UNSYNCHRONIZED_BYTES: usize = 64;

/// When the local terminal's alternate screen is used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AlternateScreen {
    /// For the whole session, as Mosh does.
    #[default]
    WholeSession,
    /// While the remote application uses the alternate screen.
    WithApplication,
    /// Not at all.
    Never,
}

/// How a [`Display`] behaves.
#[derive(Clone, Debug, Default)]
pub struct DisplayOptions {
    /// When to use the alternate screen.
    pub alternate_screen: AlternateScreen,
    /// What to put before the window's title.
    pub title_prefix: Option<String>,
}

/// Tracks what the user's terminal shows, and generates the sequences that update it. The terminal
/// must be in raw mode.
pub struct Display {
    alternate_screen: AlternateScreen,
    title_prefix: Title,
    /// The last screen drawn. `close` resets its modes, titles and colours, but keeps its cells and
    /// its bell and clipboard state, so that reopening repeats no event.
    shown: Screen,
    cursor: CursorState,
    contents: Contents,
    on_alternate: bool,
    /// Draws on the primary screen. Present only with scrollback.
    inline: Option<InlineDisplay>,
}

/// What the cells of the user's terminal hold.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Contents {
    /// The user's own output, from before the display was opened.
    Preexisting,
    /// Anything: the next draw must repaint every cell.
    Unknown,
    /// The cells of `Display::shown`.
    Shown,
}

impl Display {
    /// Resets every setting that a session can change. Use it when no `Display` is at hand, as in a
    /// panic hook. Otherwise prefer [`Display::close`], which resets only the settings that
    /// changed.
    pub const RESET: &[u8] = concat!(
        // Cancel any partial sequence, synchronised update, style and hyperlink.
        "\x18\x1b[?2026l\x1b[0m\x1b]8;;\x1b\\",
        // Resetting the margins and mode 1049 both move the cursor. Saving it first keeps it in
        // place if the alternate screen was not in use.
        "\x1b7\x1b[r\x1b8\x1b[?1049l",
        "\x1b[?1l\x1b>\x1b[?5l\x1b[?7h\x1b[?12l\x1b[0 q\x1b[?25h",
        "\x1b[?9l\x1b[?1000l\x1b[?1001l\x1b[?1002l\x1b[?1003l",
        "\x1b[?1005l\x1b[?1006l\x1b[?1015l\x1b[?1016l",
        "\x1b[?1004l\x1b[?1007l\x1b[?1034l\x1b[?2004l",
        "\x1b]104\x07\x1b]110\x07\x1b]111\x07\x1b]112\x07\x1b[23;0t",
    )
    .as_bytes();

    /// A display without scrollback. Call [`Display::open`] before drawing.
    pub fn new(options: DisplayOptions) -> Display {
        Display {
            alternate_screen: options.alternate_screen,
            title_prefix: Title::new(&options.title_prefix.unwrap_or_default()),
            shown: Screen::new(Size::new(1, 1)),
            cursor: CursorState::default(),
            contents: Contents::Preexisting,
            on_alternate: false,
            inline: None,
        }
    }

    /// A display that draws from the cursor's row down, and adds to the terminal's history only the
    /// lines passed to [`Display::add_history`].
    pub fn with_scrollback(options: DisplayOptions) -> Display {
        Display {
            inline: Some(InlineDisplay::default()),
            ..Display::new(options)
        }
    }

    /// Prints the used rows of `screen` at the cursor, as plain output, on a terminal of `size`. No
    /// display may be open on that terminal.
    pub fn print(screen: &Screen, size: Size, out: &mut Vec<u8>) {
        let mut writer = Writer::new(RenderTarget::Terminal, CursorState::default(), out);
        let mut printer = LinePrinter::new(&mut writer, size.columns());
        for row in &screen.rows[..screen.used_rows().into()] {
            printer.print(row, screen.size().columns());
        }
    }

    /// Sets the terminal up for drawing. Call it at the start, and to resume after
    /// [`Display::close`].
    pub fn open(&mut self, out: &mut Vec<u8>) {
        let mut writer = Writer::new(RenderTarget::Terminal, CursorState::default(), out);
        // Save the title, and ask for application cursor keys.
        writer.bytes(b"\x1b[22;0t\x1b[?1h");
        let prefix = self.title_prefix.as_str();
        if !prefix.is_empty() {
            render::write_titles(&mut writer, None, &Properties::default(), prefix);
        }
        self.contents = Contents::Preexisting;
        self.use_alternate(
            &mut writer,
            self.alternate_screen == AlternateScreen::WholeSession,
        );
    }

    /// Queues lines for the next draw to add to the terminal's history. Does nothing without
    /// scrollback.
    pub fn add_history(&mut self, scrolled: HistoryUpdate) {
        if let Some(inline) = &mut self.inline {
            inline.add_history(scrolled);
        }
    }

    /// Records that the local window has been resized to `size`.
    pub fn resize(&mut self, size: Size) {
        if let Some(inline) = &mut self.inline {
            inline.resize(size);
        }
    }

    /// Crops or pads `screen` to the local window's `size`. The two differ until the server learns
    /// of a resize. With scrollback, tries to leave `reserved_rows` free below the cursor.
    pub fn fit(&mut self, screen: &Screen, size: Size, reserved_rows: u16) -> Screen {
        let mut screen = screen.clone();
        if let Some(inline) = &mut self.inline {
            // A program that hides the cursor is likely to draw on its top row again.
            let reserved_rows = if screen.modes.cursor_hidden {
                0
            } else {
                reserved_rows
            };
            inline.crop(&mut screen, size.rows().saturating_sub(reserved_rows));
            // If the terminal moved other rows into its history than expected, still keep the
            // cursor's row visible.
            if !screen.is_alternate() {
                screen.drop_top((screen.cursor.row + 1).saturating_sub(size.rows()));
            }
        }
        screen.resize(size);
        screen
    }

    /// The first row of a [fitted](Display::fit) `screen` where an overlay can be drawn with no
    /// risk that a shrinking window pushes it into the history. `None` if there is no such row.
    pub fn first_overlay_row(&self, screen: &Screen) -> Option<u16> {
        if self.inline.is_none() || screen.is_alternate() {
            return Some(0);
        }
        let below = screen.used_rows().max(screen.cursor.row + 1);
        Some(below.min(screen.size().rows() - 1)).filter(|&row| row > screen.cursor.row)
    }

    /// Sets what the primary screen must show before the next draw switches to the alternate
    /// screen, and after closing. `screen` is [fitted](Display::fit) to a window of `size`.
    pub fn set_primary(&mut self, screen: &Screen, size: Size) {
        let fitted = self.fit(screen, size, 0);
        if let Some(inline) = &mut self.inline {
            inline.set_primary(fitted);
        }
    }

    /// Appends the sequences that make the terminal show `screen`, which must have the window's
    /// size.
    pub fn draw(&mut self, screen: &Screen, out: &mut Vec<u8>) {
        let parked = self
            .inline
            .as_ref()
            .and_then(|inline| inline.with_parked_cursor(screen));
        let screen = parked.as_ref().unwrap_or(screen);
        let start = out.len();
        if !self.paint_inline(screen, out) {
            let mut writer = Writer::new(RenderTarget::Terminal, mem::take(&mut self.cursor), out);
            self.paint(&mut writer, screen);
            self.cursor = writer.cursor;
        }

        let mut modes = self.shown.modes;
        let large = out.len() - start > MAX_UNSYNCHRONIZED_BYTES;
        if large {
            // Hiding the cursor is for the terminals that lack synchronised output.
            out.splice(start..start, *b"\x1b[?2026h\x1b[?25l");
            modes.cursor_hidden = true;
        }
        let mut writer = Writer::new(RenderTarget::Terminal, CursorState::default(), out);
        self.write_settings(&mut writer, &modes, screen);
        if large {
            writer.dec_mode(2026, false);
        }
        render::write_events(&mut writer, &self.shown, screen);
        self.shown = screen.clone();
    }

    /// Call this before drawing the first screen of a host that counts bells and copies from 0
    /// again, as after a crash. Otherwise any that are already in that screen may be missed.
    pub fn restart_event_counts(&mut self) {
        self.shown.clear_bell_and_clipboard();
    }

    /// Makes the next draw repaint every cell, as when something else has written to the terminal.
    pub fn invalidate(&mut self) {
        self.inline.iter_mut().for_each(InlineDisplay::invalidate);
        if self.contents == Contents::Shown {
            self.contents = Contents::Unknown;
        }
    }

    /// Restores the terminal's settings. What was drawn on the primary screen stays, with the
    /// cursor on a new line below it.
    pub fn close(&mut self, out: &mut Vec<u8>) {
        self.cursor = CursorState::default();
        let mut writer = Writer::new(RenderTarget::Terminal, CursorState::default(), out);
        writer.bytes(b"\x1b[0m");
        if self.on_alternate {
            self.use_alternate(&mut writer, false);
        } else if self.contents != Contents::Preexisting && self.inline.is_none() {
            let last = self.shown.rows.iter().rposition(|row| row.end() > 0);
            writer.move_to(Position {
                row: last.unwrap_or(0) as u16,
                column: 0,
            });
            writer.bytes(if last.is_some() { b"\r\n" } else { b"" });
        }
        self.inline.iter_mut().for_each(|inline| inline.close(out));
        let mut writer = Writer::new(RenderTarget::Terminal, CursorState::default(), out);
        let mut plain = self.shown.clone();
        plain.modes = ScreenModes::default();
        *plain.properties_mut() = Properties {
            clipboard: self.shown.properties.clipboard.clone(),
            ..Properties::default()
        };
        // Clear our title, for terminals that have no title stack to restore from.
        if !self.title_prefix.as_str().is_empty() || !self.shown.title().is_empty() {
            render::write_titles(&mut writer, None, &plain.properties, "");
        }
        render::write_modes(&mut writer, &self.shown.modes, &plain.modes);
        render::write_colors(&mut writer, &self.shown.properties, &plain.properties);
        writer.bytes(b"\x1b[?1l\x1b[23;0t");
        self.shown = plain;
        self.contents = Contents::Preexisting;
    }

    /// Updates the primary screen and the history, if this display has scrollback. Returns whether
    /// that drew `screen`; otherwise the caller must draw it.
    fn paint_inline(&mut self, screen: &Screen, out: &mut Vec<u8>) -> bool {
        let Some(mut inline) = self.inline.take() else {
            return false;
        };
        let draws_inline =
            !screen.is_alternate() || self.alternate_screen == AlternateScreen::Never;
        if draws_inline || !self.on_alternate || inline.has_history() {
            let mut writer = Writer::new(RenderTarget::Terminal, mem::take(&mut self.cursor), out);
            self.use_alternate(&mut writer, false);
            inline.print_history(screen.size(), out);
            match draws_inline {
                true => inline.paint(screen, out),
                false => inline.paint_primary(out),
            }
        }
        self.inline = Some(inline);
        draws_inline
    }

    fn paint(&mut self, writer: &mut Writer, screen: &Screen) {
        let rows = 0..screen.size().rows();
        if self.contents == Contents::Preexisting && self.inline.is_none() {
            // Scroll the user's earlier output into their history, rather than paint over it.
            rows.clone().skip(1).for_each(|_| writer.bytes(b"\n"));
            self.contents = Contents::Unknown;
        }
        if self.alternate_screen == AlternateScreen::WithApplication {
            self.use_alternate(writer, screen.is_alternate());
        }
        if self.contents == Contents::Shown && self.shown.size() == screen.size() {
            writer.paint(&self.shown.rows, screen);
        } else {
            writer.bytes(b"\x1b[0m\x1b[r");
            writer.cursor = CursorState::default();
            // Row by row, because some terminals move a cleared screen into their history.
            rows.for_each(|row| writer.clear_row(row));
            writer.paint(&vec![Row::default(); screen.rows.len()], screen);
        }
        writer.set_link(None);
        self.contents = Contents::Shown;
    }

    fn write_settings(&self, writer: &mut Writer, modes: &ScreenModes, screen: &Screen) {
        let (old, new) = (&self.shown.properties, &screen.properties);
        render::write_modes(writer, modes, &screen.modes);
        if old != new {
            render::write_titles(writer, Some(old), new, self.title_prefix.as_str());
            render::write_colors(writer, old, new);
        }
    }

    fn use_alternate(&mut self, writer: &mut Writer, alternate: bool) {
        if self.on_alternate != alternate {
            // The terminal saves the pen on the way in, and restores it on the way out.
            writer.reset_pen();
            writer.dec_mode(1049, alternate);
            self.on_alternate = alternate;
            self.contents = Contents::Unknown;
        }
    }
}
