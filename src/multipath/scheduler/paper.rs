//! The scheduler of the paper's sections "Flow selection" and "Probing flows".

use std::time::Duration;

use super::SchedulerInput;
use crate::multipath::flow::Flow;
use crate::multipath::roles::Roles;

const MIN_PROBE_INTERVAL: Duration = Duration::from_millis(500);
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(10);

/// The paper's dRTO: the RTO plus the longest delay of an acknowledgement (`max_delack`).
pub(super) fn probe_timeout(flow: &Flow, input: &SchedulerInput) -> Duration {
    let rto = flow.rtt.paper_rto(flow.probes.idle_time);
    (rto + input.max_ack_delay).min(MAX_PROBE_INTERVAL)
}

/// max(dRTO, 500 ms), except that a lost probe is followed by another at once.
pub(super) fn probe_interval(flow: &Flow, input: &SchedulerInput) -> Duration {
    match flow.probes.misses {
        0 => probe_timeout(flow, input).max(MIN_PROBE_INTERVAL),
        _ => Duration::ZERO,
    }
}

/// The primary is the flow with the lowest SRTT plus idle time. There is no spare.
pub(super) fn choose<'a>(flows: impl Iterator<Item = &'a Flow>) -> Roles {
    let best = flows.min_by_key(|flow| flow.rtt.smoothed() + flow.probes.idle_time);
    Roles {
        primary: best.map(|flow| flow.id),
        spare: None,
    }
}
