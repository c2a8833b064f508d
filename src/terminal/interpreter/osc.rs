//! Operating system commands (OSC): titles, hyperlinks, colours and the clipboard.

use std::str::{self, FromStr};
use std::sync::Arc;

use super::{InputKind, Interpreter, NATIVE_DIFF};
use crate::terminal::native;
use crate::terminal::parser::Terminator;
use crate::terminal::properties::{Clipboard, ColorSlot, ColorSpec, Title};

impl Interpreter {
    /// Runs `OSC string`.
    pub fn osc(&mut self, string: &[u8], terminator: Terminator) {
        let (command, rest) = split_argument(string);
        let Some(command) = number::<u16>(command) else {
            return;
        };
        let text = &*String::from_utf8_lossy(rest);
        match command {
            _ if self.modes.printer => {}
            0..=2 => self.set_title(command, Title::new(text)),
            4 => {
                let mut arguments = text.split(';');
                while let (Some(index), Some(spec)) = (arguments.next(), arguments.next()) {
                    let Ok(index) = index.parse() else { break };
                    self.set_color(ColorSlot::Palette(index), spec, terminator);
                }
            }
            8 => self.set_link(rest),
            // As in xterm, each further argument sets the colour of the next command number.
            10..=12 => {
                for (slot, spec) in (command..)
                    .map_while(ColorSlot::from_osc_command)
                    .zip(text.split(';'))
                {
                    self.set_color(slot, spec, terminator);
                }
            }
            52 => self.set_clipboard(text, terminator),
            104 if text.is_empty() => {
                let colors = &mut self.screen.properties_mut().colors;
                colors.retain(|slot, _| !matches!(slot, ColorSlot::Palette(_)));
            }
            104 => self.reset_colors(text.split(';').flat_map(str::parse).map(ColorSlot::Palette)),
            110..=112 => self.reset_colors(ColorSlot::from_osc_command(command - 100).into_iter()),
            native::BELL_COUNT if self.input_kind == NATIVE_DIFF => {
                self.screen.bell_count = number(rest).unwrap_or(self.screen.bell_count);
            }
            native::COPY_COUNT if self.input_kind == NATIVE_DIFF => {
                self.screen.copy_count = number(rest).unwrap_or(self.screen.copy_count);
            }
            _ => {}
        }
    }

    fn set_title(&mut self, command: u16, title: Title) {
        let properties = self.screen.properties_mut();
        if command != 2 {
            properties.icon_name = title.clone();
        }
        if command != 1 {
            properties.title = title;
        }
    }

    fn set_link(&mut self, arguments: &[u8]) {
        let (options, uri) = split_argument(arguments);
        // A diff is exempt from the limit: it may repeat one link many times, and its own length
        // bounds the number of links.
        let refused =
            matches!(self.input_kind, InputKind::Application(_)) && self.links.is_exhausted();
        let link = self.links.parse(options, uri).filter(|_| !refused);
        self.pen.cell.set_link(link);
        self.count_pen_extra();
    }

    fn set_color(&mut self, slot: ColorSlot, spec: &str, terminator: Terminator) {
        if spec == "?" {
            self.report_color(slot, terminator);
        } else if let Some(spec) = ColorSpec::new(spec) {
            self.screen.properties_mut().colors.insert(slot, spec);
        }
    }

    fn reset_colors(&mut self, slots: impl Iterator<Item = ColorSlot>) {
        let colors = &mut self.screen.properties_mut().colors;
        for slot in slots {
            colors.remove(&slot);
        }
    }

    fn set_clipboard(&mut self, arguments: &str, terminator: Terminator) {
        let Some((selections, base64)) = arguments.split_once(';') else {
            return;
        };
        if base64 == "?" {
            self.report_empty_clipboard(selections, terminator);
        } else if let Some(clipboard) = Clipboard::new(selections, base64) {
            self.screen.properties_mut().clipboard = Some(Arc::new(clipboard));
            self.screen.copy_count = self.screen.copy_count.wrapping_add(1);
        }
    }
}

/// Splits `string` at its first `;`.
fn split_argument(string: &[u8]) -> (&[u8], &[u8]) {
    match string.iter().position(|&byte| byte == b';') {
        Some(index) => (&string[..index], &string[index + 1..]),
        None => (string, &[]),
    }
}

fn number<T: FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}
