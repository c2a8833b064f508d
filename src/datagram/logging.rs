//! Helpers for the log lines in which both wires explain their decisions.
//!
//! Decisions are logged at `debug` and single packets at `trace`, through the `log` crate. No line
//! may hold a key or a payload.

use std::fmt;

use log::{Level, log};

use super::{Path, Rejected};

/// Shows a path as `LOCAL%INTERFACE -> REMOTE`. The interface is its index, if the path has one.
pub(crate) struct DisplayPath(pub(crate) Path);

impl fmt::Display for DisplayPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0.local)?;
        if let Some(interface) = self.0.interface {
            write!(f, "%{}", interface.0)?;
        }
        write!(f, " -> {}", self.0.remote)
    }
}

/// Logs the datagrams that one endpoint rejects.
///
/// Anyone can send junk, so only the 1st, 2nd, 4th, 8th and so on for each reason are logged at
/// `debug`. The others are logged at `trace`.
#[derive(Debug, Default)]
pub(crate) struct RejectionLog {
    /// Indexed by [`Rejected`], whose last variant is `Malformed`.
    counts: [u32; Rejected::Malformed as usize + 1],
}

impl RejectionLog {
    pub(crate) fn record(&mut self, path: Path, reason: Rejected) {
        let count = &mut self.counts[reason as usize];
        *count = count.saturating_add(1);
        let level = match count.is_power_of_two() {
            true => Level::Debug,
            false => Level::Trace,
        };
        let sender = path.remote;
        log!(
            level,
            "rejected a datagram from {sender}: {reason} ({count} so far)"
        );
    }
}
