//! Splits a byte stream into text, controls and sequences.
//!
//! `vte` parses escape, control and device sequences. Text and the plainest SGRs go round it,
//! since a flood is made of them, and a run of ASCII can then reach the grid as one slice. So do
//! OSC strings: `vte`'s buffer has one fixed size, and a clipboard needs megabytes for a moment.

use std::{mem, str};

use super::interpreter::Interpreter;

/// The longest OSC string, in bytes: a clipboard of 1.5 MiB. Longer ones are dropped whole.
const MAX_OSC: usize = (2 << 20) + 16;

/// The most codes in an SGR that goes round `vte`.
const MAX_PLAIN_SGR: usize = 16;

/// More than any sequence needs before it has ended, or become a string that is skipped.
const MAX_BEGUN: usize = 256;

/// The effort of one turn, in cells: those of the largest screen.
const TURN: usize = 1_000_000;

const BEL: u8 = 0x07;
const CAN: u8 = 0x18;
const SUB: u8 = 0x1a;
const ESC: u8 = 0x1b;

#[derive(Default)]
pub(super) struct Parser {
    state: State,
    sequences: vte::Parser<0>,
    /// The start of a code point that the last input ended in.
    partial: Vec<u8>,
    /// The start of a sequence that the last input ended in, after its ESC.
    begun: Vec<u8>,
    /// The OSC string so far, up to one byte more than is allowed.
    osc: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Text,
    Escape,
    Sequence,
    Osc,
}

/// How an OSC string ended. The answer to a query ends the same way.
#[derive(Clone, Copy)]
pub(super) enum Terminator {
    Bell,
    String,
}

impl Parser {
    pub fn advance(&mut self, interpreter: &mut Interpreter, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            bytes = self.take_turn(interpreter, bytes);
        }
    }

    /// Goes on until `bytes` end or have taken a turn's effort, and returns the rest.
    pub fn take_turn<'a>(
        &mut self,
        interpreter: &mut Interpreter,
        mut bytes: &'a [u8],
    ) -> &'a [u8] {
        // Most steps touch at most one row's cells and each row's pointer. Others add their own.
        let size = interpreter.screen.size();
        let step = usize::from(size.columns() + size.rows());
        interpreter.effort = 0;
        while let Some(&first) = bytes.first()
            && interpreter.effort < TURN
        {
            interpreter.effort += step;
            let used = match self.state {
                State::Text if !self.partial.is_empty() => self.complete(interpreter, first),
                State::Text => self.text(interpreter, bytes),
                State::Escape if first == b']' => {
                    self.state = State::Osc;
                    1
                }
                State::Escape => self.escape(interpreter, bytes),
                State::Sequence => self.sequence(interpreter, bytes),
                State::Osc => self.osc(interpreter, bytes),
            };
            bytes = &bytes[used..];
        }
        bytes
    }

    /// What another parser must be given in order to go on where the last input ended.
    pub fn unfinished(&self) -> Vec<u8> {
        match self.state {
            State::Text => self.partial.clone(),
            State::Escape => vec![ESC],
            State::Sequence => [&[ESC], &self.begun[..]].concat(),
            State::Osc => [&[ESC, b']'], &self.osc[..]].concat(),
        }
    }

    // Each step below returns how many bytes it used.

    fn text(&mut self, interpreter: &mut Interpreter, bytes: &[u8]) -> usize {
        match bytes[0] {
            b' '..=b'~' => {
                let run = printable_prefix(bytes);
                interpreter.print_ascii(run);
                return run.len();
            }
            0x80.. => return self.non_ascii(interpreter, bytes),
            ESC => self.state = State::Escape,
            control => interpreter.control(control),
        }
        1
    }

    fn non_ascii(&mut self, interpreter: &mut Interpreter, bytes: &[u8]) -> usize {
        let length = bytes.iter().position(u8::is_ascii).unwrap_or(bytes.len());
        let mut chunks = bytes[..length].utf8_chunks().peekable();
        while let Some(chunk) = chunks.next() {
            chunk.valid().chars().for_each(|c| interpreter.print(c));
            if chunks.peek().is_none() && is_incomplete(chunk.invalid()) {
                self.partial.extend_from_slice(chunk.invalid());
            } else if !chunk.invalid().is_empty() {
                interpreter.print(char::REPLACEMENT_CHARACTER);
            }
        }
        length
    }

    fn complete(&mut self, interpreter: &mut Interpreter, byte: u8) -> usize {
        self.partial.push(byte);
        if is_incomplete(&self.partial) {
            return 1;
        }
        let decoded = str::from_utf8(&self.partial)
            .ok()
            .and_then(|text| text.chars().next());
        self.partial.clear();
        interpreter.print(decoded.unwrap_or(char::REPLACEMENT_CHARACTER));
        usize::from(decoded.is_some())
    }

    fn escape(&mut self, interpreter: &mut Interpreter, bytes: &[u8]) -> usize {
        let mut codes = [0; MAX_PLAIN_SGR];
        if let Some((codes, length)) = plain_sgr(bytes, &mut codes) {
            interpreter.select_style(codes.chunks(1));
            self.state = State::Text;
            return length;
        }
        // An ESC also makes `vte` give up any sequence that it was left in.
        self.feed(interpreter, ESC);
        self.begun.clear();
        self.sequence(interpreter, bytes)
    }

    /// Goes byte by byte, so that `vte` gets nothing from beyond the sequence's end.
    fn sequence(&mut self, interpreter: &mut Interpreter, bytes: &[u8]) -> usize {
        for (index, &byte) in bytes.iter().enumerate() {
            self.state = match byte {
                ESC => State::Escape,
                _ if self.feed(interpreter, byte) => State::Text,
                // A control works even here, and may be costly.
                ..b' ' => self.pause_after(&bytes[..index]),
                _ => continue,
            };
            return index + 1;
        }
        self.state = self.pause_after(bytes);
        bytes.len()
    }

    fn pause_after(&mut self, bytes: &[u8]) -> State {
        let room = MAX_BEGUN - self.begun.len();
        self.begun.extend(bytes.iter().take(room));
        State::Sequence
    }

    /// Gives `vte` one byte, and returns whether it is now outside any sequence.
    fn feed(&mut self, interpreter: &mut Interpreter, byte: u8) -> bool {
        let mut dispatcher = Dispatcher {
            interpreter,
            finished: false,
        };
        self.sequences.advance(&mut dispatcher, &[byte]);
        dispatcher.finished
    }

    fn osc(&mut self, interpreter: &mut Interpreter, bytes: &[u8]) -> usize {
        let end = bytes
            .iter()
            .position(|&byte| matches!(byte, BEL | CAN | SUB | ESC));
        let room = MAX_OSC + 1 - self.osc.len();
        let body = bytes[..end.unwrap_or(bytes.len())].iter();
        self.osc
            .extend(body.filter(|byte| !byte.is_ascii_control()).take(room));
        let Some(end) = end else { return bytes.len() };

        let string = mem::take(&mut self.osc);
        match bytes[end] {
            _ if string.len() > MAX_OSC => {}
            BEL => interpreter.osc(&string, Terminator::Bell),
            ESC => interpreter.osc(&string, Terminator::String),
            _ => {}
        }
        self.state = if bytes[end] == ESC {
            State::Escape
        } else {
            State::Text
        };
        end + 1
    }
}

/// Reads `[ codes m` from the start of `bytes`, and returns the codes and its length.
fn plain_sgr<'a>(bytes: &[u8], codes: &'a mut [u16]) -> Option<(&'a [u16], usize)> {
    let (mut count, mut code) = (0, 0u16);
    for (index, &byte) in bytes.strip_prefix(b"[")?.iter().enumerate() {
        if byte.is_ascii_digit() {
            code = code.checked_mul(10)?.checked_add((byte - b'0').into())?;
            continue;
        }
        *codes.get_mut(count)? = mem::take(&mut code);
        count += 1;
        if byte != b';' {
            return (byte == b'm').then_some((&codes[..count], index + 2));
        }
    }
    None
}

/// The leading run of printable ASCII, found eight bytes at a time.
fn printable_prefix(bytes: &[u8]) -> &[u8] {
    const EACH: u64 = u64::MAX / 0xff;
    let (words, tail) = bytes.as_chunks();
    for (index, &word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(word);
        // One or the other sets the top bit of a byte outside 0x20..0x7f. Carries spoil only the
        // bytes after the first such.
        let outside = (word.wrapping_sub(0x20 * EACH) | word.wrapping_add(EACH)) & (0x80 * EACH);
        if outside != 0 {
            return &bytes[..index * 8 + outside.trailing_zeros() as usize / 8];
        }
    }
    let printable = tail.iter().take_while(|byte| matches!(byte, b' '..=b'~'));
    &bytes[..words.len() * 8 + printable.count()]
}

fn is_incomplete(bytes: &[u8]) -> bool {
    str::from_utf8(bytes).is_err_and(|error| error.error_len().is_none())
}

struct Dispatcher<'a> {
    interpreter: &'a mut Interpreter,
    finished: bool,
}

impl vte::Perform for Dispatcher<'_> {
    /// `vte` leaves a malformed sequence without a word, and then prints what follows.
    fn print(&mut self, c: char) {
        self.interpreter.print(c);
        self.finished = true;
    }

    fn execute(&mut self, byte: u8) {
        self.interpreter.control(byte);
        self.finished = matches!(byte, CAN | SUB);
    }

    fn csi_dispatch(&mut self, params: &vte::Params, marks: &[u8], overflow: bool, action: char) {
        if !overflow {
            self.interpreter.csi(params, marks, action as u8);
        }
        self.finished = true;
    }

    fn esc_dispatch(&mut self, marks: &[u8], overflow: bool, action: u8) {
        if !overflow {
            self.interpreter.escape(marks, action);
        }
        self.finished = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::terminal::interpreter::Source;
    use crate::terminal::{Dialect, Screen, Size};

    fn parse<'a>(parser: &mut Parser, pieces: impl IntoIterator<Item = &'a [u8]>) -> Screen {
        let screen = Screen::new(Size::new(40, 2));
        let mut interpreter = Interpreter::new(screen, Source::Application(Dialect::Native));
        pieces
            .into_iter()
            .for_each(|piece| parser.advance(&mut interpreter, piece));
        interpreter.screen
    }

    #[test]
    fn input_may_be_cut_anywhere() {
        let input =
            b"\xc3\xa9a\xc3\xa9\xff\xe6\xbcb\x1b]2;t;u\x1b\\\x1b[1?mc\x1bPq#\x1b\\d\x1b[\x18e";
        for size in 1..=input.len() {
            let screen = parse(&mut Parser::default(), input.chunks(size));
            assert_eq!(screen.text(), "éaé\u{fffd}\u{fffd}bcde");
            assert_eq!(screen.title(), "t;u");
        }
    }

    #[test]
    fn styles_are_the_same_whichever_way_they_are_parsed() {
        let long = format!("{}4", "1;".repeat(MAX_PLAIN_SGR));
        for codes in [
            "",
            ";1",
            "1;;3",
            "38;5;200;7",
            "48;2;1;2",
            "65537",
            "4:3",
            "?4",
            &long,
        ] {
            let input = format!("\x1b[9m\x1b[{codes}mx").into_bytes();
            let whole = parse(&mut Parser::default(), [&input[..]]);
            assert_eq!(
                whole,
                parse(&mut Parser::default(), input.chunks(1)),
                "{codes}"
            );
        }
    }

    #[test]
    fn an_endless_osc_is_bounded_then_dropped_and_freed() {
        let mut parser = Parser::default();
        parse(&mut parser, [b"\x1b]2;", &vec![b'a'; 2 * MAX_OSC][..]]);
        assert_eq!(parser.osc.len(), MAX_OSC + 1);
        let screen = parse(&mut parser, [&b"\x07b"[..]]);
        assert_eq!((screen.title(), &*screen.text()), ("", "b"));
        assert_eq!(parser.osc.capacity(), 0);
    }

    #[test]
    fn a_printable_run_ends_at_any_other_byte() {
        for byte in 0..=u8::MAX {
            for index in 0..19 {
                let mut bytes = *b" ~ ~ ~ ~~ ~ ~ ~  ~ ";
                bytes[index] = byte;
                let expected = if matches!(byte, b' '..=b'~') {
                    19
                } else {
                    index
                };
                assert_eq!(printable_prefix(&bytes).len(), expected);
            }
        }
    }
}
