//! What the user sees and types, without I/O: the server's screen with the client's own overlays.

use super::Settings;
use super::bar::{self, Trouble};
use super::escape::{Command, EscapeParser};
use super::panel::Panel;
use super::prediction::Predictor;
use super::session::Session;
use crate::login::Capability;
use crate::multipath::{Path, PathEvent, Time};
use crate::terminal::{AlternateScreen, Attributes, ColorQuery, Display, DisplayOptions};
use crate::terminal::{Screen, Size, Style};

const TITLE_PREFIX: &str = "[mpmosh] ";

/// Turns a session into bytes for the user's terminal, and the terminal's bytes into its input.
pub struct Console {
    display: Display,
    alternate_screen: AlternateScreen,
    size: Size,
    color_query: ColorQuery,
    escape: EscapeParser,
    predictor: Predictor,
    panel: Panel,
    shows_panel: bool,
    server_port: u16,
}

impl Console {
    /// For a window of `size`.
    pub fn new(settings: &Settings, size: Size) -> Self {
        let alternate_screen = match settings.init_terminal {
            true if settings.scrollback => AlternateScreen::WithApplication,
            true => AlternateScreen::WholeSession,
            false => AlternateScreen::Never,
        };
        let title_prefix = settings.prefix_title.then(|| TITLE_PREFIX.into());
        let options = DisplayOptions {
            alternate_screen,
            title_prefix,
        };
        Self {
            display: match settings.scrollback {
                true => Display::with_scrollback(options),
                false => Display::new(options),
            },
            alternate_screen,
            size,
            color_query: ColorQuery::default(),
            escape: EscapeParser::new(settings.escape_key, settings.wire.has(Capability::Reattach)),
            predictor: Predictor::new(settings.prediction, settings.overwrite),
            panel: Panel::default(),
            shows_panel: false,
            server_port: settings.servers[0].port(),
        }
    }

    /// Takes the terminal over.
    pub fn open(&mut self, out: &mut Vec<u8>) {
        self.display.open(out);
    }

    /// Gives the terminal back, with none of our overlays left on it.
    pub fn close(&mut self, session: &Session, out: &mut Vec<u8>) {
        let last = match self.is_drawn_over(session) {
            true => session.screen(),
            false => session.primary(),
        };
        let screen = self.display.fit(session.screen(), self.size, 0);
        self.display.set_primary(last, self.size);
        self.display.draw(&screen, out);
        self.display.close(out);
    }

    /// The same, for good.
    pub fn finish(&mut self, session: &mut Session, out: &mut Vec<u8>) {
        self.display.add_history(session.take_last_history());
        self.close(session, out);
    }

    /// After [`finish`](Self::finish), shows a command's last output, if it went with the session.
    pub fn leave_behind(&self, last: &Screen, out: &mut Vec<u8>) {
        if self.alternate_screen == AlternateScreen::WholeSession {
            Display::print(last, self.size, out);
        }
    }

    /// Takes what the terminal sent. Returns a command that needs the process, not just us.
    pub fn handle_input(
        &mut self,
        now: Time,
        input: &[u8],
        session: &mut Session,
    ) -> Option<Command> {
        let mut typed = Vec::new();
        if let Some(colors) = self.color_query.filter(input, &mut typed) {
            session.set_colors(now, colors);
        }
        let mut keys = Vec::new();
        let mut for_process = None;
        for byte in typed {
            match self.escape.feed(byte, &mut keys) {
                Some(Command::TogglePaths) => self.shows_panel = !self.shows_panel,
                Some(Command::Repaint) => self.invalidate(),
                command => for_process = for_process.or(command),
            }
        }
        if !keys.is_empty() {
            self.predictor.handle_keys(now, &keys, session.into());
            session.send_keys(now, &keys);
        }
        for_process
    }

    /// Notes what the panel will show.
    pub fn handle_path_event(&mut self, event: &PathEvent) {
        self.panel.record(event);
    }

    /// Follows the window, if `size` is a change.
    pub fn resize(&mut self, now: Time, size: Size, session: &mut Session) {
        if std::mem::replace(&mut self.size, size) != size {
            self.predictor.handle_resize(now, session.into());
            session.resize(now, size);
            self.display.resize(size);
            self.invalidate();
        }
    }

    /// Makes the next draw repaint everything.
    pub fn invalidate(&mut self) {
        self.display.invalidate();
    }

    /// Appends what brings the terminal up to date, which is nothing if nothing has changed.
    pub fn draw<'a>(
        &mut self,
        now: Time,
        session: &mut Session,
        interface_name: impl Fn(Path) -> Option<&'a str>,
        out: &mut Vec<u8>,
    ) {
        // tmux cuts a line that lies across the top whenever it goes back to the alternate screen.
        let can_join = !self.shows_panel && !self.is_drawn_over(session);
        self.display.add_history(session.take_history(can_join));
        let predicted = self.predictor.predict(now, session.into());
        let mut lines = Vec::from_iter(self.notice(now, session).map(|text| (text, bar::style())));
        let latest = predicted.as_ref().unwrap_or(session.screen());
        let mut screen = self.display.fit(latest, self.size, lines.len() as u16);
        if self.shows_panel {
            let (paths, width) = (session.endpoint().paths(), self.size.columns().into());
            let table = self.panel.lines(paths, interface_name, width);
            let plain = Style {
                attributes: Attributes::empty(),
                ..bar::style()
            };
            lines.extend(
                table
                    .into_iter()
                    .zip([bar::style()].into_iter().chain(std::iter::repeat(plain))),
            );
        }
        self.overlay(&mut screen, &lines);
        if screen.is_alternate() {
            self.display.set_primary(session.primary(), self.size);
        }
        self.display.draw(&screen, out);
    }

    /// When the picture changes by itself.
    pub fn next_deadline(&self, now: Time, session: &Session) -> Option<Time> {
        let bar = Trouble::next_change(now, &session.contact());
        bar.into_iter()
            .chain(self.predictor.next_deadline(now))
            .min()
    }

    fn notice(&self, now: Time, session: &Session) -> Option<String> {
        let text = self.escape.help().or_else(|| {
            let trouble = Trouble::at(now, &session.contact())?.text(now, self.server_port);
            Some(match self.escape.quit_keys() {
                _ if session.is_quitting() => format!("{trouble} Quitting."),
                Some(keys) => format!("{trouble} To quit: {keys}"),
                None => trouble,
            })
        })?;
        Some(format!("mpmosh: {text}"))
    }

    /// Puts `lines` where a window that shrinks cannot push them into its history.
    fn overlay(&self, screen: &mut Screen, lines: &[(String, Style)]) {
        if lines.is_empty() {
            return;
        }
        let first = self
            .display
            .first_overlay_row(screen)
            .filter(|_| !self.shows_panel);
        if first.is_none() {
            screen.mark_alternate();
        }
        for (row, (text, style)) in (first.unwrap_or(0)..self.size.rows()).zip(lines) {
            bar::cover(screen, row, text, *style);
        }
    }

    /// Whether a full-screen program is drawn in the primary screen's place.
    fn is_drawn_over(&self, session: &Session) -> bool {
        self.alternate_screen == AlternateScreen::Never && session.screen().is_alternate()
    }
}
