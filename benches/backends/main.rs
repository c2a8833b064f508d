//! Measures each backend's CPU time on its own thread, compared with plain system calls.
//!
//! `cargo bench --bench backends -- --syscalls` counts system calls instead, with strace.

use std::env;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput};
use mpmosh::backend::{self, Backend};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::time::{ClockId, clock_gettime};

mod burst;
mod echo;
mod flood;
#[path = "../../tests/backends/pty.rs"]
mod pty;
pub(crate) mod syscalls;

pub(crate) const PLAIN: &str = "plain";
pub(crate) const BACKENDS: &[&str] = match mpmosh_fallback::Fallback::NAME.as_bytes() {
    b"epoll" => &["epoll", "uring"],
    _ => &["kqueue"],
};

/// Runs one iteration of a workload, and returns the CPU time of its measured part.
type Round = Box<dyn FnMut() -> Duration>;

/// Prepares a workload for a backend or, given `None`, for plain system calls.
type SetUp = Box<dyn Fn(Option<Box<dyn Backend>>) -> Round>;

/// One workload, which each backend and the plain system calls run.
pub(crate) struct Case {
    pub group: String,
    pub parameter: usize,
    /// The datagrams or bytes that one round transfers.
    pub amount: Throughput,
    set_up: SetUp,
}

impl Case {
    /// Sets the workload up for `variant`, which is [`PLAIN`] or one of [`BACKENDS`].
    pub fn start(&self, variant: &str) -> Round {
        let open = || backend::open(variant.parse()?);
        (self.set_up)((variant != PLAIN).then(|| open().unwrap_or_else(|e| panic!("{e}"))))
    }
}

pub(crate) fn main() {
    let limit = getrlimit(Resource::Nofile);
    let current = limit.current.map(|current| current.max(2048));
    setrlimit(Resource::Nofile, Rlimit { current, ..limit }).expect("cannot allow 2048 files");

    let cases = cases();
    let arguments: Vec<String> = env::args().skip(1).collect();
    match &arguments[..] {
        [flag, job @ ..] if flag == syscalls::CHILD => syscalls::run_traced(&cases, job),
        _ if arguments.iter().any(|flag| flag == "--syscalls") => syscalls::report(&cases),
        _ => measure(&cases),
    }
}

pub(crate) fn cases() -> Vec<Case> {
    let datagrams = echo::cases().chain(burst::cases());
    datagrams.chain([flood::case()]).collect()
}

fn measure(cases: &[Case]) {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .sample_size(20)
        .configure_from_args();
    for cases in cases.chunk_by(|a, b| a.group == b.group) {
        let mut group = criterion.benchmark_group(&cases[0].group);
        for case in cases {
            group.throughput(case.amount.clone());
            for variant in [&PLAIN].into_iter().chain(BACKENDS) {
                let mut round = None;
                group.bench_function(BenchmarkId::new(*variant, case.parameter), |bencher| {
                    let round = round.get_or_insert_with(|| case.start(variant));
                    bencher.iter_custom(|rounds| (0..rounds).map(|_| round()).sum());
                });
            }
        }
    }
    criterion.final_summary();
}

/// The CPU time, user and kernel, that this thread spends on `work`.
fn cpu_time(work: impl FnOnce()) -> Duration {
    let read = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap();
    let start = read();
    work();
    read() - start
}
