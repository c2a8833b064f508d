//! System calls per datagram, counted with strace.

use std::env;
use std::process::Command;

use criterion::Throughput;

use super::{BACKENDS, Case};

/// The argument that marks the child process that strace runs.
pub const CHILD: &str = "--traced";

const ROUNDS: u64 = 100;

/// Leaves out the calls of the load generator and of the CPU-time measurement. No backend uses the
/// first two, and a backend's clock needs no system call.
const STRACE_FILTER: &str = "--trace=!sendto,recvfrom,clock_gettime";

pub fn report(cases: &[Case]) {
    println!("| Case | Batch | {} |", BACKENDS.join(" | "));
    println!("|---|---|{}", "---|".repeat(BACKENDS.len()));
    for (index, case) in cases.iter().enumerate() {
        let Throughput::Elements(datagrams) = case.amount else {
            continue;
        };
        print!("| {} | {} |", case.group, case.parameter);
        for backend in BACKENDS {
            print!(" {:.3} |", per_round(index, backend) / datagrams as f64);
        }
        println!();
    }
}

/// The calls that `backend` makes in a round of the case with this index.
pub fn per_round(case: usize, backend: &str) -> f64 {
    // The difference leaves out setting up and warming up.
    (count(case, backend, 2 * ROUNDS) - count(case, backend, ROUNDS)) / ROUNDS as f64
}

pub fn run_traced(cases: &[Case], job: &[String]) {
    let [index, backend, rounds] = job else {
        panic!("{CHILD} takes a case, a backend and a number of rounds");
    };
    let mut round = cases[index.parse::<usize>().unwrap()].start(backend);
    for _ in 0..rounds.parse::<u64>().unwrap() {
        round();
    }
}

fn count(case: usize, backend: &str, rounds: u64) -> f64 {
    let output = Command::new("strace")
        .args([
            "--summary-only",
            "--summary-columns=calls,name",
            STRACE_FILTER,
        ])
        .arg(env::current_exe().unwrap())
        .args([CHILD, &case.to_string(), backend, &rounds.to_string()])
        .output()
        .expect("cannot run strace; install it to count system calls");
    let summary = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{summary}");
    let total = summary.lines().find_map(|line| line.strip_suffix("total"));
    total
        .and_then(|total| total.trim().parse().ok())
        .expect("strace gave no total")
}
