//! The README's picture: each key's echo, before and after a laptop's fast link goes silent.

use std::fs;

use anyhow::Context;
use mpmosh_testbed::{Anchor, Axis, Plot, docs_path};

use crate::report::{Run, median};
use crate::session::{KeyTiming, Program};

const CASE: &str = "laptop";
const DATA: &str = "data/failover-keys.csv";
const ROWS: [Program; 4] = [
    Program::Mpmosh,
    Program::Paper,
    Program::Mptcp,
    Program::Mosh,
];
const ROW_HEIGHT: f64 = 76.0;
const TOP: f64 = 62.0;
/// An echo slower than this is felt as a stall.
const NOTICEABLE_MS: f64 = 100.0;

/// Stores the keys of each program's median run.
pub fn store(runs: &[Run]) -> anyhow::Result<()> {
    let mut text = String::from("program,typed_ms,echo_ms\n");
    for run in ROWS
        .iter()
        .filter_map(|&program| median(runs, CASE, program))
    {
        for KeyTiming { typed, echo } in &run.keys {
            text += &format!("{},{typed:.0},{echo:.1}\n", run.program.label());
        }
    }
    Ok(fs::write(docs_path(DATA), text)?)
}

/// Draws the stored keys.
pub fn draw() -> anyhow::Result<()> {
    let text =
        fs::read_to_string(docs_path(DATA)).with_context(|| format!("cannot read docs/{DATA}"))?;
    let title = "How long each key takes to echo when a laptop's fast link goes silent";
    let mut plot = Plot::new(820, 404, title);
    plot.text((20.0, 28.0), Anchor::Start, 16, Plot::TEXT_COLOUR, title);

    let x = Axis {
        values: -2000.0..4000.0,
        pixels: 235.0..750.0,
    };
    let bottom = TOP + ROW_HEIGHT * ROWS.len() as f64;
    for (program, row) in ROWS.into_iter().zip(1..) {
        let keys = keys_of(program, &text).with_context(|| format!("docs/{DATA} is damaged"))?;
        draw_row(
            &mut plot,
            &x,
            TOP + ROW_HEIGHT * f64::from(row),
            program,
            &keys,
        );
    }
    for second in -2..=4 {
        let position = (x.at(f64::from(second) * 1000.0), bottom + 20.0);
        plot.text(
            position,
            Anchor::Middle,
            12,
            Plot::NOTE_COLOUR,
            &format!("{second} s"),
        );
    }
    // Between the last key before the cut and the first one after it.
    let cut = x.at(-60.0);
    plot.line(
        Plot::TEXT_COLOUR,
        1.0,
        [(cut, TOP - 16.0), (cut, bottom + 5.0)],
    );
    plot.text(
        (cut - 8.0, TOP - 5.0),
        Anchor::End,
        12,
        Plot::NOTE_COLOUR,
        "links of 20 and 60 ms",
    );
    plot.text(
        (cut + 8.0, TOP - 5.0),
        Anchor::Start,
        12,
        Plot::NOTE_COLOUR,
        "the 20 ms link is silent",
    );
    Ok(plot.save(&docs_path("images/failover.svg"))?)
}

fn keys_of(program: Program, text: &str) -> Option<Vec<KeyTiming>> {
    let parse = |fields: &str| {
        let (typed, echo) = fields.split_once(',')?;
        Some(KeyTiming {
            typed: typed.parse().ok()?,
            echo: echo.parse().ok()?,
        })
    };
    let prefix = format!("{},", program.label());
    text.lines()
        .filter_map(|line| line.strip_prefix(&prefix))
        .map(parse)
        .collect()
}

fn draw_row(plot: &mut Plot, x: &Axis, base: f64, program: Program, keys: &[KeyTiming]) {
    let y = Axis {
        values: 0.0..600.0,
        pixels: base..base - ROW_HEIGHT + 14.0,
    };
    for (ms, label) in [(0.0, "0"), (y.values.end, "≥ 600 ms")] {
        plot.line(
            Plot::GRID_COLOUR,
            1.0,
            [(x.pixels.start, y.at(ms)), (x.pixels.end, y.at(ms))],
        );
        plot.text(
            (x.pixels.end + 10.0, y.at(ms) + 3.0),
            Anchor::Start,
            10,
            Plot::NOTE_COLOUR,
            label,
        );
    }
    let colour = |echo: f64| {
        if echo > NOTICEABLE_MS {
            "#cf222e"
        } else {
            "#1a7f37"
        }
    };
    for key in keys.iter().filter(|key| x.values.contains(&key.typed)) {
        let at = x.at(key.typed);
        plot.line(colour(key.echo), 6.0, [(at, base), (at, y.at(key.echo))]);
    }
    let worst = keys
        .iter()
        .filter(|key| key.typed >= 0.0)
        .map(|key| key.echo)
        .fold(0.0, f64::max);
    let summary = match worst {
        f64::INFINITY => "never recovers".into(),
        _ => format!("worst echo {worst:.0} ms"),
    };
    plot.text(
        (20.0, base - 22.0),
        Anchor::Start,
        14,
        Plot::TEXT_COLOUR,
        program.label(),
    );
    plot.text(
        (20.0, base - 3.0),
        Anchor::Start,
        13,
        colour(worst),
        &summary,
    );
}
