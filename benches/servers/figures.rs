//! Measured values by name, and the file that keeps them.

use std::collections::BTreeMap;
use std::{fmt, fs};

use anyhow::{Context, Result};
use mpmosh_testbed::docs_path;

const FILE: &str = "data/performance.csv";
const HEADER: &str = "figure,value\n";

/// A name gives the workload, the server and the unit, as in `flood/mosh/cpu-ms`.
#[derive(Default)]
pub struct Figures(BTreeMap<String, f64>);

impl Figures {
    pub fn load() -> Result<Self> {
        let text =
            fs::read_to_string(docs_path(FILE)).context(format!("cannot read docs/{FILE}"))?;
        let parse = |line: &str| {
            let (name, value) = line.split_once(',')?;
            Some((name.into(), value.parse().ok()?))
        };
        let figures: Option<_> = text.lines().skip(1).map(parse).collect();
        Ok(Self(figures.context(format!("docs/{FILE} is damaged"))?))
    }

    pub fn store(&self) -> Result<()> {
        Ok(fs::write(docs_path(FILE), format!("{HEADER}{self}"))?)
    }

    pub fn set(&mut self, name: String, value: f64) {
        self.0.insert(name, value);
    }

    /// NaN if it has not been measured.
    pub fn get(&self, name: &str) -> f64 {
        self.0.get(name).copied().unwrap_or(f64::NAN)
    }

    /// Mosh's counterpart of one of the daemon's figures: the lower, if both clients gave one.
    pub fn best_for_mosh(&self, name: &str) -> f64 {
        let with = |kind| self.get(&name.replace("daemon", kind));
        with("mosh").min(with("mosh-client"))
    }

    pub fn update(&mut self, newer: Self) {
        self.0.extend(newer.0);
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut figures = self.0.iter();
        figures.try_for_each(|(name, value)| writeln!(f, "{name},{value:.3}"))
    }
}

/// Formats a value to about three significant digits.
pub fn rounded(value: f64) -> String {
    match value {
        0.0 => "0".into(),
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        f64::INFINITY => "never".into(),
        _ if value.is_nan() => "–".into(),
        _ => format!("{value:.0}"),
    }
}
