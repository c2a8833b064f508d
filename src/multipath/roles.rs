//! Which flows carry data, and how the server learns that from the client's claims.

use std::fmt;

use super::packet::Claim;
use super::{FlowId, Role};

/// The flows that carry data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Roles {
    pub(super) primary: Option<FlowId>,
    pub(super) spare: Option<FlowId>,
}

impl fmt::Display for Roles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name =
            |flow: Option<FlowId>| flow.map_or("no flow".into(), |id| format!("flow {}", id.0));
        write!(
            f,
            "{} is primary and {} is spare",
            name(self.primary),
            name(self.spare)
        )
    }
}

impl Roles {
    pub(super) fn of(self, flow: FlowId) -> Role {
        match Some(flow) {
            flow if flow == self.primary => Role::Primary,
            flow if flow == self.spare => Role::Spare,
            _ => Role::Standby,
        }
    }

    /// What a packet on `flow` tells the peer about that flow's role.
    pub(super) fn claim(self, flow: FlowId) -> Claim {
        match self.of(flow) {
            Role::Primary if self.spare.is_none() => Claim::Sole,
            Role::Primary => Claim::Primary,
            Role::Spare => Claim::Spare,
            Role::Standby => Claim::Standby,
        }
    }

    /// The roles after a packet on `flow` carries `claim`.
    ///
    /// Claims on different flows can arrive in any order. So when the primary or the spare claims
    /// the other's role, the two swap, and both stay in use.
    pub(super) fn after_claim(self, flow: FlowId, claim: Claim) -> Self {
        let Self { primary, spare } = self;
        let flow = Some(flow);
        let (primary, spare) = match claim {
            Claim::Sole => (flow, None),
            Claim::Primary if spare == flow => (flow, primary),
            Claim::Primary => (flow, spare),
            Claim::Spare if primary == flow => (spare, flow),
            Claim::Spare => (primary, flow),
            Claim::Standby if primary == flow => (spare.or(flow), None),
            Claim::Standby if spare == flow => (primary, None),
            Claim::Standby => (primary, spare),
        };
        match primary {
            Some(_) => Self { primary, spare },
            None => Self {
                primary: spare,
                spare: None,
            },
        }
    }
}
