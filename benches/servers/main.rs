//! What the daemon costs beside stock `mosh-server`, and what its parts cost.
//!
//! Stores the figures in `docs/data/performance.csv`, and rewrites the tables and pictures of
//! `docs/performance.md` from them.

#[path = "../backends/main.rs"]
mod backends;
mod clients;
#[expect(dead_code, reason = "its main")]
#[path = "../engine.rs"]
mod engine;
mod figures;
mod keyboard;
mod page;
mod parts;
mod pictures;
mod processes;
mod server;
mod sessions;
mod tables;
#[expect(dead_code, reason = "its main")]
#[path = "../terminal.rs"]
mod terminal;
mod with_moshs_client;

use std::env;
use std::time::Instant;

use clap::{Parser, ValueEnum};

use figures::Figures;
use server::Contender;

#[derive(Parser)]
struct Options {
    /// The rows to run. The others keep their stored figures [default: all]
    rows: Vec<Row>,

    /// Run only these servers, and leave the page alone
    #[arg(long, value_delimiter = ',')]
    only: Vec<Contender>,

    /// Only write the page again, from the stored figures
    #[arg(long, conflicts_with_all = ["rows", "only"])]
    redraw: bool,

    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Row {
    Memory,
    Typing,
    Idle,
    Flood,
    Scale,
    Crowd,
    Backends,
    Parts,
}

fn main() -> anyhow::Result<()> {
    if env::args().any(|word| word == backends::syscalls::CHILD) {
        backends::main();
        return Ok(());
    }
    let options = Options::parse();
    let mut figures = Figures::load()?;
    if options.redraw {
        return page::write(&figures, None);
    }
    mpmosh_testbed::become_root();
    mpmosh_sys::process::raise_descriptor_limit();

    let rows = match &options.rows[..] {
        [] => Row::value_variants(),
        rows => rows,
    };
    for &row in rows {
        let start = Instant::now();
        let mut fresh = Figures::default();
        row.run(&options.only, &mut fresh);
        print!("{fresh}");
        eprintln!("{row:?} took {:.0?}", start.elapsed());
        figures.update(fresh);
        if options.only.is_empty() && !cfg!(debug_assertions) {
            figures.store()?;
        }
    }
    if options.only.is_empty() && !cfg!(debug_assertions) {
        page::write(&figures, Some(page::describe_machine()))?;
        print!("\n{}", tables::targets(&figures));
    }
    Ok(())
}

impl Row {
    fn run(self, only: &[Contender], figures: &mut Figures) {
        use Contender::{Daemon, Epoll, Mosh, Standalone, TwoPaths};

        let (measure, contenders): (fn(Contender, &mut Figures), &[_]) = match self {
            Self::Memory => (sessions::memory, &[Daemon, Standalone, Mosh]),
            Self::Typing => (
                sessions::typing,
                &[Daemon, Epoll, TwoPaths, Standalone, Mosh],
            ),
            Self::Idle => (sessions::idle, &[Daemon, Mosh]),
            Self::Flood => (sessions::flood, &[Daemon, Epoll, Mosh]),
            Self::Scale => (sessions::scale, &[Daemon, Mosh]),
            Self::Crowd => (sessions::crowd, &[Daemon, Mosh]),
            Self::Backends => return parts::backends(figures),
            Self::Parts => return parts::engine_and_terminal(figures),
        };
        let chosen = |contender: &&Contender| only.is_empty() || only.contains(contender);
        for &contender in contenders.iter().filter(chosen) {
            measure(contender, figures);
        }
    }
}
