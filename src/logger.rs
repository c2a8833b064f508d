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

impl Log for Stderr {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        let line = format!(
            "{}: {}\n",
            self.program,
            spell_controls(&record.args().to_string())
        );
        // The terminal may be long gone.
        let _ = io::stderr().write_all(line.as_bytes());
    }

    fn flush(&self) {}
}
