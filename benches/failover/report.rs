//! The table, and the file of figures behind it.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use clap::ValueEnum;

use crate::cases::{CASES, Case};
use crate::session::{Program, TimedKey};

/// The outcome of one program's run through one case.
pub struct Run {
    pub case: &'static Case,
    pub program: Program,
    pub value: f64,
    pub keys: Vec<TimedKey>,
}

/// The run with the median figure: of two in the middle, the worse.
pub fn median<'a>(runs: &'a [Run], case: &str, program: Program) -> Option<&'a Run> {
    let mut runs: Vec<_> = runs
        .iter()
        .filter(|r| r.case.name == case && r.program == program)
        .collect();
    runs.sort_by(|a, b| a.value.total_cmp(&b.value));
    runs.get(runs.len() / 2).copied()
}

pub fn table(runs: &[Run]) -> String {
    let mut programs = Program::value_variants().to_vec();
    programs.retain(|&program| runs.iter().any(|run| run.program == program));

    let mut table = String::from("| Case | Figure |");
    table.extend(
        programs
            .iter()
            .map(|program| format!(" {} |", program.label())),
    );
    table += &format!("\n|---|---|{}\n", "--:|".repeat(programs.len()));
    for case in CASES
        .iter()
        .filter(|case| runs.iter().any(|run| run.case.name == case.name))
    {
        table += &format!("| {} | {} |", case.label, case.figure);
        for &program in &programs {
            let cell = median(runs, case.name, program).map(|run| figure(run.value));
            table += &format!(" {} |", cell.unwrap_or_default());
        }
        table += "\n";
    }
    table
}

pub fn store(runs: &[Run]) -> io::Result<()> {
    let mut text = String::from("case,program,value\n");
    for Run {
        case,
        program,
        value,
        ..
    } in runs
    {
        text += &format!("{},{},{value:.1}\n", case.name, program.label());
    }
    fs::create_dir_all(docs("data"))?;
    fs::write(docs("data/failover.csv"), text)
}

pub fn docs(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("docs")
        .join(path)
}

fn figure(value: f64) -> String {
    match value {
        f64::INFINITY => "never".into(),
        ..100.0 => format!("{value:.1}"),
        _ => format!("{value:.0}"),
    }
}
