//! Rewrites the generated parts of the performance page: from `<!-- NAME -->` to `<!-- end -->`.

use std::fs;
use std::process::Command;
use std::thread::available_parallelism;

use anyhow::{Context, Result};
use mpmosh_testbed::{docs_path, output_of};

use crate::figures::Figures;
use crate::{pictures, tables};

const PAGE: &str = "manual/performance.md";

/// Writes the tables and pictures. With no `machine`, the page's description of the machine stays.
pub fn write(figures: &Figures, machine: Option<String>) -> Result<()> {
    let mut page = fs::read_to_string(docs_path(PAGE))?;
    let machine = machine.map(|text| ("machine", text));
    for (name, text) in tables::all(figures).into_iter().chain(machine) {
        let marker = format!("<!-- {name} -->\n");
        let missing = || format!("docs/{PAGE} has lost the markers around {name:?}");
        let start = page.find(&marker).with_context(missing)? + marker.len();
        let len = page[start..].find("<!-- end -->").with_context(missing)?;
        page.replace_range(start..start + len, &format!("\n{text}\n"));
    }
    fs::write(docs_path(PAGE), page)?;
    Ok(pictures::draw(figures)?)
}

pub fn describe_machine() -> String {
    let cpu = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpu.lines().find(|line| line.starts_with("model name"));
    let model = model.and_then(|line| line.split_once(": "));
    let model = model.map_or(std::env::consts::ARCH, |(_, model)| model);
    let kind = match cpu.contains(" hypervisor") {
        true => "a virtual machine",
        false => "a machine",
    };
    let cores = available_parallelism().map_or(1, usize::from);
    let release = output_of(Command::new("uname").arg("-r"));
    let kernel: Vec<_> = release.split('.').take(2).collect();
    let version = output_of(Command::new("mosh-server").arg("--version"));
    let mosh = version.split(['(', ')']).nth(1).unwrap_or("mosh");
    format!(
        "Measured on {kind} with {cores} cores ({model}),\n\
         under Linux {}, beside {mosh}.\n",
        kernel.join(".")
    )
}
