//! How many keys show at once on a slow link, and how many show wrong: mpmosh compared with Mosh.
//!
//! Prints a Markdown table. `docs/manual/prediction.md` has the method.

mod recorder;
mod scoring;
mod script;

use std::thread;

use clap::builder::PossibleValuesParser;
use clap::{Parser, ValueEnum};
use mpmosh_testbed::{Families, Network, Topology, programs};

use recorder::{Recorder, Recording};
use scoring::{Reference, Score};
use script::{SCRIPTS, Script};

const RTT_MS: u64 = 300;
const REMOTE_SCRIPT: &str = "/etc/remote-script";

#[derive(Parser)]
struct Options {
    /// The programs to run [default: all]
    #[arg(long, value_delimiter = ',')]
    programs: Vec<Program>,

    /// The scripts to type, by name (repeatable) [default: all]
    #[arg(long, value_parser = PossibleValuesParser::new(SCRIPTS.iter().map(|it| it.name)))]
    script: Vec<String>,

    /// How many times each script is typed, each time in another rhythm
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,

    /// List the wrong lines
    #[arg(long)]
    verbose: bool,

    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Program {
    Mpmosh,
    StockServer,
    Mosh,
}

impl Program {
    fn words(self) -> &'static [&'static str] {
        match self {
            Self::Mpmosh => &["mpmosh"],
            Self::StockServer => &["mpmosh", "--server=mosh-server"],
            Self::Mosh => &["mosh"],
        }
    }
}

fn main() {
    let mut options = Options::parse();
    if options.programs.is_empty() {
        options.programs = Program::value_variants().into();
    }
    mpmosh_testbed::become_root();

    println!("| Typing | Program | Keys | Shown within 10 ms | Shown wrong |");
    println!("|---|---|--:|--:|--:|");
    let is_chosen = |script: &&Script| {
        options.script.is_empty() || options.script.iter().any(|name| name == script.name)
    };
    for script in SCRIPTS.iter().filter(is_chosen) {
        let (reference, runs) = thread::scope(|scope| {
            let start = |program, seed| scope.spawn(move || record(script, program, seed));
            let runs: Vec<Vec<_>> = (options.programs.iter())
                .map(|&program| (0..options.runs).map(|seed| start(program, seed)).collect())
                .collect();
            let reference = record_reference(script);
            let finish = |run: thread::ScopedJoinHandle<_>| run.join().expect("a run failed");
            let runs = runs.into_iter().map(|runs| runs.into_iter().map(finish));
            (reference, runs.map(Vec::from_iter).collect::<Vec<_>>())
        });
        let reference = Reference::new(&reference);
        for (program, recordings) in options.programs.iter().zip(runs) {
            let mut score = Score::default();
            (recordings.iter()).for_each(|recording| reference.score(recording, &mut score));
            report(script, *program, &score, options.verbose);
        }
    }
}

/// Types `script` into `program`, over a slow link of its own.
fn record(script: &Script, program: Program, seed: u64) -> Recording {
    let net = network(script);
    net.install(programs!());
    net.start_sshd();
    net.link(0).set_rtt_ms(RTT_MS);
    let mut command = net.client.command_as("alice", program.words()[0]);
    command.args(&program.words()[1..]);
    command.args(["server", "--", "bash", REMOTE_SCRIPT]);
    Recorder::start(&command, script.ready).type_in_rhythm(script.keys(seed))
}

/// Types `script` straight into the application.
fn record_reference(script: &Script) -> Recording {
    let net = network(script);
    let mut command = net.server.command_as("alice", "bash");
    Recorder::start(command.arg(REMOTE_SCRIPT), script.ready).type_in_lockstep(script.keys(0))
}

fn network(script: &Script) -> Network {
    let net = Network::new(Topology::laptop().links(&[Families::V4]));
    // Mosh's server starts a command on the second row.
    let remote_script = format!(r"printf '\e[H\e[J'; {}", script.application);
    net.server.write(REMOTE_SCRIPT, &remote_script);
    net
}

fn report(script: &Script, program: Program, score: &Score, verbose: bool) {
    let percent = |count: usize| 100.0 * count as f64 / score.keys as f64;
    println!(
        "| {} | `{}` | {} | {:.1}% | {:.1}% |",
        script.name,
        program.words().join(" "),
        score.keys,
        percent(score.immediate),
        percent(score.wrong.len()),
    );
    if verbose {
        score.wrong.iter().for_each(|line| eprintln!("  {line}"));
    }
}
