//! Parsing the JSON lines that a client writes with `--log`.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use serde_json::Value;

/// One line of the log.
#[derive(Clone, Debug)]
pub struct PathLogEntry {
    /// When it happened, in milliseconds since the client started.
    pub time_ms: f64,
    /// What happened, such as `measured` or `selected`.
    pub event: String,
    /// The flow's ID.
    pub flow: u64,
    /// The flow's local interface, unless the routing table chooses it.
    pub interface: Option<String>,
    /// The flow's server address.
    pub remote: Option<IpAddr>,
    /// The flow's smoothed round-trip time plus its idle time, if the line gives them.
    pub estimate_ms: Option<f64>,
}

/// The complete lines of a log, which may still be growing.
pub fn read_path_log(path: &Path) -> Vec<PathLogEntry> {
    let text = fs::read_to_string(path).expect("cannot read the path log");
    let lines = text
        .split_inclusive('\n')
        .filter(|line| line.ends_with('\n'));
    lines
        .map(|line| parse(line).unwrap_or_else(|| panic!("bad log line: {line}")))
        .collect()
}

fn parse(line: &str) -> Option<PathLogEntry> {
    let fields: Value = serde_json::from_str(line).ok()?;
    let remote = fields["remote"]
        .as_str()
        .map(str::parse::<SocketAddr>)
        .transpose()
        .ok()?;
    let times = fields["srtt_ms"].as_f64().zip(fields["idle_ms"].as_f64());
    Some(PathLogEntry {
        time_ms: fields["time_ms"].as_f64()?,
        event: fields["event"].as_str()?.into(),
        flow: fields["flow"].as_u64()?,
        interface: fields["interface"].as_str().map(String::from),
        remote: remote.map(|address| address.ip()),
        estimate_ms: times.map(|(srtt, idle)| srtt + idle),
    })
}
