//! Writes log lines to standard error, where a terminal or a service manager collects them.
//!
//! ```text
//! mpmosh-server: session c0ffee01: ended: the command ended
//! mpmosh-server: 14:03:27.518 debug: session c0ffee01: flow 0: MTU changed from 1232 to 1024 bytes
//! ```
//!
//! Protocol decisions are logged at `debug`, and single packets at `trace`. Those two levels show
//! the time in UTC, so that the logs of both ends can be read side by side. No line may hold a key
//! or a payload.

use std::cell::Cell;
use std::io::{self, Write};
use std::marker::PhantomData;
use std::os::fd::AsFd;
use std::sync::OnceLock;
use std::time::{Duration, SystemTime};

use log::{Level, LevelFilter, Log, Metadata, Record};
use rustix::termios::{self, OutputModes};

use crate::datagram::SessionId;
use crate::text::escape_controls;

thread_local! {
    static CURRENT_SESSION: Cell<Option<SessionId>> = const { Cell::new(None) };
}

/// Logs warnings and errors, and one more level for each step of `verbosity`: 1 adds `info`,
/// 2 `debug` and 3 `trace`. A later call changes only the level.
pub fn init(program: &'static str, verbosity: usize) {
    static LOGGER: OnceLock<StderrLogger> = OnceLock::new();
    let _ = log::set_logger(LOGGER.get_or_init(|| StderrLogger { program }));
    let mut levels = LevelFilter::iter().skip_while(|&level| level < LevelFilter::Warn);
    log::set_max_level(levels.nth(verbosity).unwrap_or(LevelFilter::max()));
}

/// Puts `session ID: ` in every line that this thread logs until the guard is dropped.
///
/// It costs one thread-local store each way, so call it around all work for a session.
pub fn in_session(id: SessionId) -> SessionGuard {
    SessionGuard {
        outer: CURRENT_SESSION.replace(Some(id)),
        _not_send: PhantomData,
    }
}

/// Ends the scope of [`in_session`] when dropped.
#[must_use = "the session is named only until this is dropped"]
pub struct SessionGuard {
    /// The session of the enclosing scope, to go back to.
    outer: Option<SessionId>,
    _not_send: PhantomData<*const ()>,
}

impl Drop for SessionGuard {
    fn drop(&mut self) {
        CURRENT_SESSION.set(self.outer);
    }
}

struct StderrLogger {
    program: &'static str,
}

impl StderrLogger {
    /// The line for `record`, without its ending.
    fn format(&self, record: &Record<'_>, since_epoch: Duration) -> String {
        let mut line = format!("{}: ", self.program);
        if record.level() >= Level::Debug {
            let level = record.level().as_str().to_lowercase();
            line += &format!("{} {level}: ", time_of_day(since_epoch));
        }
        if let Some(id) = CURRENT_SESSION.get() {
            line += &format!("session {id}: ");
        }
        // A message may quote another user's text, which must not steer the reader's terminal.
        line + &escape_controls(&record.args().to_string())
    }
}

impl Log for StderrLogger {
    /// Only this project's crates are logged: a dependency's lines might quote a payload.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("mpmosh")
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let line = self.format(record, since_epoch) + line_ending(io::stderr());
        // The terminal may have hung up, and there is nowhere else to report that.
        let _ = io::stderr().write_all(line.as_bytes());
    }

    fn flush(&self) {}
}

fn time_of_day(since_epoch: Duration) -> String {
    let (seconds, millis) = (since_epoch.as_secs(), since_epoch.subsec_millis());
    let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    format!("{hour:02}:{minute:02}:{second:02}.{millis:03}")
}

/// A terminal in raw mode does not add the carriage return itself.
fn line_ending(output: impl AsFd) -> &'static str {
    match termios::tcgetattr(output) {
        Ok(mode) if !mode.output_modes.contains(OutputModes::OPOST) => "\r\n",
        _ => "\n",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOGGER: StderrLogger = StderrLogger { program: "p" };

    fn line(level: Level, message: &str) -> String {
        LOGGER.format(
            &Record::builder()
                .level(level)
                .args(format_args!("{message}"))
                .build(),
            Duration::from_millis(86_400_000 + 3_723_004),
        )
    }

    #[test]
    fn a_record_is_one_line_of_text() {
        assert_eq!(line(Level::Info, "a\nb\x1b[2J"), "p: a\\nb\\u{1b}[2J");
    }

    #[test]
    fn debug_and_trace_lines_show_the_time_and_the_level() {
        assert_eq!(line(Level::Debug, "a"), "p: 01:02:03.004 debug: a");
        assert_eq!(line(Level::Trace, "a"), "p: 01:02:03.004 trace: a");
    }

    #[test]
    fn a_line_names_the_innermost_session_of_its_own_thread() {
        let warning = || line(Level::Warn, "a");
        let outer = in_session(SessionId(1));
        let inner = in_session(SessionId(2));
        assert_eq!(warning(), "p: session 00000002: a");
        assert_eq!(std::thread::spawn(warning).join().unwrap(), "p: a");
        drop(inner);
        assert_eq!(warning(), "p: session 00000001: a");
        drop(outer);
        assert_eq!(warning(), "p: a");
    }

    #[test]
    fn only_a_raw_terminal_gets_a_carriage_return() {
        assert_eq!(line_ending(tempfile::tempfile().unwrap()), "\n");
        let pty = mpmosh_sys::pty::Pty::open().unwrap();
        assert_eq!(line_ending(&pty.slave), "\n");
        let mut mode = termios::tcgetattr(&pty.slave).unwrap();
        mode.make_raw();
        termios::tcsetattr(&pty.slave, termios::OptionalActions::Now, &mode).unwrap();
        assert_eq!(line_ending(&pty.slave), "\r\n");
    }

    #[test]
    fn other_crates_are_not_logged() {
        let enabled = |target| LOGGER.enabled(&Metadata::builder().target(target).build());
        assert!(enabled("mpmosh::sync") && enabled("mpmosh_uring"));
        assert!(!enabled("vte"));
    }
}
