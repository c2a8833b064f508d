//! Control sequences: `CSI parameters intermediates final`.

use std::ops::Range;

use vte::Params;

use super::protection::EraseKind;
use super::{Interpreter, MAX_SAVED_TITLES, TabStops};

impl Interpreter {
    /// Runs a control sequence. `intermediates` holds its private marker, if any, and its
    /// intermediate bytes.
    pub fn csi(&mut self, params: &Params, intermediates: &[u8], final_byte: u8) {
        let mut values = params.iter().map(|param| param[0]);
        if self.modes.printer {
            self.modes.printer = (intermediates, final_byte, values.next()) != (&[], b'i', Some(4));
            return;
        }
        match (intermediates, final_byte) {
            ([], b'm') => self.select_style(params.iter()),
            ([], b'h' | b'l') => {
                values.for_each(|mode| self.set_ansi_mode(mode, final_byte == b'h'))
            }
            ([b'?'], b'h' | b'l') => {
                values.for_each(|mode| self.set_dec_mode(mode, final_byte == b'h'))
            }
            // No server's diff uses these, and with them a few bytes can change every cell.
            ([b' '], b'@' | b'A') | ([b'"' | b'$' | b'\'' | b'*'], b'q'..) if !self.is_diff() => {
                self.editing_csi(intermediates[0], final_byte, values)
            }
            _ => {
                let [first, second] = [(); 2].map(|()| values.next().unwrap_or(0));
                match intermediates {
                    [] => self.csi_without_intermediates(final_byte, first, second),
                    _ => self.csi_with_intermediates(intermediates, final_byte, first),
                }
            }
        }
    }

    /// SGR: select graphic rendition.
    #[inline]
    pub fn select_style<'a>(&mut self, params: impl Iterator<Item = &'a [u16]>) {
        if !self.modes.printer {
            let mut style = self.pen.cell.style();
            style.apply_sgr(params);
            self.pen.cell.set_style(style);
            self.count_pen_extra();
        }
    }

    /// Runs a sequence that edits columns or rectangles, or protects cells.
    fn editing_csi(
        &mut self,
        intermediate: u8,
        final_byte: u8,
        mut values: impl Iterator<Item = u16>,
    ) {
        let mut next = || values.next().unwrap_or(0);
        let leading = [(); 4].map(|()| next());
        let [first, second, third, fourth] = leading;
        let count = first.max(1);
        match (intermediate, final_byte) {
            (b' ', b'@') => self.scroll_left(count),
            (b' ', b'A') => self.scroll_right(count),
            (b'\'', b'}') => self.insert_columns(count),
            (b'\'', b'~') => self.delete_columns(count),
            (b'"', b'q') => self.select_protection(first),
            (b'*', b'x') if first <= 2 => self.modes.rectangular_extent = first == 2,
            (b'$', b'r') => self.change_attributes(leading, values),
            (b'$', b't') => self.reverse_attributes(leading, values),
            (b'$', b'v') => {
                // There is only one page.
                let [_source_page, top, left] = [(); 3].map(|()| next());
                self.copy_rectangle(leading, top, left);
            }
            (b'$', b'x') => self.fill_rectangle(first, [second, third, fourth, next()]),
            (b'$', b'z') => self.fill_rectangle(b' '.into(), leading),
            (b'$', b'{') => self.selective_erase_rectangle(leading),
            _ => {}
        }
    }

    fn csi_without_intermediates(&mut self, final_byte: u8, first: u16, second: u16) {
        let count = first.max(1);
        match final_byte {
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
            b'G' | b'`' => self.move_to_column(count - 1),
            b'H' | b'f' => {
                self.move_to_row(count - 1);
                self.move_to_column(second.saturating_sub(1));
            }
            b'I' => self.tab_forward(count),
            b'J' => self.erase_in_display(first, EraseKind::Ordinary),
            b'K' => self.erase_in_line(first, EraseKind::Ordinary),
            b'L' => self.insert_lines(count),
            b'M' => self.delete_lines(count),
            b'P' => self.delete_characters(count),
            b'S' => self.scroll_up(count),
            // With more parameters, `CSI T` is xterm's highlight mouse tracking, not SD.
            b'T' if second == 0 => self.scroll_down(count),
            b'X' => self.erase_characters(count),
            b'Z' => self.tab_backward(count),
            b'b' => self.repeat(count),
            b'c' if first == 0 => self.report_device_attributes(),
            b'd' => self.move_to_row(count - 1),
            b'g' if first == 0 => self.tab_stops.set(self.screen.cursor.column, false),
            b'g' if first == 3 => self.tab_stops.clear(),
            b'i' => self.modes.printer = first == 5,
            b'n' if first == 5 => self.replies.push(format_args!("\x1b[0n")),
            b'n' if first == 6 => self.report_cursor(""),
            b'r' => self.set_top_and_bottom(first, second),
            b's' if self.modes.side_margins => self.set_left_and_right(first, second),
            b's' => self.save_cursor(),
            b't' => self.window_operation(first, second),
            b'u' => self.restore_cursor(),
            _ => {}
        }
    }

    fn csi_with_intermediates(&mut self, intermediates: &[u8], final_byte: u8, first: u16) {
        match (intermediates, final_byte, first) {
            (b"?", b'J', _) => self.erase_in_display(first, EraseKind::Selective),
            (b"?", b'K', _) => self.erase_in_line(first, EraseKind::Selective),
            (b"?", b'W', 5) => self.tab_stops = TabStops::default(),
            (b"?", b'n', 6) => self.report_cursor("?"),
            // DSR for the printer: there is none.
            (b"?", b'n', 15) => self.replies.push(format_args!("\x1b[?13n")),
            (b"?", b'S', _) => self.report_no_graphics(first),
            // DA3: the unit ID, which is zero as in xterm.
            (b"=", b'c', 0) => self.replies.push(format_args!("\x1bP!|00000000\x1b\\")),
            (b">", b'c', 0) => self.replies.push(format_args!("\x1b[>1;10;0c")),
            (b">", b'q', 0) => self.report_version(),
            (b"!", b'p', _) => self.soft_reset(),
            (b"$", b'p', _) => self.report_mode("", first, self.ansi_mode(first)),
            (b"?$", b'p', _) => self.report_mode("?", first, self.reported_dec_mode(first)),
            (b" ", b'q', ..=6) => self.screen.modes.cursor_shape = first,
            _ => {}
        }
    }

    /// DECSTBM: set top and bottom margins.
    fn set_top_and_bottom(&mut self, top: u16, bottom: u16) {
        if let Some(rows) = margins(top, bottom, self.rows()) {
            self.margins.rows = rows;
            self.home();
        }
    }

    /// DECSLRM: set left and right margins.
    fn set_left_and_right(&mut self, left: u16, right: u16) {
        if let Some(columns) = margins(left, right, self.columns()) {
            self.margins.columns = columns;
            self.home();
        }
    }

    /// XTWINOPS: report the size, or push or pop the title. The title is never reported, because
    /// output could then inject input into the shell.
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
                let current = &self.screen.properties;
                self.title_stack
                    .push((current.icon_name.clone(), current.title.clone()));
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

/// Converts margin parameters to a range. `first` and `last` count from 1, and 0 means the screen's
/// edge. `None` if the range is too small to scroll, unless it is the whole screen.
fn margins(first: u16, last: u16, edge: u16) -> Option<Range<u16>> {
    let span = first.saturating_sub(1)..if last == 0 { edge } else { last.min(edge) };
    (span.len() >= 2 || span == (0..edge)).then_some(span)
}
