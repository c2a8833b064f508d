//! The page's two pictures.

use std::io;

use mpmosh_testbed::{Anchor, Axis, Plot};

use crate::figures::{Figures, docs, rounded};
use crate::tables::{BATCHES, ECHOES};

const OURS: &str = "#1a7f37";
const THEIRS: &str = "#8c959f";
const EPOLL: &str = "#0969da";

/// A label, the daemon's figure, and its unit.
const COSTS: [(&str, &str, &str); 4] = [
    ("Memory a session, of 1000", "memory/daemon/1000/kib", "KiB"),
    ("CPU a keystroke", "typing/daemon/cpu-us", "µs"),
    ("CPU an idle session", "idle/daemon/cpu-us", "µs a second"),
    ("CPU for 30 MB of output", "flood/daemon/cpu-ms", "ms"),
];

pub fn draw(figures: &Figures) -> io::Result<()> {
    costs(figures).save(&docs("images/servers.svg"))?;
    backends(figures).save(&docs("images/backends.svg"))
}

fn costs(figures: &Figures) -> Plot {
    let title = "What a session costs the server: mpmosh's daemon beside Mosh";
    let mut plot = Plot::new(820, 290, title);
    plot.text((20.0, 28.0), Anchor::Start, 16, Plot::INK, title);
    for ((label, name, unit), row) in COSTS.into_iter().zip(0..) {
        let top = 66.0 + 58.0 * f64::from(row);
        let (ours, theirs) = (figures.get(name), figures.moshs(name));
        let x = Axis {
            values: 0.0..ours.max(theirs),
            pixels: 215.0..640.0,
        };
        plot.text((20.0, top + 15.0), Anchor::Start, 14, Plot::INK, label);
        let bars = [
            ("mpmosh", ours, OURS, top),
            ("Mosh", theirs, THEIRS, top + 20.0),
        ];
        for (who, value, colour, y) in bars {
            plot.line(colour, 16.0, [(x.pixels.start, y), (x.at(value), y)]);
            let (place, words) = (
                x.at(value) + 8.0,
                format!("{who}: {} {unit}", rounded(value)),
            );
            plot.text((place, y + 4.0), Anchor::Start, 12, Plot::INK, &words);
        }
    }
    plot
}

fn backends(figures: &Figures) -> Plot {
    let title = "CPU time to receive and answer a datagram, in µs, by batch size";
    let mut plot = Plot::new(820, 330, title);
    plot.text((20.0, 28.0), Anchor::Start, 16, Plot::INK, title);
    let contenders = [
        ("plain calls", "plain", THEIRS),
        ("epoll", "epoll", EPOLL),
        ("io_uring", "uring", OURS),
    ];
    let panels = [(ECHOES[0], 50.0), (ECHOES[2], 450.0)];
    let cost = |group, batch, name| figures.get(&format!("{group}/{batch}/{name}/cpu-us"));
    let singles = panels.map(|((_, group), _)| contenders.map(|(_, name, _)| cost(group, 1, name)));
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
        plot.text((left, 56.0), Anchor::Start, 13, Plot::INK, label);
        for micros in 0..=y.values.end as u32 {
            let (at, words) = (y.at(micros.into()), micros.to_string());
            plot.line(Plot::GRID, 1.0, [(left, at), (x.pixels.end, at)]);
            plot.text((left - 8.0, at + 4.0), Anchor::End, 11, Plot::FAINT, &words);
        }
        for batch in BATCHES {
            let words = batch.to_string();
            plot.text(
                (place(batch), 288.0),
                Anchor::Middle,
                11,
                Plot::FAINT,
                &words,
            );
        }
        for (_, name, colour) in contenders {
            let points = BATCHES.map(|batch| (place(batch), y.at(cost(group, batch, name))));
            plot.line(colour, 2.0, points);
        }
    }
    for ((label, _, colour), x) in contenders.into_iter().zip([270.0, 390.0, 480.0]) {
        plot.line(colour, 2.0, [(x, 310.0), (x + 20.0, 310.0)]);
        plot.text((x + 26.0, 314.0), Anchor::Start, 12, Plot::INK, label);
    }
    plot
}
