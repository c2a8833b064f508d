//! `--log`: path events as JSON lines.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use serde_json::json;

use crate::datagram::{Change, Health, PathEvent, Role, Time};

/// The open `--log` file.
#[derive(Debug)]
pub struct PathLog {
    file: File,
}

impl PathLog {
    /// Appends to the file at `path`.
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::options()
            .create(true)
            .append(true)
            .open(path)
            .with_context(|| format!("cannot open the log {path:?}; give --log a writable file"))?;
        Ok(Self { file })
    }

    /// Writes `event` as one line. Its `time_ms` counts from `started`, and `interface` names the
    /// flow's outgoing interface.
    pub fn write(
        &mut self,
        started: Time,
        event: &PathEvent,
        interface: Option<&str>,
    ) -> io::Result<()> {
        let unix_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut line = json!({
            "time_ms": millis(event.time - started),
            "unix_ms": unix_time.as_millis() as u64,
            "event": change_name(event.change),
            "flow": event.flow.0,
            "interface": interface,
            "local": event.path.local.to_string(),
            "remote": event.path.remote.to_string(),
        });
        if let Change::Measured { srtt, idle } = event.change {
            line["srtt_ms"] = millis(srtt).into();
            line["idle_ms"] = millis(idle).into();
        }
        self.file.write_all(format!("{line}\n").as_bytes())
    }
}

/// The name of a flow's health, as the log and the path panel show it.
pub fn health_name(health: Health) -> &'static str {
    match health {
        Health::Up => "up",
        Health::Suspect => "suspect",
        Health::Untried => "untried",
        Health::Down => "down",
        Health::Silent => "silent",
    }
}

fn change_name(change: Change) -> &'static str {
    match change {
        Change::Added => "added",
        Change::Removed => "removed",
        Change::Measured { .. } => "measured",
        Change::Health(health) => health_name(health),
        Change::Role(Role::Primary) => "selected",
        Change::Role(Role::Spare) => "spare",
        Change::Role(Role::Standby) => "standby",
    }
}

fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}
