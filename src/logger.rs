//! Log lines on standard error, where a terminal or a service manager collects them.

use std::io::{self, Write};
use std::sync::OnceLock;

use log::{LevelFilter, Log, Metadata, Record};

use crate::text::spell_controls;

/// Logs warnings and errors, and one more level for each step of `verbosity`.
pub fn init(program: &'static str, verbosity: usize) {
    static LOGGER: OnceLock<Stderr> = OnceLock::new();
    let _ = log::set_logger(LOGGER.get_or_init(|| Stderr { program }));
    let mut levels = LevelFilter::iter().skip_while(|&level| level < LevelFilter::Warn);
    log::set_max_level(levels.nth(verbosity).unwrap_or(LevelFilter::max()));
}

struct Stderr {
    program: &'static str,
}

impl Stderr {
    /// Root reads what other users wrote.
    fn line(&self, record: &Record<'_>) -> String {
        let message = spell_controls(&record.args().to_string());
        format!("{}: {message}\n", self.program)
    }
}

impl Log for Stderr {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        // The terminal may be long gone.
        let _ = io::stderr().write_all(self.line(record).as_bytes());
    }

    fn flush(&self) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_is_one_line_of_text() {
        let record = Record::builder().args(format_args!("a\nb\x1b[2J")).build();
        let line = Stderr { program: "p" }.line(&record);
        assert_eq!(line, "p: a\\nb\\u{1b}[2J\n");
    }
}
