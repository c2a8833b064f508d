//! Splits a byte stream into text, control characters and control sequences.
//!
//! `vte` parses the parameters of escape and control sequences. Text and simple SGR sequences
//! bypass it for speed: they make up most heavy output, and a run of ASCII can then reach the grid
//! as one slice. OSC strings bypass it too, because its buffer has a fixed size and a clipboard
//! briefly needs megabytes. Its state cannot be read, so this parser finds where each sequence
//! ends, and keeps the bytes that would bring another to the same state.

use std::{mem, str};

use super::interpreter::Interpreter;

/// The longest OSC string: enough for a clipboard of 1.5 MiB in base64. Longer ones are dropped
/// whole.
const MAX_OSC_BYTES: usize = (2 << 20) + 16;

/// The longest DCS string: enough to ask for about a hundred capabilities. Longer ones are dropped
/// whole.
const MAX_DCS_BYTES: usize = 1024;

/// The most parameters in an SGR sequence that bypasses `vte`.
const MAX_SIMPLE_SGR_CODES: usize = 16;

/// The most bytes between a sequence's ESC and its final byte. Longer sequences are ignored whole.
/// 32 parameters of five digits fit.
const MAX_SEQUENCE_BYTES: usize = 256;

/// How many bytes [`Parser::advance_within`] parses between two checks of its budget.
const BUDGET_CHECK_BYTES: usize = 256;

/// How many cells one [`Parser::advance_bounded`] call may touch: as many as the largest screen
/// has.
const MAX_CELLS_PER_CALL: usize = 1_000_000;

const BEL: u8 = 0x07;
const CAN: u8 = 0x18;
const SUB: u8 = 0x1a;
const ESC: u8 = 0x1b;
const DEL: u8 = 0x7f;

#[derive(Default)]
pub(super) struct Parser {
    state: State,
    vte: vte::Parser<0>,
    /// The incomplete UTF-8 character at the end of the previous input.
    partial_char: Vec<u8>,
    /// The sequence so far, without its ESC and control characters. It is cut at one byte over the
    /// limit, which marks it as too long.
    partial_sequence: Vec<u8>,
    /// The OSC or DCS string so far. It is cut at one byte over its limit, which marks it as too
    /// long.
    string: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Text,
    Escape,
    Sequence,
    Osc,
    Dcs,
    /// In an SOS, PM or APC string.
    IgnoredString,
}

/// How an OSC string ended: with BEL or ST. The reply to a query ends the same way.
#[derive(Clone, Copy)]
pub(super) enum Terminator {
    Bell,
    String,
}

impl Terminator {
    pub fn as_str(self) -> &'static str {
        match self {
            Terminator::Bell => "\x07",
            Terminator::String => "\x1b\\",
        }
    }
}

impl Parser {
    pub fn advance(&mut self, interpreter: &mut Interpreter, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            bytes = self.advance_bounded(interpreter, bytes);
        }
    }

    /// Parses until `bytes` end or `MAX_CELLS_PER_CALL` is reached, and returns the unparsed rest.
    pub fn advance_bounded<'a>(
        &mut self,
        interpreter: &mut Interpreter,
        mut bytes: &'a [u8],
    ) -> &'a [u8] {
        // Most steps touch at most one row's cells and each row's pointer. Costlier ones add their
        // own work to `cells_touched`.
        let size = interpreter.screen.size();
        let step = usize::from(size.columns() + size.rows());
        interpreter.cells_touched = 0;
        while !bytes.is_empty() && interpreter.cells_touched < MAX_CELLS_PER_CALL {
            interpreter.cells_touched += step;
            bytes = &bytes[self.step(interpreter, bytes)..];
        }
        bytes
    }

    /// Parses all of `bytes`, or returns `None` once they have touched more than `max_cells`. Work
    /// that is proportional to the length of `bytes` is not counted.
    pub fn advance_within(
        &mut self,
        interpreter: &mut Interpreter,
        bytes: &[u8],
        max_cells: usize,
    ) -> Option<()> {
        interpreter.cells_touched = 0;
        for mut piece in bytes.chunks(BUDGET_CHECK_BYTES) {
            while !piece.is_empty() {
                piece = &piece[self.step(interpreter, piece)..];
                if interpreter.cells_touched > max_cells {
                    return None;
                }
            }
        }
        Some(())
    }

    /// The incomplete character or sequence at the end of the input. Feeding it to a new parser
    /// puts that parser in the same state.
    pub fn partial_input(&self) -> Vec<u8> {
        match self.state {
            State::Text => self.partial_char.clone(),
            State::Escape => vec![ESC],
            State::Sequence => [&[ESC], &self.partial_sequence[..]].concat(),
            State::Osc => [&[ESC, b']'], &self.string[..]].concat(),
            State::Dcs => [&[ESC, b'P'], &self.string[..]].concat(),
            State::IgnoredString => vec![ESC, b'_'],
        }
    }

    /// The bytes that the incomplete sequence takes in memory.
    pub fn memory_size(&self) -> usize {
        self.partial_sequence.capacity() + self.string.capacity()
    }

    // Each parsing step below returns how many bytes it consumed.

    #[inline]
    fn step(&mut self, interpreter: &mut Interpreter, bytes: &[u8]) -> usize {
        match self.state {
            State::Text if !self.partial_char.is_empty() => {
                self.continue_char(interpreter, bytes[0])
            }
            State::Text => self.text(interpreter, bytes),
            State::Escape => self.escape(interpreter, bytes),
            State::Sequence => self.sequence(interpreter, bytes),
            State::Osc => self.osc(interpreter, bytes),
            State::Dcs => self.dcs(interpreter, bytes),
            State::IgnoredString => self.ignored_string(bytes),
        }
    }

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
                self.partial_char.extend_from_slice(chunk.invalid());
            } else if !chunk.invalid().is_empty() {
                interpreter.print(char::REPLACEMENT_CHARACTER);
            }
        }
        length
    }

    fn continue_char(&mut self, interpreter: &mut Interpreter, byte: u8) -> usize {
        self.partial_char.push(byte);
        if is_incomplete(&self.partial_char) {
            return 1;
        }
        let decoded = str::from_utf8(&self.partial_char)
            .ok()
            .and_then(|text| text.chars().next());
        self.partial_char.clear();
        interpreter.print(decoded.unwrap_or(char::REPLACEMENT_CHARACTER));
        usize::from(decoded.is_some())
    }

    fn escape(&mut self, interpreter: &mut Interpreter, bytes: &[u8]) -> usize {
        let mut codes = [0; MAX_SIMPLE_SGR_CODES];
        if let Some((codes, length)) = parse_simple_sgr(bytes, &mut codes) {
            interpreter.select_style(codes.chunks(1));
            self.state = State::Text;
            return length;
        }
        match bytes[0] {
            b']' => self.state = State::Osc,
            b'P' => self.state = State::Dcs,
            b'X' | b'^' | b'_' => self.state = State::IgnoredString,
            control @ ..b' ' => self.control_in_sequence(interpreter, control),
            DEL.. => {}
            _ => {
                // ESC also makes `vte` abandon any incomplete sequence.
                self.vte.advance(&mut Dispatcher(interpreter), &[ESC]);
                self.partial_sequence.clear();
                self.state = State::Sequence;
                return self.sequence(interpreter, bytes);
            }
        }
        1
    }

    fn sequence(&mut self, interpreter: &mut Interpreter, bytes: &[u8]) -> usize {
        for (index, &byte) in bytes.iter().enumerate() {
            // A control character may be costly, so return to check the work limit.
            if byte < b' ' {
                self.control_in_sequence(interpreter, byte);
                return index + 1;
            }
            let is_final = match self.partial_sequence.first() {
                None if byte == b'[' => false,
                Some(b'[') => matches!(byte, b'@'..=b'~'),
                _ => matches!(byte, b'0'..=b'~'),
            };
            if self.partial_sequence.len() <= MAX_SEQUENCE_BYTES {
                self.partial_sequence.push(byte);
                self.vte.advance(&mut Dispatcher(interpreter), &[byte]);
            }
            if is_final {
                self.state = State::Text;
                return index + 1;
            }
        }
        bytes.len()
    }

    /// A control character takes effect even inside a sequence, unless it cancels that sequence.
    fn control_in_sequence(&mut self, interpreter: &mut Interpreter, byte: u8) {
        match byte {
            ESC => self.state = State::Escape,
            CAN | SUB => self.state = State::Text,
            _ => interpreter.control(byte),
        }
    }

    fn ignored_string(&mut self, bytes: &[u8]) -> usize {
        let end = string_end(bytes);
        // The byte that ends the string has its usual meaning.
        if end.is_some() {
            self.state = State::Text;
        }
        end.unwrap_or(bytes.len())
    }

    fn osc(&mut self, interpreter: &mut Interpreter, bytes: &[u8]) -> usize {
        let end = bytes
            .iter()
            .position(|&byte| matches!(byte, BEL | CAN | SUB | ESC));
        match self.collect_string(bytes, end, MAX_OSC_BYTES) {
            Some((string, BEL)) => interpreter.osc(&string, Terminator::Bell),
            Some((string, ESC)) => interpreter.osc(&string, Terminator::String),
            _ => {}
        }
        end.map_or(bytes.len(), |end| end + 1)
    }

    fn dcs(&mut self, interpreter: &mut Interpreter, bytes: &[u8]) -> usize {
        let end = string_end(bytes);
        if let Some((string, ESC)) = self.collect_string(bytes, end, MAX_DCS_BYTES) {
            interpreter.dcs(&string);
        }
        end.map_or(bytes.len(), |end| end + 1)
    }

    /// Adds `bytes` to the string, up to the index `end` of the byte that ends it. Returns the
    /// string and that byte, if the string is complete and no longer than `max_bytes`.
    fn collect_string(
        &mut self,
        bytes: &[u8],
        end: Option<usize>,
        max_bytes: usize,
    ) -> Option<(Vec<u8>, u8)> {
        let room = max_bytes + 1 - self.string.len();
        let body = bytes[..end.unwrap_or(bytes.len())].iter();
        self.string
            .extend(body.filter(|byte| !byte.is_ascii_control()).take(room));
        let last = bytes[end?];
        self.state = match last {
            ESC => State::Escape,
            _ => State::Text,
        };
        let string = mem::take(&mut self.string);
        (string.len() <= max_bytes).then_some((string, last))
    }
}

/// The index of the byte that ends or cancels a string other than an OSC, which BEL also ends.
fn string_end(bytes: &[u8]) -> Option<usize> {
    bytes
        .iter()
        .position(|&byte| matches!(byte, CAN | SUB | ESC))
}

/// Parses `[ codes m` at the start of `bytes`. Returns the codes, and the sequence's length in
/// bytes.
fn parse_simple_sgr<'a>(bytes: &[u8], codes: &'a mut [u16]) -> Option<(&'a [u16], usize)> {
    let (mut count, mut code) = (0, 0u16);
    for (index, &byte) in bytes
        .strip_prefix(b"[")?
        .iter()
        .take(MAX_SEQUENCE_BYTES)
        .enumerate()
    {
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
    const ONE_IN_EACH_BYTE: u64 = u64::MAX / 0xff;
    let (words, tail) = bytes.as_chunks();
    for (index, &word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(word);
        // For a byte outside 0x20..0x7f, the subtraction or the addition sets its top bit. A carry
        // can corrupt only the bytes after the first such byte.
        let outside = (word.wrapping_sub(0x20 * ONE_IN_EACH_BYTE)
            | word.wrapping_add(ONE_IN_EACH_BYTE))
            & (0x80 * ONE_IN_EACH_BYTE);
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

struct Dispatcher<'a>(&'a mut Interpreter);

impl vte::Perform for Dispatcher<'_> {
    fn csi_dispatch(
        &mut self,
        params: &vte::Params,
        intermediates: &[u8],
        overflow: bool,
        final_byte: char,
    ) {
        if !overflow {
            self.0.csi(params, intermediates, final_byte as u8);
        }
    }

    fn esc_dispatch(&mut self, intermediates: &[u8], overflow: bool, final_byte: u8) {
        if !overflow {
            self.0.escape(intermediates, final_byte);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::terminal::interpreter::InputKind;
    use crate::terminal::{Dialect, Screen, Size};

    fn parse<'a>(parser: &mut Parser, pieces: impl IntoIterator<Item = &'a [u8]>) -> Screen {
        let screen = Screen::new(Size::new(40, 2));
        let mut interpreter = Interpreter::new(screen, InputKind::Application(Dialect::Native));
        pieces
            .into_iter()
            .for_each(|piece| parser.advance(&mut interpreter, piece));
        interpreter.screen
    }

    #[test]
    fn input_may_be_split_anywhere() {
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
        let long = format!("{}4", "1;".repeat(MAX_SIMPLE_SGR_CODES));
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
        parse(
            &mut parser,
            [b"\x1b]2;", &vec![b'a'; 2 * MAX_OSC_BYTES][..]],
        );
        assert_eq!(parser.string.len(), MAX_OSC_BYTES + 1);
        let screen = parse(&mut parser, [&b"\x07b"[..]]);
        assert_eq!((screen.title(), &*screen.text()), ("", "b"));
        assert_eq!(parser.string.capacity(), 0);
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
