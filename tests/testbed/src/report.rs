//! What the benchmarks share to report their results.

use std::path::{Path, PathBuf};
use std::time::Duration;

/// The smallest of `values` that is no less than `percent` per cent of them (the nearest rank).
pub fn percentile(percent: usize, values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    let rank = (values.len() * percent).div_ceil(100) - 1;
    *values.select_nth_unstable_by(rank, f64::total_cmp).1
}

/// A duration in milliseconds.
pub fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}

/// The path of a file in the repository's `docs` folder.
pub fn docs_path(file: &str) -> PathBuf {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs")).join(file)
}
