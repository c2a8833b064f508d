//! The escape key: separates the user's commands to the client from the keys meant for the server.

use super::EscapeKey;

const CTRL_L: u8 = 0x0c;
const CTRL_Z: u8 = 0x1a;
const PASTE_START: &[u8; 6] = b"\x1b[200~";
const PASTE_END: &[u8; 6] = b"\x1b[201~";

/// A command to the client itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EscapeCommand {
    /// End the session.
    Quit,
    /// Exit, and leave the session running.
    Detach,
    /// Suspend the client, and return to the local shell.
    Suspend,
    /// Show or hide the path panel.
    TogglePaths,
    /// Draw the whole screen again.
    Repaint,
}

/// Finds escape commands in keyboard input, one byte at a time.
#[derive(Debug)]
pub struct EscapeParser {
    key: Option<u8>,
    can_detach: bool,
    /// The most recent bytes, newest last, for recognising a line start and the paste brackets.
    recent: [u8; 6],
    /// The previous byte was the escape key, so the next one selects a command.
    awaits_command: bool,
    /// The previous byte asked to detach from a session that does not support it.
    refused_detach: bool,
    /// Inside a bracketed paste, where the escape key has no special meaning.
    in_paste: bool,
}

impl EscapeParser {
    /// A parser at the start of a line.
    pub fn new(EscapeKey(key): EscapeKey, can_detach: bool) -> Self {
        Self {
            key,
            can_detach,
            recent: [b'\n'; 6],
            awaits_command: false,
            refused_detach: false,
            in_paste: false,
        }
    }

    /// Handles one byte. Appends to `keys` any bytes for the server, and returns the command that
    /// `byte` completes, if any.
    pub fn feed(&mut self, byte: u8, keys: &mut Vec<u8>) -> Option<EscapeCommand> {
        let at_line_start = matches!(self.recent, [.., b'\r' | b'\n']);
        self.refused_detach = false;
        self.recent.rotate_left(1);
        self.recent[5] = byte;
        self.in_paste = &self.recent == PASTE_START || self.in_paste && &self.recent != PASTE_END;

        if let Some(key) = self
            .key
            .filter(|_| std::mem::take(&mut self.awaits_command))
        {
            match byte {
                b'.' => return Some(EscapeCommand::Quit),
                CTRL_Z => return Some(EscapeCommand::Suspend),
                _ if sends_escape_key(byte, key) => keys.push(key),
                b'p' => return Some(EscapeCommand::TogglePaths),
                b'd' if self.can_detach => return Some(EscapeCommand::Detach),
                b'd' => self.refused_detach = true,
                _ => keys.extend([key, byte]),
            }
            return None;
        }
        // Like ssh's `~`, a printable escape key is recognised only at the start of a line.
        if self.key == Some(byte) && (byte.is_ascii_control() || at_line_start) && !self.in_paste {
            self.awaits_command = true;
            return None;
        }
        keys.push(byte);
        (byte == CTRL_L).then_some(EscapeCommand::Repaint)
    }

    /// The help text that lists the commands, while the parser is waiting for one. After a
    /// refused command it gives the reason, until the next key.
    pub fn help(&self) -> Option<String> {
        if self.refused_detach {
            let quit = self.keys_for('.')?;
            return Some(format!(
                "cannot detach without mpmosh at both ends. To quit: {quit}"
            ));
        }
        let key = self.key.filter(|_| self.awaits_command)?;
        let (plain, name) = (char::from(without_ctrl(key)), name(key));
        let detach = if self.can_detach { " d detaches," } else { "" };
        Some(format!(
            ". quits,{detach} p shows paths, Ctrl-Z suspends, {plain} sends {name}"
        ))
    }

    /// The key sequence that gives `command`, as text for the user. `None` if there is no escape
    /// key.
    pub fn keys_for(&self, command: char) -> Option<String> {
        let key = self.key?;
        let prelude = if key.is_ascii_control() { "" } else { "Enter " };
        Some(format!("{prelude}{} {command}", name(key)))
    }
}

/// The character that is typed with Ctrl to get `key`, or `key` itself if it is printable.
fn without_ctrl(key: u8) -> u8 {
    if key.is_ascii_control() {
        key ^ 0x40
    } else {
        key
    }
}

fn sends_escape_key(byte: u8, key: u8) -> bool {
    // With Ctrl-P for the escape key, "P" sends it and "p" is still a command.
    let any_case = key.is_ascii_control() && !b"pd".contains(&byte);
    byte == without_ctrl(key) || any_case && byte.eq_ignore_ascii_case(&without_ctrl(key))
}

fn name(key: u8) -> String {
    let prefix = if key.is_ascii_control() { "Ctrl-" } else { "" };
    format!("{prefix}{}", char::from(without_ctrl(key)))
}

#[cfg(test)]
mod tests {
    use super::EscapeCommand::*;
    use super::*;

    fn parse(key: Option<u8>, input: &str) -> (String, Vec<EscapeCommand>) {
        let mut parser = EscapeParser::new(EscapeKey(key), true);
        let mut keys = Vec::new();
        let commands = input
            .bytes()
            .filter_map(|byte| parser.feed(byte, &mut keys))
            .collect();
        (String::from_utf8(keys).unwrap(), commands)
    }

    #[test]
    fn the_byte_after_the_escape_key_selects_the_command() {
        for (input, keys, commands) in [
            ("a\x1e.", "a", vec![Quit]),
            ("\x1e\x1ab", "b", vec![Suspend]),
            ("\x1ep", "", vec![TogglePaths]),
            ("\x1ed", "", vec![Detach]),
            ("\x1e^.", "\x1e.", vec![]),
            ("\x1ex", "\x1ex", vec![]),
            ("\x0c", "\x0c", vec![Repaint]),
        ] {
            assert_eq!(
                parse(Some(0x1e), input),
                (keys.into(), commands),
                "{input:?}"
            );
        }
    }

    #[test]
    fn a_control_key_is_sent_by_its_letter_in_either_case() {
        assert_eq!(parse(Some(1), "\x01a\x01A").0, "\x01\x01");
    }

    #[test]
    fn a_printable_key_counts_only_at_the_start_of_a_line() {
        assert_eq!(
            parse(Some(b'~'), "cd ~.\r~~\r~."),
            ("cd ~.\r~\r".into(), vec![Quit])
        );
    }

    #[test]
    fn without_a_key_everything_is_sent() {
        assert_eq!(parse(None, "\x1e."), ("\x1e.".into(), vec![]));
    }

    #[test]
    fn a_bracketed_paste_holds_no_commands() {
        let paste = "\x1b[200~\x1e.\x1b[201~";
        assert_eq!(
            parse(Some(0x1e), &format!("{paste}\x1e.")),
            (paste.into(), vec![Quit])
        );
    }
}
