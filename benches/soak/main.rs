//! The real programs under long or hard use. It prints what it measures, and fails if a key is
//! lost or the daemon's memory grows.

mod churn;
mod daemon;
#[path = "../servers/daemon_process.rs"]
mod daemon_process;
mod emulator;
mod junk;
#[path = "../servers/processes.rs"]
mod processes;

use std::time::Duration;

use clap::{Parser, ValueEnum};
use mpmosh_testbed::become_root;

#[derive(Parser)]
struct Options {
    /// The parts to run [default: all]
    parts: Vec<Part>,

    /// How long the churn lasts
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u64).range(1..=300))]
    minutes: u64,

    /// How many sessions it keeps open
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=400))]
    sessions: u32,

    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// The output that costs the emulator most
    Emulator,
    /// Sessions come and go while links flap and the daemon restarts
    Churn,
    /// A stream of junk arrives at the daemon's port
    Junk,
}

fn main() {
    let options = Options::parse();
    become_root();
    let parts = match &options.parts[..] {
        [] => Part::value_variants(),
        parts => parts,
    };
    for part in parts {
        match part {
            Part::Emulator => emulator::run(),
            Part::Churn => churn::run(Duration::from_secs(60 * options.minutes), options.sessions),
            Part::Junk => junk::run(),
        }
        println!();
    }
}
