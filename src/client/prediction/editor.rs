//! What a line editor does with a key.

use super::key::Key;
use crate::terminal::{Cell, Position, Screen, Style, Underline};

/// This many blanks end the text that an edit moves. What lies beyond is more likely a prompt on
/// the right, or the next pane.
const GAP: u16 = 8;

pub struct Editor {
    /// Characters replace those under the cursor.
    pub overwrite: bool,
    pub margin: Margin,
}

/// Where the prompt ends, and the cursor cannot go back.
#[derive(Clone, Copy)]
pub enum Margin {
    Unknown,
    /// The line is new, so its first key will tell.
    AtNextEcho,
    At(Position),
}

impl Editor {
    /// Plays `key` on `screen`. Where applications differ, as at either end of a line, leaves it
    /// alone and returns `None`.
    pub fn press(&self, screen: &mut Screen, key: Key, underline: bool) -> Option<()> {
        let cursor = screen.cursor();
        let columns = screen.size().columns();
        let step_right = |width| Some(cursor.column + width).filter(|&column| column < columns);
        if screen.cell(cursor).width() == 0 {
            return None;
        }
        let column = match key {
            Key::Char(c) => {
                let cell = typed_cell(screen, c, underline);
                let column = step_right(cell.width())?;
                if !self.overwrite {
                    move_text(screen, column);
                }
                screen.set_cell(cursor, cell);
                column
            }
            Key::Backspace => {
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
            Key::Left => self.step_left(screen)?.column,
            Key::Right if end_of_text(screen) > cursor.column => {
                step_right(screen.cell(cursor).width())?
            }
            Key::Right | Key::Enter | Key::Other => return None,
        };
        screen.set_cursor(Position { column, ..cursor });
        Some(())
    }

    fn step_left(&self, screen: &Screen) -> Option<Position> {
        match self.margin {
            Margin::At(margin) if margin == screen.cursor() => None,
            _ => previous_character(screen),
        }
    }
}

/// `c` in the style of the character before the cursor.
fn typed_cell(screen: &Screen, c: char, underline: bool) -> Cell {
    let neighbour = previous_character(screen).unwrap_or(screen.cursor());
    let mut style = screen.cell(neighbour).style();
    if underline {
        style.underline = Underline::Single;
    }
    Cell::new(c.encode_utf8(&mut [0; 4]), style)
}

/// Moves the text from the cursor on so that it starts at column `to`.
fn move_text(screen: &mut Screen, to: u16) {
    let (from, end) = (screen.cursor().column, end_of_text(screen));
    let text: Vec<Cell> = (from..end)
        .map(|column| screen.cell(on_line(screen, column)).clone())
        .collect();
    erase(screen, from.min(to), end);
    for (column, cell) in (to..).zip(text) {
        screen.set_cell(on_line(screen, column), cell);
    }
}

/// Blanks the columns from `start` up to `end`, and keeps their background.
fn erase(screen: &mut Screen, start: u16, end: u16) {
    for column in start..end {
        let at = on_line(screen, column);
        let style = Style {
            background: screen.cell(at).style().background,
            ..Style::default()
        };
        screen.set_cell(at, Cell::new(" ", style));
    }
}

/// The column after the text that starts at the cursor.
fn end_of_text(screen: &Screen) -> u16 {
    let is_blank = |column| screen.cell(on_line(screen, column)).text() == " ";
    let columns = screen.size().columns();
    (screen.cursor().column..columns)
        .find(|&column| (column..column + GAP).all(is_blank))
        .unwrap_or(columns)
}

fn previous_character(screen: &Screen) -> Option<Position> {
    (0..screen.cursor().column)
        .map(|column| on_line(screen, column))
        .rfind(|&at| screen.cell(at).width() > 0)
}

fn on_line(screen: &Screen, column: u16) -> Position {
    Position {
        column,
        ..screen.cursor()
    }
}
