//! The terminal that applications on the server talk to.

use super::interpreter::{InputKind, Interpreter};
use super::keys::KeyTranslator;
use super::parser::Parser;
use super::{Backlog, Colors, Dialect, Screen, Size};

/// An `xterm-256color` terminal. No output can make it panic or grow without bound.
pub struct Emulator {
    pub(super) parser: Parser,
    pub(super) interpreter: Interpreter,
    pub(super) keys: KeyTranslator,
}

impl Emulator {
    /// A terminal with a blank screen, for a client that speaks [`Dialect::Native`].
    pub fn new(size: Size) -> Emulator {
        Emulator {
            parser: Parser::default(),
            interpreter: Interpreter::new(
                Screen::new(size),
                InputKind::Application(Dialect::Native),
            ),
            keys: KeyTranslator::default(),
        }
    }

    /// Lays out further text as a client of `dialect` will. A stock client cannot hold a joined
    /// emoji in one cell, so without this it would be sent only the first part.
    pub fn set_dialect(&mut self, dialect: Dialect) {
        self.interpreter.input_kind = InputKind::Application(dialect);
    }

    /// Starts keeping up to `lines` of the rows that scroll off the screen, or with `None` stops
    /// and discards them. An existing backlog keeps its rows and its limit.
    pub fn keep_history(&mut self, lines: Option<usize>) {
        let kept = self.interpreter.backlog.take();
        self.interpreter.backlog = lines.map(|lines| kept.unwrap_or(Backlog::new(lines)));
    }

    /// Changes the backlog's limit to `lines`, if there is a backlog.
    pub fn limit_history(&mut self, lines: usize) {
        if let Some(backlog) = &mut self.interpreter.backlog {
            backlog.set_max_lines(lines);
        }
    }

    /// [Renumbers](Backlog::renumber) the backlog, if there is one.
    pub fn renumber_history(&mut self, start: u64, erased: u64) {
        if let Some(backlog) = &mut self.interpreter.backlog {
            backlog.renumber(start, erased);
        }
    }

    /// An upper estimate of the bytes that the emulator holds now. It visits each row, but no cell.
    pub fn memory_size(&self) -> usize {
        size_of::<Emulator>() + self.parser.memory_size() + self.interpreter.memory_size()
    }

    /// Clears the bell count and the clipboard, so that a newly attached client does not replay
    /// them.
    pub fn clear_bell_and_clipboard(&mut self) {
        self.interpreter.screen.clear_bell_and_clipboard();
    }

    /// The rows that have left the screen, if they are being kept.
    pub fn backlog(&self) -> Option<&Backlog> {
        self.interpreter.backlog.as_ref()
    }

    /// Processes the application's output, which may be split at any byte.
    pub fn write(&mut self, output: &[u8]) {
        self.parser.advance(&mut self.interpreter, output);
    }

    /// Processes a prefix of `output`, and returns its length in bytes.
    ///
    /// One byte can touch every cell of the screen, so this stops after about a million cells, to
    /// let the caller serve other sessions. Ordinary output stays far below that limit.
    pub fn write_some(&mut self, output: &[u8]) -> usize {
        output.len()
            - self
                .parser
                .advance_bounded(&mut self.interpreter, output)
                .len()
    }

    /// Resizes the screen. If the cursor's row would be cut off, rows scroll off the top instead.
    pub fn resize(&mut self, size: Size) {
        self.interpreter.resize(size);
    }

    /// What the user should see now. Clone it for a snapshot.
    pub fn screen(&self) -> &Screen {
        &self.interpreter.screen
    }

    /// The cells and cursor of the primary screen, while the alternate one shows.
    pub fn inactive_primary(&self) -> Option<Screen> {
        self.interpreter.inactive_primary()
    }

    /// The DEC private modes that the running full-screen program has set and will not set again on
    /// a redraw. Empty while the primary screen shows.
    pub fn full_screen_modes(&self) -> impl Iterator<Item = u16> {
        self.interpreter.full_screen_modes()
    }

    /// The replies to the application's queries since the last call, to be written to the pty.
    pub fn take_replies(&mut self) -> Vec<u8> {
        self.interpreter.replies.take()
    }

    /// Appends `keys` to `out`, with cursor keys in the form that DECCKM selects. Clients always
    /// send the application form, so a key typed while a mode change is in flight is still correct.
    pub fn translate_keys(&mut self, keys: &[u8], out: &mut Vec<u8>) {
        self.interpreter.replies.drop_deferred_queries();
        let application_mode = self.interpreter.modes.application_cursor_keys;
        self.keys.translate(keys, application_mode, out);
    }

    /// Whether the application has begun a synchronised update (mode 2026) and not yet ended it.
    pub fn in_synchronized_update(&self) -> bool {
        self.interpreter.modes.synchronized
    }

    /// Sets the colours that OSC 10, 11 and 12 queries report. This may answer an earlier query, so
    /// [take the replies](Emulator::take_replies) afterwards.
    pub fn set_local_colors(&mut self, colors: Colors) {
        self.interpreter.set_local_colors(colors);
    }
}
