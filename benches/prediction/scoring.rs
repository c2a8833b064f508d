//! Compares what a client showed with what the application shows when nothing is in between.
//! Both are played into Alacritty's emulator, so the score depends on no code of either client.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use alacritty_terminal::event::VoidListener;
use alacritty_terminal::index::{Column, Line};
use alacritty_terminal::term::test::TermSize;
use alacritty_terminal::term::{Config, Term};
use alacritty_terminal::vte::ansi::Processor;

use crate::recorder::{COLUMNS, OutputChunk, ROWS, Recording};

/// An effect that shows within this time of its key counts as shown at once.
const IMMEDIATE: Duration = Duration::from_millis(10);
/// A row may be late by this much. Any later, and it counts as wrong.
const MAX_LAG: Duration = Duration::from_secs(2);

/// A client's totals over its runs of one script.
#[derive(Default)]
pub struct Score {
    /// The keys that change the cursor's row or move the cursor.
    pub keys: usize,
    /// Those of them whose effect showed at once.
    pub immediate: usize,
    /// For each key after which something wrong showed, the first such row.
    pub wrong: Vec<String>,
}

/// What the application does with each key of a script, with no remote shell in between.
pub struct Reference(Vec<KeyEffect>);

struct KeyEffect {
    /// Every state of every row, byte by byte, from the key to the next.
    row_states: HashSet<Row>,
    /// The cursor's row at the end, if the key made a difference to it.
    result: Option<Row>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Row {
    index: i32,
    text: String,
    cursor: Option<usize>,
}

impl Reference {
    pub fn new(recording: &Recording) -> Self {
        let (mut emulator, keys) = ReplayTerminal::at_first_key(recording);
        let effects = keys.map(|(_, output)| {
            let before = emulator.cursor_row();
            let mut row_states: HashSet<_> = emulator.rows().collect();
            for byte in output.iter().flat_map(|(_, bytes)| bytes) {
                emulator.write(&[*byte]);
                row_states.extend(emulator.rows());
            }
            let result = Some(emulator.cursor_row()).filter(|row| *row != before);
            KeyEffect { row_states, result }
        });
        Self(effects.collect())
    }

    /// Adds a client's run of the same script to `score`.
    pub fn score(&self, recording: &Recording, score: &mut Score) {
        let (mut emulator, keys) = ReplayTerminal::at_first_key(recording);
        for (index, (typed, output)) in keys.enumerate() {
            let oldest = recording.keys.partition_point(|&at| at + MAX_LAG < typed);
            let recent = &self.0[oldest..=index];
            let is_correct =
                |row: &Row| recent.iter().any(|effect| effect.row_states.contains(row));

            let mut shown_at_once = emulator.cursor_row();
            let mut wrong = None;
            for (time, bytes) in output {
                emulator.write(bytes);
                if *time <= typed + IMMEDIATE {
                    shown_at_once = emulator.cursor_row();
                }
                wrong = wrong.or_else(|| emulator.rows().find(|row| !is_correct(row)));
            }
            if let Some(result) = &self.0[index].result {
                score.keys += 1;
                score.immediate += usize::from(shown_at_once == *result);
            }
            score.wrong.extend(wrong.map(|row| {
                let (number, text, cursor) = (row.index, row.text, row.cursor);
                format!("key {index}, row {number}: {text:?}, cursor {cursor:?}")
            }));
        }
    }
}

struct ReplayTerminal {
    term: Term<VoidListener>,
    parser: Processor,
}

impl ReplayTerminal {
    /// The screen before any key, and each key's time with the output up to the next.
    fn at_first_key(
        recording: &Recording,
    ) -> (Self, impl Iterator<Item = (Instant, &[OutputChunk])>) {
        let Recording { keys, output } = recording;
        let start_of = |index: usize| match keys.get(index) {
            Some(typed) => output.partition_point(|(time, _)| time < typed),
            None => output.len(),
        };
        let size = TermSize::new(COLUMNS.into(), ROWS.into());
        let mut emulator = Self {
            term: Term::new(Config::default(), &size, VoidListener),
            parser: Processor::new(),
        };
        for (_, bytes) in &output[..start_of(0)] {
            emulator.write(bytes);
        }
        let key = move |index| (keys[index], &output[start_of(index)..start_of(index + 1)]);
        (emulator, (0..keys.len()).map(key))
    }

    fn write(&mut self, bytes: &[u8]) {
        self.parser.advance(&mut self.term, bytes);
    }

    /// Each row's text, and then the cursor's row with the cursor.
    fn rows(&self) -> impl Iterator<Item = Row> {
        let rows = (0..ROWS.into()).map(|index| self.row(index, None));
        rows.chain([self.cursor_row()])
    }

    fn cursor_row(&self) -> Row {
        let cursor = self.term.grid().cursor.point;
        self.row(cursor.line.0, Some(cursor.column.0))
    }

    fn row(&self, index: i32, cursor: Option<usize>) -> Row {
        let cells = &self.term.grid()[Line(index)][..Column(COLUMNS.into())];
        // Alacritty marks where a tab began.
        let text = String::from_iter(cells.iter().map(|cell| cell.c)).replace('\t', " ");
        Row {
            index,
            text: text.trim_end().into(),
            cursor,
        }
    }
}
