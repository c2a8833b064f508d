//! The results as a Markdown table and as a CSV file.

use std::fs;
use std::io;

use clap::ValueEnum;
use mpmosh_testbed::docs_path;

use crate::cases::{CASES, Case};
use crate::session::{KeyTiming, Program};

/// The result of one program's run through one case.
pub struct Run {
    pub case: &'static Case,
    pub program: Program,
    pub value: f64,
    pub keys: Vec<KeyTiming>,
}

/// The run with the median value: of two in the middle, the worse.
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
        table += &format!("| {} | {} |", case.label, case.metric);
        for &program in &programs {
            let cell = median(runs, case.name, program).map(|run| format_value(run.value));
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
    fs::create_dir_all(docs_path("data"))?;
    fs::write(docs_path("data/failover.csv"), text)
}

fn format_value(value: f64) -> String {
    match value {
        f64::INFINITY => "never".into(),
        ..100.0 => format!("{value:.1}"),
        _ => format!("{value:.0}"),
    }
}
