//! Echo times and traffic under network faults: mpmosh compared with Mosh and OpenSSH.
//!
//! Prints a Markdown table. A full run also stores its data in `docs/data` and draws
//! `docs/images/failover.svg`.

mod cases;
mod picture;
mod report;
mod session;

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use clap::Parser;
use clap::builder::PossibleValuesParser;

use cases::{CASES, Case};
use report::Run;
use session::{KEY_INTERVAL, Program, Session};

#[derive(Parser)]
struct Options {
    /// The rows to run [default: all]
    #[arg(value_parser = PossibleValuesParser::new(CASES.iter().map(|case| case.name)))]
    cases: Vec<String>,

    /// The columns to run [default: all]
    #[arg(long, value_delimiter = ',')]
    programs: Vec<Program>,

    /// How many runs each figure is the median of
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,

    /// How many runs go on at once
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: u16,

    /// Only draw the picture again, from the stored data
    #[arg(long)]
    redraw: bool,

    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

/// One run to be made.
#[derive(Clone, Copy)]
struct Job {
    case: &'static Case,
    program: Program,
    seed: u32,
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    if options.redraw {
        return picture::draw();
    }
    mpmosh_testbed::become_root();

    let jobs = plan(&options);
    let runs: Vec<_> = jobs
        .chunks(options.jobs.into())
        .flat_map(run_batch)
        .collect();
    print!("{}", report::table(&runs));
    if options.cases.is_empty() && options.programs.is_empty() {
        report::store(&runs)?;
        picture::store(&runs)?;
        picture::draw()?;
    }
    Ok(())
}

fn plan(options: &Options) -> Vec<Job> {
    let mut jobs = Vec::new();
    for case in CASES {
        for &program in case.programs {
            jobs.extend((0..options.runs).map(|seed| Job {
                case,
                program,
                seed,
            }));
        }
    }
    jobs.retain(|job| options.cases.is_empty() || options.cases.iter().any(|c| c == job.case.name));
    jobs.retain(|job| options.programs.is_empty() || options.programs.contains(&job.program));
    jobs
}

/// Runs `jobs` in parallel. Logging in and cleaning up take processor time, so neither overlaps a
/// measurement.
fn run_batch(jobs: &[Job]) -> Vec<Run> {
    let mut sessions = in_parallel(jobs, |job| Session::start(job.case, job.program, job.seed));
    let numbered = jobs.iter().zip(&mut sessions).zip(0..);
    let (runs, stall) = with_worst_stall(|| {
        in_parallel(numbered, |((job, session), index)| {
            // Staggers the typists, whose keys would otherwise compete for the processor.
            sleep(KEY_INTERVAL * index / jobs.len() as u32);
            session.warm_up();
            let value = (job.case.measure)(session);
            Run {
                case: job.case,
                program: job.program,
                value,
                keys: session.timeline(),
            }
        })
    });
    let (first, last) = (jobs[0].case.name, jobs[jobs.len() - 1].case.name);
    eprintln!("{first} to {last}: the machine stalled for at most {stall:.1?}");
    runs
}

/// Runs `work`, and also returns the longest that a sleeping thread overslept meanwhile. The
/// machine alone may have delayed an echo by as much.
fn with_worst_stall<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    const SLEEP: Duration = Duration::from_millis(10);
    let (working, finished) = mpsc::channel::<()>();
    let watcher = thread::spawn(move || {
        let (mut worst, mut since) = (Duration::ZERO, Instant::now());
        while finished.recv_timeout(SLEEP) == Err(RecvTimeoutError::Timeout) {
            worst = worst.max(since.elapsed().saturating_sub(SLEEP));
            since = Instant::now();
        }
        worst
    });
    let result = work();
    drop(working);
    (result, watcher.join().expect("the watcher failed"))
}

fn in_parallel<T: Send, U: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> U + Sync,
) -> Vec<U> {
    thread::scope(|scope| {
        let threads: Vec<_> = items
            .into_iter()
            .map(|item| scope.spawn(|| work(item)))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().expect("a run failed"))
            .collect()
    })
}
