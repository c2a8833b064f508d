//! A model of a line editor, which predicts the effect of a key on the screen.

use std::ops::Range;

use super::key::Keystroke;
use crate::terminal::{Cell, Position, Screen, Style, Underline};

/// A run of this many blanks ends the text that an edit shifts. Text beyond it is more likely a
/// right-hand prompt, or another tmux pane.
const TEXT_END_BLANKS: u16 = 8;

pub struct LineEditor {
    /// Typed characters replace those under the cursor instead of being inserted.
    pub overwrite: bool,
    pub prompt_end: PromptEnd,
    /// The style in which the shell last showed an autosuggestion: text after the cursor that is
    /// not part of the line.
    pub suggestion_style: Option<Style>,
}

/// Where the prompt ends. The cursor cannot move left of it.
#[derive(Clone, Copy)]
pub enum PromptEnd {
    Unknown,
    /// A new line has begun. The prompt ends where its first key is echoed.
    AtNextEcho,
    At(Position),
}

impl LineEditor {
    /// Applies `key` to `screen`. Where applications differ, as at either end of a line, leaves
    /// `screen` unchanged and returns `None`.
    pub fn press(&self, screen: &mut Screen, key: Keystroke, underline: bool) -> Option<()> {
        let cursor = screen.cursor();
        let columns = screen.size().columns();
        let step_right = |width| Some(cursor.column + width).filter(|&column| column < columns);
        if screen.cell(cursor).width() == 0 {
            return None;
        }
        let suggestion = self.suggestion(screen);
        let is_at_suggestion = suggestion.contains(&cursor.column);
        let column = match key {
            Keystroke::Char(c) => {
                let cell = typed_cell(screen, c, underline);
                let column = step_right(cell.width())?;
                // Typing a suggestion's next character leaves the rest of it in place.
                if !is_at_suggestion || screen.cell(cursor).text() != cell.text() {
                    erase(screen, suggestion.start, suggestion.end);
                    if !self.overwrite {
                        move_text(screen, column);
                    }
                }
                screen.set_cell(cursor, cell);
                column
            }
            Keystroke::Backspace => {
                let previous = self.step_left(screen)?;
                // Some editors erase a whole cluster, and some its last code point.
                if screen.cell(previous).text().chars().count() > 1 {
                    return None;
                }
                erase(screen, suggestion.start, suggestion.end);
                match self.overwrite {
                    true => erase(screen, previous.column, cursor.column),
                    false => move_text(screen, previous.column),
                }
                previous.column
            }
            Keystroke::Left => self.step_left(screen)?.column,
            // Right accepts a suggestion, of which only a part may be visible.
            Keystroke::Right if !is_at_suggestion && end_of_text(screen) > cursor.column => {
                step_right(screen.cell(cursor).width())?
            }
            Keystroke::Right | Keystroke::Enter | Keystroke::Other => return None,
        };
        screen.set_cursor(Position { column, ..cursor });
        Some(())
    }

    /// Learns the style of autosuggestions from two successive screens of the server. One has
    /// appeared if the line ended at the cursor, and now goes on after it in a style of its own.
    pub fn learn_suggestion_style(&mut self, before: &Screen, after: &Screen) {
        let (old, new) = (before.cursor(), after.cursor());
        let end = end_of_text(after);
        let ended_at_cursor = end_of_text(before) == old.column;
        if !ended_at_cursor || old.row != new.row || end <= old.column.max(new.column) {
            return;
        }
        let style_at = |column| after.cell(in_cursor_row(after, column)).style();
        let style = style_at(end - 1);
        let is_distinct = style != Style::default()
            && previous_character(after).is_some_and(|at| style_at(at.column) != style);
        if is_distinct && trailing_text(after, style).start == new.column {
            self.suggestion_style = Some(style);
        }
    }

    /// The columns of the autosuggestion in the cursor's row. Empty if there is none.
    pub fn suggestion(&self, screen: &Screen) -> Range<u16> {
        let end = end_of_text(screen);
        let typed_style = previous_character(screen).map(|at| screen.cell(at).style());
        self.suggestion_style
            .filter(|&style| typed_style != Some(style))
            .map_or(end..end, |style| trailing_text(screen, style))
    }

    fn step_left(&self, screen: &Screen) -> Option<Position> {
        match self.prompt_end {
            PromptEnd::At(prompt_end) if prompt_end == screen.cursor() => None,
            _ => previous_character(screen),
        }
    }
}

/// A cell that shows `c` in the style of the character before the cursor.
fn typed_cell(screen: &Screen, c: char, underline: bool) -> Cell {
    let neighbour = previous_character(screen).unwrap_or(screen.cursor());
    let mut style = screen.cell(neighbour).style();
    if underline {
        style.underline = Underline::Single;
    }
    Cell::new(c.encode_utf8(&mut [0; 4]), style)
}

/// Shifts the text that starts at the cursor so that it starts at column `to`.
fn move_text(screen: &mut Screen, to: u16) {
    let (from, end) = (screen.cursor().column, end_of_text(screen));
    let text: Vec<Cell> = (from..end)
        .map(|column| screen.cell(in_cursor_row(screen, column)).clone())
        .collect();
    erase(screen, from.min(to), end);
    for (column, cell) in (to..).zip(text) {
        screen.set_cell(in_cursor_row(screen, column), cell);
    }
}

/// Blanks the columns from `start` up to `end`, and keeps their background.
fn erase(screen: &mut Screen, start: u16, end: u16) {
    for column in start..end {
        let at = in_cursor_row(screen, column);
        let style = Style {
            background: screen.cell(at).style().background,
            ..Style::default()
        };
        screen.set_cell(at, Cell::new(" ", style));
    }
}

/// The last columns of the text after the cursor, as far back as they are blank or in `style`.
fn trailing_text(screen: &Screen, style: Style) -> Range<u16> {
    let (cursor, end) = (screen.cursor().column, end_of_text(screen));
    let has_other_style = |&column: &u16| {
        let cell = screen.cell(in_cursor_row(screen, column));
        cell.text() != " " && cell.style() != style
    };
    let last_other = (cursor..end).rfind(has_other_style);
    last_other.map_or(cursor, |column| column + 1)..end
}

/// The column after the text that starts at the cursor.
fn end_of_text(screen: &Screen) -> u16 {
    let is_blank = |column| screen.cell(in_cursor_row(screen, column)).text() == " ";
    let columns = screen.size().columns();
    (screen.cursor().column..columns)
        .find(|&column| (column..column + TEXT_END_BLANKS).all(is_blank))
        .unwrap_or(columns)
}

fn previous_character(screen: &Screen) -> Option<Position> {
    (0..screen.cursor().column)
        .map(|column| in_cursor_row(screen, column))
        .rfind(|&at| screen.cell(at).width() > 0)
}

fn in_cursor_row(screen: &Screen, column: u16) -> Position {
    Position {
        column,
        ..screen.cursor()
    }
}
