//! Draws screens on the user's real terminal.

use std::mem;

use super::modes::Modes;
use super::page::Page;
use super::properties::{Properties, Title};
use super::render::{self, Flow, Head, Reader, Writer};
use super::row::Row;
use super::{Position, Screen, Scrolled, Size};

/// A frame of more bytes than this is marked as one update, so that it does not tear.
const SMALL_FRAME: usize = 64;

/// When the local terminal's alternate screen is used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AlternateScreen {
    /// From start to end, as Mosh does.
    #[default]
    WholeSession,
    /// While the remote application uses its own.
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

/// What the user's terminal shows, and the bytes that change it. The terminal must be in raw mode.
pub struct Display {
    alternate_screen: AlternateScreen,
    title_prefix: Title,
    /// The last screen drawn. After `close`, only its cells and events still count.
    shown: Screen,
    head: Head,
    canvas: Canvas,
    on_alternate: bool,
    /// With scrollback, this draws on the primary screen.
    page: Option<Page>,
}

/// What the terminal's cells hold.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Canvas {
    /// What the user had there before the session.
    Foreign,
    Unknown,
    Shown,
}

impl Display {
    /// Undoes all that any session can have changed, for when there is no `Display` to ask, as in
    /// a panic hook. [`Display::close`] is gentler: it spares the settings that were left alone.
    pub const RESET: &[u8] = concat!(
        // Cut short any sequence and any frame.
        "\x18\x1b[?2026l\x1b[0m\x1b]8;;\x1b\\",
        // Saving the cursor keeps it in place, even if the alternate screen was not in use.
        "\x1b7\x1b[r\x1b8\x1b[?1049l",
        "\x1b[?1l\x1b>\x1b[?5l\x1b[?7h\x1b[?12l\x1b[0 q\x1b[?25h",
        "\x1b[?9l\x1b[?1000l\x1b[?1001l\x1b[?1002l\x1b[?1003l",
        "\x1b[?1005l\x1b[?1006l\x1b[?1015l\x1b[?1016l",
        "\x1b[?1004l\x1b[?1007l\x1b[?1034l\x1b[?2004l",
        "\x1b]104\x07\x1b]110\x07\x1b]111\x07\x1b]112\x07\x1b[23;0t",
    )
    .as_bytes();

    /// A display that has yet to be opened.
    pub fn new(options: DisplayOptions) -> Display {
        Display {
            alternate_screen: options.alternate_screen,
            title_prefix: Title::new(&options.title_prefix.unwrap_or_default()),
            shown: Screen::new(Size::new(1, 1)),
            head: Head::default(),
            canvas: Canvas::Foreign,
            on_alternate: false,
            page: None,
        }
    }

    /// A display that starts at the cursor, and adds to the terminal's history only the lines that
    /// it is [given](Display::add_history).
    pub fn with_scrollback(options: DisplayOptions) -> Display {
        Display {
            page: Some(Page::default()),
            ..Display::new(options)
        }
    }

    /// Prints the used rows of `screen` at the cursor, on a terminal of `size` that no display has
    /// open.
    pub fn print(screen: &Screen, size: Size, out: &mut Vec<u8>) {
        let mut writer = Writer::new(Reader::Terminal, Head::default(), out);
        let mut flow = Flow::new(&mut writer, size.columns());
        for row in &screen.rows[..screen.used_rows().into()] {
            flow.print(row, screen.size().columns());
        }
    }

    /// Takes the terminal over: at the start, and again after [`Display::close`].
    pub fn open(&mut self, out: &mut Vec<u8>) {
        let mut writer = Writer::new(Reader::Terminal, Head::default(), out);
        // Save the title, and ask for application cursor keys.
        writer.bytes(b"\x1b[22;0t\x1b[?1h");
        let prefix = self.title_prefix.as_str();
        if !prefix.is_empty() {
            render::write_titles(&mut writer, None, &Properties::default(), prefix);
        }
        self.canvas = Canvas::Foreign;
        self.use_alternate(
            &mut writer,
            self.alternate_screen == AlternateScreen::WholeSession,
        );
    }

    /// Has the next draw add to the terminal's history, if this display has scrollback.
    pub fn add_history(&mut self, scrolled: Scrolled) {
        if let Some(page) = &mut self.page {
            page.add_history(scrolled);
        }
    }

    /// Notes that the window has taken on `size`.
    pub fn resize(&mut self, size: Size) {
        if let Some(page) = &mut self.page {
            page.resize(size);
        }
    }

    /// What to draw of `screen` in a window of `size`, which the server hears of only later. With
    /// scrollback, it tries to leave `spare` rows below the cursor.
    pub fn fit(&mut self, screen: &Screen, size: Size, spare: u16) -> Screen {
        let mut screen = screen.clone();
        if let Some(page) = &mut self.page {
            // A program that hides the cursor is likely to draw on its top row again.
            let spare = if screen.modes.cursor_hidden { 0 } else { spare };
            page.crop(&mut screen, size.rows().saturating_sub(spare));
            // If the terminal took other rows than these, the cursor's must still stay in sight.
            if !screen.is_alternate() {
                screen.drop_top((screen.cursor.row + 1).saturating_sub(size.rows()));
            }
        }
        screen.resize(size);
        screen
    }

    /// The row of a [fitted](Display::fit) `screen` from which a notice cannot reach the history.
    pub fn safe_row(&self, screen: &Screen) -> Option<u16> {
        if self.page.is_none() || screen.is_alternate() {
            return Some(0);
        }
        let below = screen.used_rows().max(screen.cursor.row + 1);
        Some(below.min(screen.size().rows() - 1)).filter(|&row| row > screen.cursor.row)
    }

    /// Gives the screen that is to lie under the next draw if that uses the alternate screen, and
    /// to stay after closing. It is [fitted](Display::fit) to a window of `size`.
    pub fn set_primary(&mut self, screen: &Screen, size: Size) {
        let fitted = self.fit(screen, size, 0);
        if let Some(page) = &mut self.page {
            page.set_primary(fitted);
        }
    }

    /// Appends what makes the terminal show `screen`, which must be the size of its window.
    pub fn draw(&mut self, screen: &Screen, out: &mut Vec<u8>) {
        let parked = self.page.as_ref().and_then(|page| page.parked(screen));
        let screen = parked.as_ref().unwrap_or(screen);
        let start = out.len();
        if !self.paint_page(screen, out) {
            let mut writer = Writer::new(Reader::Terminal, mem::take(&mut self.head), out);
            self.paint(&mut writer, screen);
            self.head = writer.head;
        }

        let mut modes = self.shown.modes;
        let large = out.len() - start > SMALL_FRAME;
        if large {
            // Hiding the cursor is for the terminals that lack synchronised output.
            out.splice(start..start, *b"\x1b[?2026h\x1b[?25l");
            modes.cursor_hidden = true;
        }
        let mut writer = Writer::new(Reader::Terminal, Head::default(), out);
        self.write_settings(&mut writer, &modes, screen);
        if large {
            writer.dec_mode(2026, false);
        }
        render::write_events(&mut writer, &self.shown, screen);
        self.shown = screen.clone();
    }

    /// Makes the next draw repaint every cell, as when something else has written to the terminal.
    pub fn invalidate(&mut self) {
        self.page.iter_mut().for_each(Page::invalidate);
        if self.canvas == Canvas::Shown {
            self.canvas = Canvas::Unknown;
        }
    }

    /// Gives the terminal back as it was. What was drawn outside the alternate screen stays, with
    /// the cursor on a fresh line below it.
    pub fn close(&mut self, out: &mut Vec<u8>) {
        self.head = Head::default();
        let mut writer = Writer::new(Reader::Terminal, Head::default(), out);
        writer.bytes(b"\x1b[0m");
        if self.on_alternate {
            self.use_alternate(&mut writer, false);
        } else if self.canvas != Canvas::Foreign && self.page.is_none() {
            let last = self.shown.rows.iter().rposition(|row| row.end() > 0);
            writer.move_to(Position {
                row: last.unwrap_or(0) as u16,
                column: 0,
            });
            writer.bytes(if last.is_some() { b"\r\n" } else { b"" });
        }
        self.page.iter_mut().for_each(|page| page.close(out));
        let mut writer = Writer::new(Reader::Terminal, Head::default(), out);
        let mut plain = self.shown.clone();
        plain.modes = Modes::default();
        *plain.properties_mut() = Properties {
            clipboard: self.shown.properties.clipboard.clone(),
            ..Properties::default()
        };
        // A terminal with no stack of titles is at least rid of ours.
        if !self.title_prefix.as_str().is_empty() || !self.shown.title().is_empty() {
            render::write_titles(&mut writer, None, &plain.properties, "");
        }
        render::write_modes(&mut writer, &self.shown.modes, &plain.modes);
        render::write_colors(&mut writer, &self.shown.properties, &plain.properties);
        writer.bytes(b"\x1b[?1l\x1b[23;0t");
        self.shown = plain;
        self.canvas = Canvas::Foreign;
    }

    /// Does what there is to do on the page, and returns whether that included showing `screen`.
    fn paint_page(&mut self, screen: &Screen, out: &mut Vec<u8>) -> bool {
        let Some(mut page) = self.page.take() else {
            return false;
        };
        let shows = !screen.is_alternate() || self.alternate_screen == AlternateScreen::Never;
        if shows || !self.on_alternate || page.has_history() {
            let mut writer = Writer::new(Reader::Terminal, mem::take(&mut self.head), out);
            self.use_alternate(&mut writer, false);
            page.print_history(screen.size(), out);
            match shows {
                true => page.paint(screen, out),
                false => page.paint_primary(out),
            }
        }
        self.page = Some(page);
        shows
    }

    fn paint(&mut self, writer: &mut Writer, screen: &Screen) {
        let rows = 0..screen.size().rows();
        if self.canvas == Canvas::Foreign && self.page.is_none() {
            // Scroll what the user had into their history, rather than paint over it.
            rows.clone().skip(1).for_each(|_| writer.bytes(b"\n"));
            self.canvas = Canvas::Unknown;
        }
        if self.alternate_screen == AlternateScreen::WithApplication {
            self.use_alternate(writer, screen.is_alternate());
        }
        if self.canvas == Canvas::Shown && self.shown.size() == screen.size() {
            writer.paint(&self.shown.rows, screen);
        } else {
            writer.bytes(b"\x1b[0m\x1b[r");
            writer.head = Head::default();
            // Row by row, because some terminals move a cleared screen into their history.
            rows.for_each(|row| writer.clear_row(row));
            writer.paint(&vec![Row::default(); screen.rows.len()], screen);
        }
        writer.set_link(None);
        self.canvas = Canvas::Shown;
    }

    fn write_settings(&self, writer: &mut Writer, modes: &Modes, screen: &Screen) {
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
            self.canvas = Canvas::Unknown;
        }
    }
}
