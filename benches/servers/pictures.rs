//! The performance page's two pictures.

use std::io;

use mpmosh_testbed::{Anchor, Axis, Plot, docs_path};

use crate::figures::{Figures, rounded};
use crate::tables::{BATCHES, ECHO_CASES};

const MPMOSH_COLOUR: &str = "#1a7f37";
const BASELINE_COLOUR: &str = "#8c959f";
const EPOLL_COLOUR: &str = "#0969da";

/// A label, the daemon's figure, and its unit.
const COSTS: [(&str, &str, &str); 4] = [
    ("Memory a session, of 1000", "memory/daemon/1000/kib", "KiB"),
    ("CPU a keystroke", "typing/daemon/cpu-us", "µs"),
    ("CPU an idle session", "idle/daemon/cpu-us", "µs a second"),
    ("CPU for 30 MB of output", "flood/daemon/cpu-ms", "ms"),
];

pub fn draw(figures: &Figures) -> io::Result<()> {
    costs(figures).save(&docs_path("images/servers.svg"))?;
    backends(figures).save(&docs_path("images/backends.svg"))
}

fn costs(figures: &Figures) -> Plot {
    let title = "What a session costs the server: mpmosh's daemon beside Mosh";
    let mut plot = Plot::new(820, 290, title);
    plot.text((20.0, 28.0), Anchor::Start, 16, Plot::TEXT_COLOUR, title);
    for ((label, name, unit), row) in COSTS.into_iter().zip(0..) {
        let top = 66.0 + 58.0 * f64::from(row);
        let (ours, theirs) = (figures.get(name), figures.best_for_mosh(name));
        let x = Axis {
            values: 0.0..ours.max(theirs),
            pixels: 215.0..640.0,
        };
        plot.text(
            (20.0, top + 15.0),
            Anchor::Start,
            14,
            Plot::TEXT_COLOUR,
            label,
        );
        let bars = [
            ("mpmosh", ours, MPMOSH_COLOUR, top),
            ("Mosh", theirs, BASELINE_COLOUR, top + 20.0),
        ];
        for (who, value, colour, y) in bars {
            plot.line(colour, 16.0, [(x.pixels.start, y), (x.at(value), y)]);
            let (place, text) = (
                x.at(value) + 8.0,
                format!("{who}: {} {unit}", rounded(value)),
            );
            plot.text(
                (place, y + 4.0),
                Anchor::Start,
                12,
                Plot::TEXT_COLOUR,
                &text,
            );
        }
    }
    plot
}

fn backends(figures: &Figures) -> Plot {
    let title = "CPU time to receive and answer a datagram, in µs, by batch size";
    let mut plot = Plot::new(820, 330, title);
    plot.text((20.0, 28.0), Anchor::Start, 16, Plot::TEXT_COLOUR, title);
    let candidates = [
        ("plain calls", "plain", BASELINE_COLOUR),
        ("epoll", "epoll", EPOLL_COLOUR),
        ("io_uring", "uring", MPMOSH_COLOUR),
    ];
    let panels = [(ECHO_CASES[0], 50.0), (ECHO_CASES[2], 450.0)];
    let cost = |group, batch, name| figures.get(&format!("{group}/{batch}/{name}/cpu-us"));
    let singles = panels.map(|((_, group), _)| candidates.map(|(_, name, _)| cost(group, 1, name)));
    let y = Axis {
        values: 0.0..singles.into_iter().flatten().fold(1.0, f64::max).ceil(),
        pixels: 270.0..70.0,
    };
    for ((label, group), left) in panels {
        let x = Axis {
            values: 0.0..6.0,
            pixels: left..left + 340.0,
        };
        let place = |batch: usize| x.at(batch.ilog2().into());
        plot.text((left, 56.0), Anchor::Start, 13, Plot::TEXT_COLOUR, label);
        for micros in 0..=y.values.end as u32 {
            let (at, text) = (y.at(micros.into()), micros.to_string());
            plot.line(Plot::GRID_COLOUR, 1.0, [(left, at), (x.pixels.end, at)]);
            plot.text(
                (left - 8.0, at + 4.0),
                Anchor::End,
                11,
                Plot::NOTE_COLOUR,
                &text,
            );
        }
        for batch in BATCHES {
            let text = batch.to_string();
            plot.text(
                (place(batch), 288.0),
                Anchor::Middle,
                11,
                Plot::NOTE_COLOUR,
                &text,
            );
        }
        for (_, name, colour) in candidates {
            let points = BATCHES.map(|batch| (place(batch), y.at(cost(group, batch, name))));
            plot.line(colour, 2.0, points);
        }
    }
    for ((label, _, colour), x) in candidates.into_iter().zip([270.0, 390.0, 480.0]) {
        plot.line(colour, 2.0, [(x, 310.0), (x + 20.0, 310.0)]);
        plot.text(
            (x + 26.0, 314.0),
            Anchor::Start,
            12,
            Plot::TEXT_COLOUR,
            label,
        );
    }
    plot
}
