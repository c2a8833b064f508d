//! A model of a line editor, which predicts the effect of a key on the screen.

use super::key::Keystroke;
use crate::terminal::{Cell, Position, Screen, Style, Underline};

/// A run of this many blanks ends the text that an edit shifts. Text beyond it is more likely a
/// right-hand prompt, or another tmux pane.
const TEXT_END_BLANKS: u16 = 8;

pub struct LineEditor {
    /// Typed characters replace those under the cursor instead of being inserted.
    pub overwrite: bool,
    pub prompt_end: PromptEnd,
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
        let column = match key {
            Keystroke::Char(c) => {
                let cell = typed_cell(screen, c, underline);
                let column = step_right(cell.width())?;
                if !self.overwrite {
                    move_text(screen, column);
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
                match self.overwrite {
                    true => erase(screen, previous.column, cursor.column),
                    false => move_text(screen, previous.column),
                }
                previous.column
            }
            Keystroke::Left => self.step_left(screen)?.column,
            Keystroke::Right if end_of_text(screen) > cursor.column => {
                step_right(screen.cell(cursor).width())?
            }
            Keystroke::Right | Keystroke::Enter | Keystroke::Other => return None,
        };
        screen.set_cursor(Position { column, ..cursor });
        Some(())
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
