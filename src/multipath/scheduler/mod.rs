//! When the client probes each flow, and which flows it uses.

mod adaptive;
mod paper;

use std::time::Duration;

use super::flow::Flow;
use super::roles::Roles;
use super::{Health, Role, Scheduler, Time};
use crate::datagram::pairing::Tier;

/// How often a flow of a worse tier than the one in use is probed.
const METERED_PROBE_INTERVAL: Duration = Duration::from_secs(60);

/// What a scheduler knows beyond the flows themselves.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct SchedulerInput {
    /// The longest time for which the layer above delays an acknowledgement.
    pub(super) max_ack_delay: Duration,
    pub(super) roles: Roles,
    /// When a payload was last sent or received.
    pub(super) last_data: Option<Time>,
    /// When a flow last missed an answer while it was the primary.
    pub(super) last_primary_failure: Option<Time>,
    /// The best tier that has a usable flow.
    pub(super) best_usable_tier: Option<Tier>,
}

impl Scheduler {
    /// How long after a probe its answer is overdue.
    pub(super) fn probe_timeout(self, flow: &Flow, input: &SchedulerInput) -> Duration {
        match self {
            Self::Adaptive => adaptive::probe_timeout(flow),
            Self::Paper => paper::probe_timeout(flow, input),
        }
    }

    /// When to probe a flow that has no probe in flight. `None` for the system's route while a flow
    /// of a better tier is usable.
    pub(super) fn next_probe(self, flow: &Flow, input: &SchedulerInput) -> Option<Time> {
        let Some(last_probe) = flow.probes.last_probe else {
            return Some(Time::ZERO);
        };
        let better_tier_is_usable = input
            .best_usable_tier
            .is_some_and(|tier| tier < Tier::SystemRoute);
        match self {
            _ if flow.probes.tier == Tier::SystemRoute && better_tier_is_usable => None,
            Self::Adaptive => Some(adaptive::next_probe(flow, last_probe, input)),
            Self::Paper
                if input
                    .best_usable_tier
                    .is_some_and(|tier| tier < flow.probes.tier) =>
            {
                Some(last_probe + METERED_PROBE_INTERVAL)
            }
            Self::Paper => Some(last_probe + paper::probe_interval(flow, input)),
        }
    }

    /// Chooses the primary and the spare, both from one tier.
    pub(super) fn choose(self, flows: &[Flow], input: &SchedulerInput) -> Roles {
        let Some(tier) = tier_in_use(flows, input) else {
            return Roles::default();
        };
        let eligible = flows.iter().filter(|flow| flow.probes.tier == tier);
        match self {
            Self::Adaptive => adaptive::choose(eligible, input),
            Self::Paper => paper::choose(eligible),
        }
    }
}

/// The tier that gets the data: the best one with a usable flow, or failing that the best one. A
/// worse tier does not take over merely by answering first, while a better one is still untried.
fn tier_in_use(flows: &[Flow], input: &SchedulerInput) -> Option<Tier> {
    let best = |wanted: &dyn Fn(&Flow) -> bool| {
        flows
            .iter()
            .filter(|flow| wanted(flow))
            .map(|flow| flow.probes.tier)
            .min()
    };
    let current = best(&|flow| input.roles.of(flow.id) == Role::Primary);
    let Some(working) = input.best_usable_tier else {
        return best(&|_| true);
    };
    match best(&|flow| flow.probes.health() == Health::Untried) {
        Some(untried) if untried < working && current != Some(working) => Some(untried),
        _ => Some(working),
    }
}
