//! Log lines on standard error, where a terminal or a service manager collects them.

use std::io::{self, Write};

use log::{LevelFilter, Log, Metadata, Record};

/// Logs warnings and errors, and one more level for each step of `verbosity`.
pub fn init(verbosity: usize) {
    let _ = log::set_logger(&Stderr);
    let mut levels = LevelFilter::iter().skip_while(|&level| level < LevelFilter::Warn);
    log::set_max_level(levels.nth(verbosity).unwrap_or(LevelFilter::max()));
}

struct Stderr;

impl Log for Stderr {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        let line = format!("mpmosh-server: {}\n", printable(&record.args().to_string()));
        // The terminal may be long gone.
        let _ = io::stderr().write_all(line.as_bytes());
    }

    fn flush(&self) {}
}

/// Spells out whatever could steer a terminal: root reads what other users wrote.
pub fn printable(text: &str) -> String {
    let spell = |c: char| match c {
        '\'' | '"' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    text.chars().map(spell).collect()
}
