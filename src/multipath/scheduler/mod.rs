//! When the client probes each flow, and which flows it uses.

mod adaptive;
mod paper;

use std::time::Duration;

use super::flow::Flow;
use super::roles::Roles;
use super::{Health, Role, Scheduler, Time};
use crate::datagram::pairing::Tier;

/// How often a backup flow is probed while it is not needed.
const METERED_PROBE_INTERVAL: Duration = Duration::from_secs(60);

/// What a scheduler knows beyond the flows themselves.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Context {
    /// The longest that the layer above delays an acknowledgement.
    pub(super) max_ack_delay: Duration,
    pub(super) roles: Roles,
    /// When a payload last went either way.
    pub(super) last_data: Option<Time>,
    /// When a flow last missed an answer while it was the primary.
    pub(super) last_trouble: Option<Time>,
    /// The best tier that has a working flow.
    pub(super) working_tier: Option<Tier>,
}

impl Scheduler {
    /// How long after a probe its answer is overdue.
    pub(super) fn probe_timeout(self, flow: &Flow, context: &Context) -> Duration {
        match self {
            Self::Adaptive => adaptive::probe_timeout(flow),
            Self::Paper => paper::probe_timeout(flow, context),
        }
    }

    /// When to probe a flow that has no probe outstanding.
    pub(super) fn next_probe(self, flow: &Flow, context: &Context) -> Option<Time> {
        let Some(last_probe) = flow.probing.last_probe else {
            return Some(Time::ZERO);
        };
        let unneeded = context
            .working_tier
            .is_some_and(|tier| tier < Tier::SystemRoute);
        match self {
            _ if flow.probing.tier == Tier::SystemRoute && unneeded => None,
            Self::Adaptive => Some(adaptive::next_probe(flow, last_probe, context)),
            Self::Paper
                if context
                    .working_tier
                    .is_some_and(|tier| tier < flow.probing.tier) =>
            {
                Some(last_probe + METERED_PROBE_INTERVAL)
            }
            Self::Paper => Some(last_probe + paper::probe_interval(flow, context)),
        }
    }

    pub(super) fn choose(self, flows: &[Flow], context: &Context) -> Roles {
        let Some(tier) = tier_in_use(flows, context) else {
            return Roles::default();
        };
        let eligible = flows.iter().filter(|flow| flow.probing.tier == tier);
        match self {
            Self::Adaptive => adaptive::choose(eligible, context),
            Self::Paper => paper::choose(eligible),
        }
    }
}

/// The best tier that works. A worse one that merely answers first does not get the data.
fn tier_in_use(flows: &[Flow], context: &Context) -> Option<Tier> {
    let best = |wanted: &dyn Fn(&Flow) -> bool| {
        flows
            .iter()
            .filter(|flow| wanted(flow))
            .map(|flow| flow.probing.tier)
            .min()
    };
    let current = best(&|flow| context.roles.of(flow.id) == Role::Primary);
    let Some(working) = context.working_tier else {
        return best(&|_| true);
    };
    match best(&|flow| flow.probing.health() == Health::Untried) {
        Some(untried) if untried < working && current != Some(working) => Some(untried),
        _ => Some(working),
    }
}
