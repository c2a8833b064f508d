//! An emulator as the parts of a terminal snapshot, and back.

use prost::Message;

use super::interpreter::{InterpreterState, max_restore_cells};
use super::keys::KeyTranslator;
use super::{Backlog, Emulator, Size, render};

/// Everything in an [`Emulator`] but its history.
pub struct SavedEmulator {
    /// The size of both screens.
    pub size: Size,
    /// A native repaint of the screen that shows.
    pub screen: Vec<u8>,
    /// A native repaint of the primary screen, while the alternate one shows.
    pub primary: Option<Vec<u8>>,
    /// Control sequences that set the pen, the margins and the common modes. This and
    /// `wrap_pending` stand in for `state` where a release does not know it.
    pub settings: Vec<u8>,
    /// Whether the next character wraps.
    pub wrap_pending: bool,
    /// The start of a sequence or character whose end is still in the pty.
    pub unfinished: Vec<u8>,
    /// All else. Snapshots of the first format lack it.
    pub state: Option<EmulatorState>,
}

/// What an emulator holds beside its screens, its history and its unfinished input.
#[derive(Message)]
pub struct EmulatorState {
    #[prost(message, required, tag = "1")]
    interpreter: InterpreterState,
    #[prost(enumeration = "KeyTranslator", tag = "2")]
    keys: i32,
}

impl Emulator {
    /// Saves the emulator. With `max_screen_bytes`, each screen is exact unless its repaint is
    /// longer than that. Without, a huge screen loses styles and rows, as it does on the wire.
    pub fn save(&self, max_screen_bytes: Option<usize>) -> SavedEmulator {
        let Emulator {
            parser,
            interpreter,
            keys,
        } = self;
        let repaint = |screen| render::repaint(screen, max_screen_bytes);
        let primary = self.inactive_primary();
        SavedEmulator {
            size: self.screen().size(),
            screen: repaint(self.screen()),
            primary: primary.as_ref().map(repaint),
            settings: interpreter.settings(),
            wrap_pending: interpreter.pen.wrap_pending,
            unfinished: parser.partial_input(),
            state: Some(EmulatorState {
                interpreter: interpreter.save(max_screen_bytes),
                keys: (*keys).into(),
            }),
        }
    }

    /// Rebuilds an emulator, or returns `None` if `saved` is corrupt. Whatever it holds, the work
    /// is proportional to its length plus the number of cells.
    pub fn restore(saved: &SavedEmulator, backlog: Option<Backlog>) -> Option<Emulator> {
        let mut emulator = Emulator::new(saved.size);
        let Emulator {
            parser,
            interpreter,
            keys,
        } = &mut emulator;
        let max_cells = max_restore_cells(saved.size);
        if let Some(primary) = &saved.primary {
            interpreter.screen = interpreter.paint(saved.size, primary)?.contents();
            parser.advance(interpreter, b"\x1b[?1049h");
        }
        let screen = interpreter.paint(saved.size, &saved.screen)?;
        if let Some(state) = &saved.state {
            interpreter.screen = screen;
            interpreter.restore(&state.interpreter)?;
            *keys = state.keys.try_into().ok()?;
        } else {
            // The settings print and move the cursor, so they come before the screen.
            parser.advance_within(interpreter, &saved.settings, max_cells)?;
            interpreter.screen = screen;
            interpreter.set_wrap_pending(saved.wrap_pending);
        }
        parser.advance_within(interpreter, &saved.unfinished, max_cells)?;
        interpreter.backlog = backlog;
        interpreter.recount_cell_extras();
        Some(emulator)
    }
}
