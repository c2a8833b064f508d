//! What the daemon costs compared with stock `mosh-server`, and what its components cost.
//!
//! Stores the figures in `docs/data/performance.csv`, and rewrites the tables and pictures of
//! `docs/manual/performance.md` from them.

#[path = "../backends/main.rs"]
mod backends;
mod clients;
mod components;
mod daemon_process;
mod echo_tracker;
#[expect(dead_code, reason = "only its own benchmark calls its main")]
#[path = "../engine.rs"]
mod engine;
mod figures;
mod mosh_client;
mod page;
mod pictures;
mod processes;
mod restart;
mod server;
mod sessions;
mod tables;
#[expect(dead_code, reason = "only its own benchmark calls its main")]
#[path = "../terminal.rs"]
mod terminal;

use std::env;
use std::time::Instant;

use clap::{Parser, ValueEnum};

use figures::Figures;
use server::ServerKind;

#[derive(Parser)]
struct Options {
    /// The workloads to run. The others keep their stored figures [default: all]
    workloads: Vec<Workload>,

    /// Run only these servers, and leave the page alone
    #[arg(long, value_delimiter = ',')]
    only: Vec<ServerKind>,

    /// Only write the page again, from the stored figures
    #[arg(long, conflicts_with_all = ["workloads", "only"])]
    redraw: bool,

    /// How many sessions come back in the `restart` workload
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u16).range(1..=3000))]
    sessions: u16,

    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Workload {
    /// Memory for each session
    Memory,
    /// 100 sessions type
    Typing,
    /// 100 sessions only exchange heartbeats
    Idle,
    /// One session prints 30 MB
    Flood,
    /// 300 and 3000 sessions type
    Scale,
    /// One session types while ten print without end
    Crowd,
    /// 1000 sessions come back after the daemon is stopped, and after it is killed
    Restart,
    /// io_uring and epoll, without sessions
    Backends,
    /// The ciphers, the network layer and the terminal, each alone
    Parts,
}

type Measurement<'a> = dyn Fn(ServerKind, &mut Figures) + 'a;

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

    let workloads = match &options.workloads[..] {
        [] => Workload::value_variants(),
        workloads => workloads,
    };
    for &workload in workloads {
        let start = Instant::now();
        let mut fresh = Figures::default();
        workload.run(&options, &mut fresh);
        print!("{fresh}");
        eprintln!("{workload:?} took {:.0?}", start.elapsed());
        figures.update(fresh);
        if options.only.is_empty() && !cfg!(debug_assertions) {
            figures.store()?;
        }
    }
    if options.only.is_empty() && !cfg!(debug_assertions) {
        page::write(&figures, Some(page::describe_machine()))?;
        print!("\n{}", tables::summary(&figures));
    }
    Ok(())
}

impl Workload {
    fn run(self, options: &Options, figures: &mut Figures) {
        use ServerKind::{Daemon, Epoll, Mosh, Standalone, TwoPaths};

        let restart = |kind, figures: &mut _| restart::run(kind, options.sessions.into(), figures);
        let (measure, kinds): (&Measurement, &[_]) = match self {
            Self::Memory => (&sessions::memory, &[Daemon, Standalone, Mosh]),
            Self::Typing => (
                &sessions::typing,
                &[Daemon, Epoll, TwoPaths, Standalone, Mosh],
            ),
            Self::Idle => (&sessions::idle, &[Daemon, Mosh]),
            Self::Flood => (&sessions::flood, &[Daemon, Epoll, Mosh]),
            Self::Scale => (&sessions::scale, &[Daemon, Mosh]),
            Self::Crowd => (&sessions::crowd, &[Daemon, Mosh]),
            Self::Restart => (&restart, &[Daemon, Epoll]),
            Self::Backends => return components::backends(figures),
            Self::Parts => return components::engine_and_terminal(figures),
        };
        let only = &options.only;
        let chosen = |kind: &&ServerKind| only.is_empty() || only.contains(kind);
        for &kind in kinds.iter().filter(chosen) {
            measure(kind, figures);
        }
    }
}
