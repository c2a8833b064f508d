//! The scheduler of the paper's sections "Flow selection" and "Probing flows".

use std::time::Duration;

use super::Context;
use crate::multipath::flow::Flow;
use crate::multipath::roles::Roles;

const MIN_PROBE_INTERVAL: Duration = Duration::from_millis(500);
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(10);

/// dRTO = RTO + max_delack.
pub(super) fn probe_timeout(flow: &Flow, context: &Context) -> Duration {
    let rto = flow.rtt.paper_rto(flow.probing.idle_time);
    (rto + context.max_ack_delay).min(MAX_PROBE_INTERVAL)
}

/// max(dRTO, 500 ms), except that a lost probe is followed by another at once.
pub(super) fn probe_interval(flow: &Flow, context: &Context) -> Duration {
    match flow.probing.misses {
        0 => probe_timeout(flow, context).max(MIN_PROBE_INTERVAL),
        _ => Duration::ZERO,
    }
}

pub(super) fn choose<'a>(flows: impl Iterator<Item = &'a Flow>) -> Roles {
    let best = flows.min_by_key(|flow| flow.rtt.smoothed() + flow.probing.idle_time);
    Roles {
        primary: best.map(|flow| flow.id),
        spare: None,
    }
}
