//! The cost of single components, measured with the other benchmarks' workloads.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput};
use mpmosh_testbed::percentile;
use serde_json::Value;

use crate::backends::{self, BACKENDS, Case, PLAIN, syscalls};
use crate::figures::Figures;
use crate::{engine, terminal};

/// The backends alternate, with this many turns each, so that a slow spell affects them alike.
const TURNS: usize = 21;
const TURN: Duration = Duration::from_millis(6);

/// The batch size for which system calls are counted.
pub const BATCH: usize = 32;

pub fn backends(figures: &mut Figures) {
    for (index, case) in backends::cases().iter().enumerate() {
        let Throughput::Elements(datagrams) = case.amount else {
            continue;
        };
        let name = |backend| format!("{}/{}/{backend}", case.group, case.parameter);
        for (backend, cost) in compare(case) {
            figures.set(name(backend) + "/cpu-us", cost * 1e6 / datagrams as f64);
        }
        for backend in BACKENDS.iter().filter(|_| case.parameter == BATCH) {
            let calls = syscalls::per_round(index, backend) / datagrams as f64;
            figures.set(name(backend) + "/syscalls", calls);
        }
    }
}

pub fn engine_and_terminal(figures: &mut Figures) {
    let folder = tempfile::tempdir().unwrap();
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(400))
        .sample_size(10)
        .nresamples(2000)
        .output_directory(folder.path());
    engine::measure(&mut criterion);
    terminal::measure(&mut criterion);

    let pattern = format!("{}/**/new", folder.path().display());
    for result in glob::glob(&pattern).unwrap().map(Result::unwrap) {
        let benchmark = read_json(&result.join("benchmark.json"));
        let estimates = read_json(&result.join("estimates.json"));
        let name = benchmark["full_id"].as_str().unwrap();
        let micros = estimates["median"]["point_estimate"].as_f64().unwrap() / 1e3;
        match benchmark["throughput"]["BytesDecimal"].as_f64() {
            Some(bytes) => figures.set(format!("parts/{name}/mb-per-s"), bytes / micros),
            None => figures.set(format!("parts/{name}/us"), micros),
        }
    }
}

/// The seconds of CPU time that a round takes each backend, in its median turn.
fn compare(case: &Case) -> Vec<(&'static str, f64)> {
    let start = |&name: &&'static str| (name, case.start(name), Vec::new());
    let mut candidates: Vec<_> = [&PLAIN].into_iter().chain(BACKENDS).map(start).collect();
    for _ in 0..TURNS {
        for (_, round, means) in &mut candidates {
            let (end, mut costs) = (Instant::now() + TURN, vec![round()]);
            while Instant::now() < end {
                costs.push(round());
            }
            means.push(costs.iter().sum::<Duration>().as_secs_f64() / costs.len() as f64);
        }
    }
    let median = |(name, _, means)| (name, percentile(50, means));
    candidates.into_iter().map(median).collect()
}

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}
