//! Device control strings (DCS): the queries for settings and for terminfo capabilities.

use std::fmt::Write;
use std::str;

use super::Interpreter;
use crate::terminal::{Attributes, Color, Style, Underline};

/// The capabilities that XTGETTCAP reports, each with its value, or `None` for a boolean. These are
/// the ones that programs ask for because they do not trust `TERM`.
const CAPABILITIES: &[(&str, Option<&str>)] = &[
    ("TN", Some("xterm-256color")),
    ("name", Some("xterm-256color")),
    ("Co", Some("256")),
    ("colors", Some("256")),
    ("am", None),
    ("bce", None),
    ("xenl", None),
    ("AX", None),
    ("XT", None),
    ("indn", Some("\x1b[%p1%dS")),
    ("rin", Some("\x1b[%p1%dT")),
    ("rep", Some("%p1%c\x1b[%p2%{1}%-%db")),
    ("sitm", Some("\x1b[3m")),
    ("ritm", Some("\x1b[23m")),
    ("Ms", Some("\x1b]52;%p1%s;%p2%s\x07")),
    ("BE", Some("\x1b[?2004h")),
    ("BD", Some("\x1b[?2004l")),
    ("PS", Some("\x1b[200~")),
    ("PE", Some("\x1b[201~")),
    ("fe", Some("\x1b[?1004h")),
    ("fd", Some("\x1b[?1004l")),
    ("Sync", Some("\x1b[?2026%?%p1%{1}%-%tl%eh%;")),
];

/// More of them, for the features that the stock dialect cannot carry to the client.
const NATIVE_CAPABILITIES: &[(&str, Option<&str>)] = &[
    ("Su", None),
    ("Smulx", Some("\x1b[4:%p1%dm")),
    (
        "Setulc",
        Some("\x1b[58:2::%p1%{65536}%/%d:%p1%{256}%/%{255}%&%d:%p1%{255}%&%dm"),
    ),
    ("Smol", Some("\x1b[53m")),
    ("dim", Some("\x1b[2m")),
    ("smxx", Some("\x1b[9m")),
    ("rmxx", Some("\x1b[29m")),
    ("Ss", Some("\x1b[%p1%d q")),
    ("Se", Some("\x1b[0 q")),
    ("Cs", Some("\x1b]12;%p1%s\x07")),
    ("Cr", Some("\x1b]112\x07")),
];

impl Interpreter {
    /// Runs `DCS string ST`.
    pub fn dcs(&mut self, string: &[u8]) {
        match string {
            _ if self.modes.printer => {}
            [b'$', b'q', name @ ..] => match self.setting(name) {
                Some(setting) => self.replies.push(format_args!("\x1bP1$r{setting}\x1b\\")),
                None => self.replies.push(format_args!("\x1bP0$r\x1b\\")),
            },
            [b'+', b'q', names @ ..] => {
                (names.split(|&byte| byte == b';')).for_each(|name| self.report_capability(name));
            }
            _ => {}
        }
    }

    /// DECRQSS: the sequence, without its CSI, that restores the setting whose control ends in
    /// `name`. It leaves out what the client cannot show: programs ask in order to find that out.
    fn setting(&self, name: &[u8]) -> Option<String> {
        let (rows, columns) = (&self.margins.rows, &self.margins.columns);
        Some(match name {
            b"m" if self.has_stock_client() => sgr_report(self.pen.cell.style().for_stock()),
            b"m" => sgr_report(self.pen.cell.style()),
            b"r" => format!("{};{}r", rows.start + 1, rows.end),
            b"s" => format!("{};{}s", columns.start + 1, columns.end),
            b" q" if !self.has_stock_client() => format!("{} q", self.screen.modes.cursor_shape),
            b"\"q" => format!("{}\"q", u8::from(self.pen.cell.is_protected())),
            // DECSCL: the level that DA1 gives, with 7-bit controls.
            b"\"p" => "62;1\"p".into(),
            b"*x" => format!("{}*x", 1 + u8::from(self.modes.rectangular_extent)),
            b"t" => format!("{}t", self.rows()),
            b"*|" => format!("{}*|", self.rows()),
            b"$|" => format!("{}$|", self.columns()),
            _ => return None,
        })
    }

    /// XTGETTCAP, for one name. The reply repeats the name only if it is in hexadecimal, as it
    /// should be.
    fn report_capability(&mut self, name: &[u8]) {
        let is_hex = name.len().is_multiple_of(2) && name.iter().all(u8::is_ascii_hexdigit);
        let name = str::from_utf8(name).ok().filter(|_| is_hex).unwrap_or("");
        let native = NATIVE_CAPABILITIES
            .iter()
            .filter(|_| !self.has_stock_client());
        let mut known = CAPABILITIES.iter().chain(native);
        let found = known.find(|(known, _)| {
            2 * known.len() == name.len() && hex(known).eq_ignore_ascii_case(name)
        });
        let status = u8::from(found.is_some());
        let value = found.and_then(|&(_, value)| value);
        let value = value.map_or(String::new(), |value| format!("={}", hex(value)));
        self.replies
            .push(format_args!("\x1bP{status}+r{name}{value}\x1b\\"));
    }
}

fn hex(text: &str) -> String {
    text.bytes().map(|byte| format!("{byte:02X}")).collect()
}

/// The SGR sequence for `style`, without its CSI. Extended colours have colons, as in xterm's
/// reports, whereas the renderer writes the semicolons that more terminals accept.
fn sgr_report(style: Style) -> String {
    let mut report = String::from("0");
    for (attribute, code, _) in Attributes::CODES {
        if style.attributes.contains(attribute) {
            let _ = write!(report, ";{code}");
        }
    }
    let _ = match style.underline {
        Underline::None => Ok(()),
        Underline::Single => write!(report, ";4"),
        other => write!(report, ";4:{}", other as u8),
    };
    let colors = [style.foreground, style.background, style.underline_color];
    for (color, black) in colors.into_iter().zip([30, 40, 50]) {
        let extended = black + 8;
        let _ = match color {
            Color::Default => Ok(()),
            Color::Ansi(index @ ..8) => write!(report, ";{}", black + index),
            Color::Ansi(index @ ..16) => write!(report, ";{}", black + 60 + index - 8),
            Color::Ansi(index) | Color::Indexed(index) => write!(report, ";{extended}:5:{index}"),
            Color::Rgb(rgb) => {
                let (red, green, blue) = (rgb.red, rgb.green, rgb.blue);
                write!(report, ";{extended}:2::{red}:{green}:{blue}")
            }
        };
    }
    report + "m"
}
