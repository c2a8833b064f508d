//! The default scheduler: a primary flow, and a spare that is unlikely to fail with it.
//!
//! Urgent data takes both, so nothing here has to be quick for a keystroke to survive a failure.
//! That lets probing follow the traffic: the primary is probed when it owes an answer, and each
//! flow otherwise only often enough to keep its NAT mapping and its round trip fresh.

use std::cmp::Reverse;
use std::time::Duration;

use super::{Context, METERED_PROBE_INTERVAL};
use crate::multipath::flow::Flow;
use crate::multipath::roles::Roles;
use crate::multipath::{Family, FlowId, Health, Role, Time};

/// The connection counts as active for this long after a payload.
const ACTIVE_FOR: Duration = Duration::from_secs(3);

/// The time-out of a flow that has no round trip to go by.
const FIRST_TIMEOUT: Duration = Duration::from_millis(500);

/// When the primary falters, the other flows are probed, but not more often than this.
const RECHECK_SPACING: Duration = Duration::from_millis(500);

/// A flow must beat the one in use by this share of its cost, and by this much.
const HYSTERESIS_SHARE: f32 = 0.15;
const HYSTERESIS_MIN: Duration = Duration::from_millis(2);

/// Seconds between probes, while the connection is active and while it is idle.
#[derive(Clone, Copy)]
struct Pace {
    active: u64,
    idle: u64,
}

/// These probes are the heartbeat that both ends go by.
const PRIMARY: Pace = Pace { active: 4, idle: 4 };
/// NATs forget a quiet mapping after as little as 30 s.
const SPARE: Pace = Pace {
    active: 2,
    idle: 15,
};
const STANDBY: Pace = Pace {
    active: 4,
    idle: 60,
};
const METERED: Pace = Pace {
    active: METERED_PROBE_INTERVAL.as_secs(),
    idle: METERED_PROBE_INTERVAL.as_secs(),
};
const DOWN: Pace = Pace {
    active: 1,
    idle: 30,
};
/// The ceiling of the back-off for a flow that has never answered.
const SILENT: Pace = Pace {
    active: 30,
    idle: 300,
};
/// The ceiling for any flow while none works.
const SEARCHING: Pace = Pace { active: 1, idle: 3 };

pub(super) fn probe_timeout(flow: &Flow) -> Duration {
    match flow.probing.health() {
        Health::Untried | Health::Silent => FIRST_TIMEOUT,
        Health::Up | Health::Down => flow.rtt.rto(),
        // The flow may only have become slower.
        Health::Suspect => flow.rtt.rto() * (1 << flow.probing.misses),
    }
}

pub(super) fn next_probe(flow: &Flow, last_probe: Time, context: &Context) -> Time {
    let probing = &flow.probing;
    let paced = |pace: Pace, since: Time| {
        let brisk = since + Duration::from_secs(pace.active);
        let active = context
            .last_data
            .is_some_and(|data| brisk < data + ACTIVE_FOR);
        if active {
            brisk
        } else {
            since + Duration::from_secs(pace.idle)
        }
    };
    let ceiling = |pace: Pace| match context.working_tier {
        None => SEARCHING,
        Some(tier) if tier < probing.tier => METERED,
        Some(_) => pace,
    };

    let due = match probing.health() {
        Health::Suspect => last_probe,
        Health::Down => paced(ceiling(DOWN), last_probe),
        Health::Untried | Health::Silent => {
            let backoff = FIRST_TIMEOUT * (1 << probing.misses.min(16)) / 2;
            (last_probe + backoff).min(paced(ceiling(SILENT), last_probe))
        }
        Health::Up => {
            let pace = match context.roles.of(flow.id) {
                Role::Primary => PRIMARY,
                Role::Spare => SPARE,
                Role::Standby => ceiling(STANDBY),
            };
            let routine = paced(pace, probing.last_answer.unwrap_or(last_probe));
            let patience = flow.rtt.rto() + context.max_ack_delay;
            probing
                .owing_since
                .map_or(routine, |since| routine.min(since + patience))
        }
    };
    let worth_rechecking = probing.last_answer.is_some();
    match context.last_trouble {
        Some(trouble) if worth_rechecking && last_probe + RECHECK_SPACING < trouble => trouble,
        _ => due,
    }
}

pub(super) fn choose<'a>(
    flows: impl Iterator<Item = &'a Flow> + Clone,
    context: &Context,
) -> Roles {
    // Flows often fail together, so after trouble one counts as up only once it has answered.
    // The spare is exempt: it has been carrying copies, and is the flow least likely to be hit.
    let health = |flow: &Flow| {
        let unconfirmed = context.roles.of(flow.id) == Role::Standby
            && flow.probing.last_answer < context.last_trouble;
        (flow.probing.health(), unconfirmed)
    };
    let Some(primary) = flows
        .clone()
        .min_by_key(|flow| (health(flow), cost(flow, context.roles.primary)))
    else {
        return Roles::default();
    };

    // A spare that has never answered is a guess, worth making only while the primary is one too.
    let others = flows.filter(|flow| {
        flow.id != primary.id
            && (flow.probing.last_answer.is_some() || primary.probing.last_answer.is_none())
    });
    let spare = others.min_by_key(|flow| {
        let independence = Reverse(independence(flow, primary));
        (
            !flow.probing.works(),
            independence,
            health(flow),
            cost(flow, context.roles.spare),
        )
    });
    Roles {
        primary: Some(primary.id),
        spare: spare.map(|flow| flow.id),
    }
}

/// The delay to expect from a flow, with a discount for the one that holds the role in question.
fn cost(flow: &Flow, holder: Option<FlowId>) -> Duration {
    let cost = flow.rtt.smoothed().mul_f32(1.0 + 2.0 * flow.loss()) + HYSTERESIS_MIN;
    if holder == Some(flow.id) {
        cost.saturating_sub(cost.mul_f32(HYSTERESIS_SHARE).max(HYSTERESIS_MIN))
    } else {
        cost
    }
}

/// What two flows do not share, the likeliest point of failure first.
fn independence(a: &Flow, b: &Flow) -> [bool; 3] {
    let (a, b) = (a.path, b.path);
    [
        a.interface != b.interface,
        Family::of(a.local) != Family::of(b.local),
        a.remote != b.remote,
    ]
}
