//! The path panel: a live table of the session's network paths.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::path_log::health_name;
use crate::datagram::{Change, FlowId, Health, Path, PathEvent, PathStats, Role};
use crate::text::{align_columns, byte_count};

const SPARKS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// How many round-trip samples each flow's sparkline shows.
const SPARKLINE_SAMPLES: usize = 12;

/// The columns from this index on hold numbers, and are right-aligned.
const FIRST_NUMERIC_COLUMN: usize = 5;

/// Builds the panel's table. It records each flow's round-trip times even while hidden, so that the
/// sparklines are full when it opens.
#[derive(Debug, Default)]
pub struct PathPanel {
    /// Each flow's smoothed round-trip times, oldest first. `None` is an unanswered probe.
    history: BTreeMap<FlowId, VecDeque<Option<Duration>>>,
}

impl PathPanel {
    pub fn record(&mut self, event: &PathEvent) {
        match event.change {
            Change::Measured { srtt, idle } => {
                let history = self.history.entry(event.flow).or_default();
                if history.len() == SPARKLINE_SAMPLES {
                    history.pop_front();
                }
                history.push_back(idle.is_zero().then_some(srtt));
            }
            Change::Removed => drop(self.history.remove(&event.flow)),
            _ => {}
        }
    }

    /// The table's lines, heading first. If they are wider than `width` columns, each path's
    /// addresses move to a line of their own.
    pub fn lines<'a>(
        &self,
        mut paths: Vec<PathStats>,
        interface_name: impl Fn(Path) -> Option<&'a str>,
        width: usize,
    ) -> Vec<String> {
        let count = paths.len();
        paths.retain(|path| path.health != Health::Silent || path.role != Role::Standby);
        paths.sort_by_key(|path| {
            (
                path.role == Role::Standby,
                path.role == Role::Spare,
                path.health,
            )
        });

        let heading = [
            "state", "via", "local", "remote", "trend", "rtt", "loss", "sent", "got",
        ];
        let rows = paths
            .iter()
            .map(|path| self.row(path, interface_name(path.path)));
        let mut rows: Vec<_> = std::iter::once(heading.map(String::from))
            .chain(rows)
            .collect();
        let mut lines = align_columns(&rows, FIRST_NUMERIC_COLUMN..);
        if lines[0].chars().count() > width {
            let take =
                |row: &mut [String; 9]| [2, 3].map(|column| std::mem::take(&mut row[column]));
            let addresses: Vec<_> = rows.iter_mut().map(take).collect();
            lines = Vec::new();
            for (index, (line, [local, remote])) in align_columns(&rows, FIRST_NUMERIC_COLUMN..)
                .into_iter()
                .zip(addresses)
                .enumerate()
            {
                lines.push(line);
                lines.extend((index > 0).then(|| format!("  {local} to {remote}")));
            }
        }
        if count > paths.len() {
            lines.push(format!("and {} that never answered", count - paths.len()));
        }
        lines
    }

    fn row(&self, stats: &PathStats, interface: Option<&str>) -> [String; 9] {
        let state = match (stats.role, stats.health) {
            (Role::Primary, Health::Up) => "in use",
            (Role::Spare, Health::Up) => "spare",
            (_, health) => health_name(health),
        };
        // Both figures come from answers, so they go stale on a flow that has stopped answering.
        let srtt = stats.srtt.filter(|_| stats.health == Health::Up);
        let Path { local, remote, .. } = stats.path;
        [
            state.into(),
            interface.unwrap_or("default").into(),
            if local.is_unspecified() {
                "any".into()
            } else {
                local.to_string()
            },
            remote.ip().to_string(),
            self.history
                .get(&stats.flow)
                .map(sparkline)
                .unwrap_or_default(),
            srtt.map_or("-".into(), |srtt| {
                format!("{:.0} ms", srtt.as_secs_f32() * 1e3)
            }),
            srtt.map_or("-".into(), |_| format!("{:.0}%", stats.loss * 100.0)),
            byte_count(stats.bytes_sent),
            byte_count(stats.bytes_received),
        ]
    }
}

/// Draws `history`, with `x` for an unanswered probe. The scale reaches at least twice the lowest
/// sample, so that small jitter does not look large.
fn sparkline(history: &VecDeque<Option<Duration>>) -> String {
    let samples = || history.iter().flatten().map(Duration::as_secs_f32);
    let lowest = samples().reduce(f32::min).unwrap_or(0.0);
    let top = samples().fold(2.0 * lowest + 0.001, f32::max);
    let spark = |srtt: Duration| SPARKS[(srtt.as_secs_f32() / top * 7.0) as usize];
    history
        .iter()
        .map(|sample| sample.map_or('x', spark))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::datagram::Time;

    fn lines(width: usize) -> Vec<String> {
        let path = Path {
            local: "10.0.0.2".parse().unwrap(),
            ..Path::to("198.51.100.1:60001".parse().unwrap())
        };
        let mut panel = PathPanel::default();
        for (srtt, idle) in [(20, 0), (20, 50), (80, 0)] {
            let [srtt, idle] = [srtt, idle].map(Duration::from_millis);
            let change = Change::Measured { srtt, idle };
            panel.record(&PathEvent {
                time: Time::ZERO,
                flow: FlowId(1),
                path,
                change,
            });
        }
        let silent = PathStats {
            health: Health::Silent,
            ..PathStats::new(FlowId(0), path)
        };
        let primary = PathStats {
            role: Role::Primary,
            health: Health::Up,
            srtt: Some(Duration::from_millis(80)),
            loss: 0.25,
            bytes_sent: 1500,
            ..PathStats::new(FlowId(1), path)
        };
        panel.lines(vec![silent, primary], |_| Some("wlan0"), width)
    }

    #[test]
    fn a_wide_window_has_one_line_for_each_path() {
        assert_eq!(
            lines(80),
            [
                "state   via    local     remote        trend    rtt  loss   sent  got",
                "in use  wlan0  10.0.0.2  198.51.100.1  ▂x█    80 ms   25%  1.5kB   0B",
                "and 1 that never answered",
            ]
        );
    }

    #[test]
    fn a_narrow_window_moves_the_addresses_down() {
        assert_eq!(
            lines(60)[1..3],
            [
                "in use  wlan0  ▂x█    80 ms   25%  1.5kB   0B",
                "  10.0.0.2 to 198.51.100.1"
            ]
        );
    }
}
