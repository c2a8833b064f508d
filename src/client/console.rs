//! The client's user interface, without I/O: the server's screen, with predictions, the status bar
//! and the path panel drawn over it.

use std::ops::Range;

use super::Settings;
use super::escape::{EscapeCommand, EscapeParser};
use super::panel::PathPanel;
use super::prediction::Predictor;
use super::session::{ResumptionCount, Session};
use super::status_bar::{self, ConnectionWarning};
use crate::datagram::{Path, PathEvent, Time};
use crate::login::Capability;
use crate::terminal::{AlternateScreen, Attributes, ColorQuery, Display, DisplayOptions};
use crate::terminal::{Screen, Size, Style};

const TITLE_PREFIX: &str = "[mpmosh] ";

/// Renders a session for the user's terminal, and turns the terminal's input into keys for the
/// session and commands for the client.
pub struct Console {
    display: Display,
    alternate_screen: AlternateScreen,
    size: Size,
    color_query: ColorQuery,
    escape: EscapeParser,
    predictor: Predictor,
    /// The value of [`Session::resumptions`] that the predictor and the display last saw.
    resumptions: ResumptionCount,
    panel: PathPanel,
    shows_panel: bool,
    server_port: u16,
}

impl Console {
    /// A console for a window of `size`.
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
            resumptions: ResumptionCount::default(),
            panel: PathPanel::default(),
            shows_panel: false,
            server_port: settings.servers[0].port(),
        }
    }

    /// Sets the terminal up for drawing. Call it at the start, and to resume after
    /// [`close`](Self::close).
    pub fn open(&mut self, out: &mut Vec<u8>) {
        self.display.open(out);
    }

    /// Removes the overlays and restores the terminal's settings, as before suspending.
    pub fn close(&mut self, session: &Session, out: &mut Vec<u8>) {
        let last = match self.is_full_screen_on_primary(session) {
            true => session.screen(),
            false => session.primary(),
        };
        let screen = self.display.fit(session.screen(), self.size, 0);
        self.display.set_primary(last, self.size);
        self.display.draw(&screen, out);
        self.display.close(out);
    }

    /// Prints all remaining history, and then [closes](Self::close). Call it when the session ends.
    pub fn finish(&mut self, session: &mut Session, out: &mut Vec<u8>) {
        self.display.add_history(session.take_last_history());
        self.close(session, out);
    }

    /// Prints the session's `last` screen at the cursor, if it was drawn on the alternate screen
    /// and so vanished on closing. Call it after [`finish`](Self::finish), when the remote command
    /// has ended.
    pub fn print_last_screen(&self, last: &Screen, out: &mut Vec<u8>) {
        if self.alternate_screen == AlternateScreen::WholeSession {
            Display::print(last, self.size, out);
        }
    }

    /// Handles input from the terminal. Returns the first command that the caller must carry out:
    /// quit, detach or suspend.
    pub fn handle_input(
        &mut self,
        now: Time,
        input: &[u8],
        session: &mut Session,
    ) -> Option<EscapeCommand> {
        let mut typed = Vec::new();
        if let Some(colors) = self.color_query.filter(input, &mut typed) {
            session.set_colors(now, colors);
        }
        let mut keys = Vec::new();
        let mut for_caller = None;
        for byte in typed {
            match self.escape.feed(byte, &mut keys) {
                Some(EscapeCommand::TogglePaths) => self.shows_panel = !self.shows_panel,
                Some(EscapeCommand::Repaint) => self.invalidate(),
                command => for_caller = for_caller.or(command),
            }
        }
        if !keys.is_empty() {
            self.follow_resumption(session);
            self.predictor.handle_keys(now, &keys, session.into());
            session.send_keys(now, &keys);
        }
        for_caller
    }

    /// Records a path event for the path panel.
    pub fn handle_path_event(&mut self, event: &PathEvent) {
        self.panel.record(event);
    }

    /// Handles a new window size. Does nothing if `size` is unchanged.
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

    /// Appends the sequences that bring the terminal up to date, or nothing if it already is.
    pub fn draw<'a>(
        &mut self,
        now: Time,
        session: &mut Session,
        interface_name: impl Fn(Path) -> Option<&'a str>,
        out: &mut Vec<u8>,
    ) {
        // On each switch to the alternate screen, tmux splits a line that wraps from its history
        // into the top row. So leave no such line while a switch may come.
        let can_join = !self.shows_panel && !self.is_full_screen_on_primary(session);
        self.display.add_history(session.take_history(can_join));
        self.follow_resumption(session);
        let predicted = self.predictor.predict(now, session.into());
        let mut lines = Vec::from_iter(
            self.status_text(now, session)
                .map(|text| (text, status_bar::style())),
        );
        let latest = predicted.as_ref().unwrap_or(session.screen());
        let mut screen = self.display.fit(latest, self.size, lines.len() as u16);
        if self.shows_panel {
            let (paths, width) = (session.endpoint().paths(), self.size.columns().into());
            let table = self.panel.lines(paths, interface_name, width);
            let plain = Style {
                attributes: Attributes::empty(),
                ..status_bar::style()
            };
            let close = self.escape.keys_for('p').unwrap_or_default();
            lines.push((format!("Network paths. To close: {close}"), plain));
            lines.extend(
                table.into_iter().zip(
                    [status_bar::style()]
                        .into_iter()
                        .chain(std::iter::repeat(plain)),
                ),
            );
        }
        self.overlay(&mut screen, &lines);
        if screen.is_alternate() {
            self.display.set_primary(session.primary(), self.size);
        }
        self.display.draw(&screen, out);
    }

    /// When the display next changes without any new input.
    pub fn next_deadline(&self, now: Time, session: &Session) -> Option<Time> {
        let warning = ConnectionWarning::next_change(now, &session.contact());
        warning
            .into_iter()
            .chain(self.predictor.next_deadline(now))
            .min()
    }

    fn follow_resumption(&mut self, session: &Session) {
        let last = std::mem::replace(&mut self.resumptions, session.resumptions());
        if self.resumptions.total != last.total {
            self.predictor.reset();
        }
        if self.resumptions.crashes != last.crashes {
            self.display.restart_event_counts();
        }
    }

    /// The text of the status bar, if it is to be shown.
    fn status_text(&self, now: Time, session: &Session) -> Option<String> {
        let text = self.escape.help().or_else(|| {
            let warning =
                ConnectionWarning::at(now, &session.contact())?.text(now, self.server_port);
            Some(match self.escape.keys_for('.') {
                _ if session.is_quitting() => format!("{warning} Quitting."),
                Some(keys) => format!("{warning} To quit: {keys}"),
                None => warning,
            })
        })?;
        Some(format!("mpmosh: {text}"))
    }

    /// Draws `lines` over `screen`, where a shrinking window cannot push them into the terminal's
    /// history.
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
        let rows = match self.shows_panel {
            true => panel_rows(screen.cursor().row, self.size.rows(), lines.len()),
            false => first.unwrap_or(0)..self.size.rows(),
        };
        for (row, (text, style)) in rows.zip(lines) {
            status_bar::draw_row(screen, row, text, *style);
        }
    }

    /// Whether a full-screen program is being drawn on the local primary screen, as with
    /// `--no-init`.
    fn is_full_screen_on_primary(&self, session: &Session) -> bool {
        self.alternate_screen == AlternateScreen::Never && session.screen().is_alternate()
    }
}

/// The rows for a panel of `lines` lines, which never include the cursor's: at the top of the
/// window if it fits there, and otherwise on the side of the cursor that has more room.
fn panel_rows(cursor_row: u16, window_rows: u16, lines: usize) -> Range<u16> {
    let lines = u16::try_from(lines).unwrap_or(u16::MAX);
    let rows_below = window_rows.saturating_sub(cursor_row + 1);
    if cursor_row >= lines.min(rows_below) {
        0..lines.min(cursor_row)
    } else {
        window_rows - lines.min(rows_below)..window_rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_panel_avoids_the_cursor_and_is_cut_only_if_it_fits_on_neither_side() {
        for (cursor_row, lines, rows) in [
            (0, 4, 6..10),
            (3, 4, 6..10),
            (4, 4, 0..4),
            (9, 4, 0..4),
            (3, 20, 4..10),
            (6, 20, 0..6),
        ] {
            assert_eq!(panel_rows(cursor_row, 10, lines), rows);
        }
        assert!(panel_rows(0, 1, 4).is_empty());
    }
}
