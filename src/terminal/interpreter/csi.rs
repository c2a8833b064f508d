//! Control sequences: `CSI params marks action`.

use std::ops::Range;

use vte::Params;

use super::{Interpreter, TabStops};

/// The deepest stack of saved titles, as in xterm.
const MAX_SAVED_TITLES: usize = 10;

impl Interpreter {
    /// Runs a control sequence. `marks` are its private marker and intermediate bytes.
    pub fn csi(&mut self, params: &Params, marks: &[u8], action: u8) {
        let mut values = params.iter().map(|param| param[0]);
        if self.flags.printer {
            self.flags.printer = (marks, action, values.next()) != (&[], b'i', Some(4));
            return;
        }
        match (marks, action) {
            ([], b'm') => self.select_style(params.iter()),
            ([], b'h' | b'l') => values.for_each(|mode| self.set_ansi_mode(mode, action == b'h')),
            ([b'?'], b'h' | b'l') => {
                values.for_each(|mode| self.set_dec_mode(mode, action == b'h'))
            }
            _ => {
                let [first, second] = [(); 2].map(|()| values.next().unwrap_or(0));
                match marks {
                    [] => self.plain_csi(action, first, second),
                    _ => self.marked_csi(marks, action, first),
                }
            }
        }
    }

    /// SGR.
    #[inline]
    pub fn select_style<'a>(&mut self, params: impl Iterator<Item = &'a [u16]>) {
        if !self.flags.printer {
            let mut style = self.pen.cell.style();
            style.apply_sgr(params);
            self.pen.cell.set_style(style);
        }
    }

    fn plain_csi(&mut self, action: u8, first: u16, second: u16) {
        let count = first.max(1);
        match action {
            b'@' => self.insert_characters(count),
            b'A' => self.move_up(count),
            b'B' | b'e' => self.move_down(count),
            b'C' | b'a' => self.move_right(count),
            b'D' => self.move_left(count),
            b'E' => {
                self.move_down(count);
                self.carriage_return();
            }
            b'F' => {
                self.move_up(count);
                self.carriage_return();
            }
            b'G' | b'`' => self.go_to_column(count - 1),
            b'H' | b'f' => {
                self.go_to_row(count - 1);
                self.go_to_column(second.saturating_sub(1));
            }
            b'I' => self.tab_forward(count),
            b'J' => self.erase_in_display(first),
            b'K' => self.erase_in_line(first),
            b'L' => self.insert_lines(count),
            b'M' => self.delete_lines(count),
            b'P' => self.delete_characters(count),
            b'S' => self.scroll_up(count),
            // With more parameters, this starts highlight tracking.
            b'T' if second == 0 => self.scroll_down(count),
            b'X' => self.erase_characters(count),
            b'Z' => self.tab_backward(count),
            b'b' => self.repeat(count),
            b'c' if first == 0 => self.report_identity(),
            b'd' => self.go_to_row(count - 1),
            b'g' if first == 0 => self.tab_stops.set(self.screen.cursor.column, false),
            b'g' if first == 3 => self.tab_stops.clear(),
            b'i' => self.flags.printer = first == 5,
            b'n' if first == 5 => self.replies.push(format_args!("\x1b[0n")),
            b'n' if first == 6 => self.report_cursor(""),
            b'r' => self.set_top_and_bottom(first, second),
            b's' if self.flags.side_margins => self.set_left_and_right(first, second),
            b's' => self.save_cursor(),
            b't' => self.window_operation(first, second),
            b'u' => self.restore_cursor(),
            _ => {}
        }
    }

    fn marked_csi(&mut self, marks: &[u8], action: u8, first: u16) {
        match (marks, action, first) {
            // No cell is ever protected, so selective erasing is erasing.
            (b"?", b'J', _) => self.erase_in_display(first),
            (b"?", b'K', _) => self.erase_in_line(first),
            (b"?", b'W', 5) => self.tab_stops = TabStops::default(),
            (b"?", b'n', 6) => self.report_cursor("?"),
            (b">", b'c', 0) => self.replies.push(format_args!("\x1b[>1;10;0c")),
            (b">", b'q', 0) => self.report_version(),
            (b"!", b'p', _) => self.soft_reset(),
            (b"$", b'p', _) => self.report_mode("", first, self.ansi_mode(first)),
            (b"?$", b'p', _) => self.report_mode("?", first, self.dec_mode(first)),
            (b" ", b'q', ..=6) => self.screen.modes.cursor_shape = first,
            _ => {}
        }
    }

    /// DECSTBM.
    fn set_top_and_bottom(&mut self, top: u16, bottom: u16) {
        if let Some(rows) = margins(top, bottom, self.rows()) {
            self.margins.rows = rows;
            self.home();
        }
    }

    /// DECSLRM.
    fn set_left_and_right(&mut self, left: u16, right: u16) {
        if let Some(columns) = margins(left, right, self.columns()) {
            self.margins.columns = columns;
            self.home();
        }
    }

    /// XTWINOPS. Titles are never reported: that would let output type commands.
    fn window_operation(&mut self, operation: u16, which: u16) {
        match operation {
            18 => {
                let (rows, columns) = (self.rows(), self.columns());
                self.replies.push(format_args!("\x1b[8;{rows};{columns}t"));
            }
            22 => {
                if self.title_stack.len() == MAX_SAVED_TITLES {
                    self.title_stack.remove(0);
                }
                let now = &self.screen.properties;
                self.title_stack
                    .push((now.icon_name.clone(), now.title.clone()));
            }
            23 => {
                let Some((icon_name, title)) = self.title_stack.pop() else {
                    return;
                };
                if which != 2 {
                    self.screen.properties_mut().icon_name = icon_name;
                }
                if which != 1 {
                    self.screen.properties_mut().title = title;
                }
            }
            _ => {}
        }
    }
}

/// The span from `first` to `last`, counted from 1 with 0 for the edge, if it has room to scroll.
fn margins(first: u16, last: u16, edge: u16) -> Option<Range<u16>> {
    let span = first.saturating_sub(1)..if last == 0 { edge } else { last.min(edge) };
    (span.len() >= 2 || span == (0..edge)).then_some(span)
}
