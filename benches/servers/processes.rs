//! The CPU time and memory of a set of processes, from `/proc`.

use std::fs;
use std::ops::Sub;
use std::time::Duration;

/// Process IDs.
pub struct Processes(pub Vec<u32>);

/// Counters from `schedstat`, which are exact. Those of `stat` are in clock ticks.
#[derive(Clone, Copy, Default)]
pub struct CpuUsage {
    /// In user mode and in the kernel.
    pub cpu: Duration,
    /// How often a thread was given a processor.
    pub wake_ups: u64,
}

impl Processes {
    pub fn usage(&self) -> CpuUsage {
        let threads = |pid| fs::read_dir(format!("/proc/{pid}/task")).expect("a server has gone");
        let mut total = CpuUsage::default();
        for thread in self.0.iter().flat_map(threads) {
            let text = fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap();
            let fields: Vec<u64> = text.split_whitespace().flat_map(str::parse).collect();
            total.cpu += Duration::from_nanos(fields[0]);
            total.wake_ups += fields[2];
        }
        total
    }

    /// Their memory in KiB, by a `field` of `smaps_rollup`. In `Pss:`, each of a page's users
    /// counts for an equal share of it.
    pub fn memory_kib(&self, field: &str) -> f64 {
        let of = |pid| {
            let text = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
            let line = text.lines().find_map(|line| line.strip_prefix(field))?;
            line.strip_suffix("kB")?.trim().parse::<f64>().ok()
        };
        let sizes = self.0.iter().map(|pid| of(pid).expect("a server has gone"));
        sizes.sum()
    }
}

impl Sub for CpuUsage {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            cpu: self.cpu - earlier.cpu,
            wake_ups: self.wake_ups - earlier.wake_ups,
        }
    }
}
