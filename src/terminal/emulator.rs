//! The terminal that applications on the server talk to.

use super::interpreter::{Interpreter, Source};
use super::keys::KeyTranslator;
use super::parser::Parser;
use super::{Backlog, Colors, Dialect, Screen, Size};

/// An `xterm-256color` terminal. No output can make it panic or grow without bound.
pub struct Emulator {
    parser: Parser,
    interpreter: Interpreter,
    keys: KeyTranslator,
}

impl Emulator {
    /// A terminal with a blank screen, for a client that speaks [`Dialect::Native`].
    pub fn new(size: Size) -> Emulator {
        Emulator {
            parser: Parser::default(),
            interpreter: Interpreter::new(Screen::new(size), Source::Application(Dialect::Native)),
            keys: KeyTranslator::default(),
        }
    }

    /// A terminal like the one that gave these parts. It lacks only that one's tab stops, character
    /// sets, and saved cursors and titles.
    pub fn restore(
        screen: Screen,
        primary: Option<Screen>,
        settings: &[u8],
        backlog: Option<Backlog>,
    ) -> Emulator {
        let mut emulator = Emulator::new(screen.size());
        if let Some(mut primary) = primary {
            primary.resize(screen.size());
            emulator.interpreter.screen = primary.contents();
            emulator.write(b"\x1b[?1049h");
        }
        // True settings take far less than this allows.
        emulator.write_some(settings);
        (emulator.interpreter.screen, emulator.interpreter.backlog) = (screen, backlog);
        emulator
    }

    /// Whether the next character goes on a new line, and the sequence or character that the output
    /// has stopped in the middle of.
    pub fn unfinished(&self) -> (bool, Vec<u8>) {
        (self.interpreter.pen.wrap_pending, self.parser.unfinished())
    }

    /// Takes up what another left [unfinished](Self::unfinished).
    pub fn take_up(&mut self, wrap_pending: bool, sequence: &[u8]) {
        self.interpreter.set_wrap_pending(wrap_pending);
        self.write_some(sequence);
    }

    /// Lays out further text as a client of `dialect` will. A stock client cannot hold a joined
    /// emoji in one cell, so without this it would be sent only the first part.
    pub fn set_dialect(&mut self, dialect: Dialect) {
        self.interpreter.source = Source::Application(dialect);
    }

    /// Keeps up to `lines` of the rows that leave the screen, or with `None` forgets them. If they
    /// are being kept already, that goes on as before.
    pub fn keep_history(&mut self, lines: Option<usize>) {
        let kept = self.interpreter.backlog.take();
        self.interpreter.backlog = lines.map(|lines| kept.unwrap_or(Backlog::new(lines)));
    }

    /// Changes how many of those rows are kept, if any are.
    pub fn limit_history(&mut self, lines: usize) {
        if let Some(backlog) = &mut self.interpreter.backlog {
            backlog.set_max_lines(lines);
        }
    }

    /// Forgets past bells and copies, which a new client would take for fresh ones.
    pub fn forget_events(&mut self) {
        let screen = &mut self.interpreter.screen;
        (screen.bells, screen.copies) = (0, 0);
        if screen.properties.clipboard.is_some() {
            screen.properties_mut().clipboard = None;
        }
    }

    /// The rows that have left the screen, if they are being kept.
    pub fn backlog(&self) -> Option<&Backlog> {
        self.interpreter.backlog.as_ref()
    }

    /// Takes the application's output, which may be cut anywhere.
    pub fn write(&mut self, output: &[u8]) {
        self.parser.advance(&mut self.interpreter, output);
    }

    /// Takes the start of the output, and returns how many bytes that was.
    ///
    /// A byte can cost as much as the screen is large, so this stops after about a million cells'
    /// work, to let the caller attend to others. Ordinary output comes nowhere near that.
    pub fn write_some(&mut self, output: &[u8]) -> usize {
        output.len() - self.parser.take_turn(&mut self.interpreter, output).len()
    }

    /// Changes the size. If the cursor's row would be cut off, rows leave at the top instead.
    pub fn resize(&mut self, size: Size) {
        self.interpreter.resize(size);
    }

    /// What the user should see now. Clone it for a snapshot.
    pub fn screen(&self) -> &Screen {
        &self.interpreter.screen
    }

    /// The cells and cursor of the primary screen, while the alternate one shows.
    pub fn hidden_primary(&self) -> Option<Screen> {
        self.interpreter.hidden_primary()
    }

    /// What sets the pen, the margins and the modes that are no part of the screen.
    pub fn settings(&self) -> Vec<u8> {
        self.interpreter.settings()
    }

    /// The numbers of the DEC modes that a full-screen program relies on, while one runs.
    pub fn program_modes(&self) -> impl Iterator<Item = u16> {
        self.interpreter.program_modes()
    }

    /// The answers to the application's queries since the last call, to be written to the pty.
    pub fn take_replies(&mut self) -> Vec<u8> {
        self.interpreter.replies.take()
    }

    /// Appends `keys` to `out` as the application wants them. Clients always send application
    /// cursor keys, so that a key typed while a mode change is on its way is still right.
    pub fn translate_keys(&mut self, keys: &[u8], out: &mut Vec<u8>) {
        self.interpreter.replies.stop_waiting();
        let application_mode = self.interpreter.flags.application_cursor_keys;
        self.keys.translate(keys, application_mode, out);
    }

    /// Whether the application is in the middle of a frame, and asks that it not be shown yet.
    pub fn in_synchronized_update(&self) -> bool {
        self.interpreter.flags.synchronized
    }

    /// Sets the colours that queries are told. A query that came before them may be answered now,
    /// so [take the replies](Emulator::take_replies) afterwards.
    pub fn set_local_colors(&mut self, colors: Colors) {
        self.interpreter.set_local_colors(colors);
    }
}
