//! The default scheduler: a primary flow, and a spare that is unlikely to fail with it.
//!
//! Urgent data is sent on both, so a keystroke survives a failure without waiting for its
//! detection. Probes can therefore be rare: the primary is probed when an answer is overdue, and
//! each flow otherwise only often enough to keep its NAT mapping and its round-trip estimate fresh.

use std::cmp::Reverse;
use std::time::Duration;

use super::{METERED_PROBE_INTERVAL, SchedulerInput};
use crate::multipath::flow::Flow;
use crate::multipath::roles::Roles;
use crate::multipath::{Family, FlowId, Health, Role, Time};

/// The connection counts as active for this long after a payload.
const ACTIVE_PERIOD: Duration = Duration::from_secs(3);

/// The probe time-out of a flow whose round trip has not been measured.
const FIRST_TIMEOUT: Duration = Duration::from_millis(500);

/// When the primary misses an answer, the other flows are probed at once, unless they were probed
/// this recently.
const MIN_REPROBE_INTERVAL: Duration = Duration::from_millis(500);

/// To take a role, a flow's cost must be lower than the incumbent's by this share, and by
/// [`HYSTERESIS_MIN`].
const HYSTERESIS_SHARE: f32 = 0.15;
const HYSTERESIS_MIN: Duration = Duration::from_millis(2);

/// The time between probes, while the connection is active and while it is idle.
#[derive(Clone, Copy)]
struct ProbeIntervals {
    active: Duration,
    idle: Duration,
}

impl ProbeIntervals {
    const fn from_secs(active: u64, idle: u64) -> Self {
        Self {
            active: Duration::from_secs(active),
            idle: Duration::from_secs(idle),
        }
    }
}

/// The primary's probes are also the keep-alive by which each end knows that the other is there.
const PRIMARY: ProbeIntervals = ProbeIntervals::from_secs(4, 4);
/// NATs forget a quiet mapping after as little as 30 s.
const SPARE: ProbeIntervals = ProbeIntervals::from_secs(2, 15);
const STANDBY: ProbeIntervals = ProbeIntervals::from_secs(4, 60);
/// For a flow of a worse tier than the best usable one.
const METERED: ProbeIntervals = ProbeIntervals {
    active: METERED_PROBE_INTERVAL,
    idle: METERED_PROBE_INTERVAL,
};
const DOWN: ProbeIntervals = ProbeIntervals::from_secs(1, 30);
/// The limit of the exponential back-off for a flow that has never answered.
const SILENT: ProbeIntervals = ProbeIntervals::from_secs(30, 300);
/// For every flow while none is usable.
const NONE_USABLE: ProbeIntervals = ProbeIntervals::from_secs(1, 3);

pub(super) fn probe_timeout(flow: &Flow) -> Duration {
    match flow.probes.health() {
        Health::Untried | Health::Silent => FIRST_TIMEOUT,
        Health::Up | Health::Down => flow.rtt.rto(),
        // Back off, since the flow may only have become slower.
        Health::Suspect => flow.rtt.rto() * (1 << flow.probes.misses),
    }
}

pub(super) fn next_probe(flow: &Flow, last_probe: Time, input: &SchedulerInput) -> Time {
    let probes = &flow.probes;
    let next_after = |intervals: ProbeIntervals, since: Time| {
        let while_active = since + intervals.active;
        let active = input
            .last_data
            .is_some_and(|data| while_active < data + ACTIVE_PERIOD);
        if active {
            while_active
        } else {
            since + intervals.idle
        }
    };
    let intervals_for = |intervals: ProbeIntervals| match input.best_usable_tier {
        None => NONE_USABLE,
        Some(tier) if tier < probes.tier => METERED,
        Some(_) => intervals,
    };

    let due = match probes.health() {
        Health::Suspect => last_probe,
        Health::Down => next_after(intervals_for(DOWN), last_probe),
        Health::Untried | Health::Silent => {
            let backoff = FIRST_TIMEOUT * (1 << probes.misses.min(16)) / 2;
            (last_probe + backoff).min(next_after(intervals_for(SILENT), last_probe))
        }
        Health::Up => {
            let intervals = match input.roles.of(flow.id) {
                Role::Primary => PRIMARY,
                Role::Spare => SPARE,
                Role::Standby => intervals_for(STANDBY),
            };
            let routine = next_after(intervals, probes.last_answer.unwrap_or(last_probe));
            let answer_timeout = flow.rtt.rto() + input.max_ack_delay;
            probes
                .awaiting_answer_since
                .map_or(routine, |since| routine.min(since + answer_timeout))
        }
    };
    let has_answered = probes.last_answer.is_some();
    match input.last_primary_failure {
        Some(failure) if has_answered && last_probe + MIN_REPROBE_INTERVAL < failure => failure,
        _ => due,
    }
}

pub(super) fn choose<'a>(
    flows: impl Iterator<Item = &'a Flow> + Clone,
    input: &SchedulerInput,
) -> Roles {
    // Flows often fail together, so after the primary fails a standby flow ranks lower until it has
    // answered again. The spare is exempt: it has been carrying copies, and is the flow least
    // likely to share the failure.
    let health = |flow: &Flow| {
        let unconfirmed = input.roles.of(flow.id) == Role::Standby
            && flow.probes.last_answer < input.last_primary_failure;
        (flow.probes.health(), unconfirmed)
    };
    let Some(primary) = flows
        .clone()
        .min_by_key(|flow| (health(flow), cost(flow, input.roles.primary)))
    else {
        return Roles::default();
    };

    // A flow that has never answered can be the spare only while the primary has never answered
    // either.
    let others = flows.filter(|flow| {
        flow.id != primary.id
            && (flow.probes.last_answer.is_some() || primary.probes.last_answer.is_none())
    });
    let spare = others.min_by_key(|flow| {
        let independence = Reverse(independence(flow, primary));
        (
            !flow.probes.is_usable(),
            independence,
            health(flow),
            cost(flow, input.roles.spare),
        )
    });
    Roles {
        primary: Some(primary.id),
        spare: spare.map(|flow| flow.id),
    }
}

/// The delay to expect from a flow, given its loss. The `incumbent` of the role gets a discount, as
/// hysteresis.
fn cost(flow: &Flow, incumbent: Option<FlowId>) -> Duration {
    let cost = flow.rtt.smoothed().mul_f32(1.0 + 2.0 * flow.loss()) + HYSTERESIS_MIN;
    if incumbent == Some(flow.id) {
        cost.saturating_sub(cost.mul_f32(HYSTERESIS_SHARE).max(HYSTERESIS_MIN))
    } else {
        cost
    }
}

/// Whether two flows differ in interface, in address family and in server address. The likeliest
/// shared point of failure comes first, so the arrays compare in order of independence.
fn independence(a: &Flow, b: &Flow) -> [bool; 3] {
    let (a, b) = (a.path, b.path);
    [
        a.interface != b.interface,
        Family::of(a.local) != Family::of(b.local),
        a.remote != b.remote,
    ]
}
