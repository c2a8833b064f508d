//! The flows of one connection, as both the client and the server hold them.
//!
//! This copies each outgoing payload onto the flows that should carry it, seals what they have
//! queued, and drops the duplicates among incoming payloads. The client and the server decide which
//! flows exist and what their roles are.

use std::sync::Arc;
use std::time::Duration;

use super::flow::Flow;
use super::packet::{Message, PacketCodec};
use super::roles::Roles;
use super::{Conditions, Delivery, Ecn, FlowId, Health, MAX_DATAGRAM, PathStats, Port, Role};
use super::{Scheduler, SendError, Time, Transmit};
use crate::datagram::replay::ReplayWindow;

/// Payloads of up to this many bytes are cheap enough to send several times.
const MAX_COPIED_PAYLOAD: usize = 320;

/// An urgent payload is repeated until the chance of losing every copy is below this.
const ACCEPTABLE_LOSS: f32 = 0.01;
const MAX_COPIES_PER_FLOW: u32 = 4;

/// Losses come in short bursts, so copies on one flow do not travel back to back.
const COPY_SPACING: Duration = Duration::from_millis(5);

/// A spare that was last heard this long before the newest packet still gets copies, but is assumed
/// to lose them when the number of copies is chosen.
const MAX_SPARE_SILENCE: Duration = Duration::from_secs(2);

pub(super) struct FlowSet {
    pub(super) codec: PacketCodec,
    pub(super) scheduler: Scheduler,
    pub(super) flows: Vec<Flow>,
    pub(super) roles: Roles,
    /// When the latest authentic packet arrived, on any flow.
    pub(super) last_heard: Option<Time>,
    next_payload_number: u64,
    delivered_payloads: ReplayWindow,
}

impl FlowSet {
    pub(super) fn new(codec: PacketCodec, scheduler: Scheduler) -> Self {
        Self {
            codec,
            scheduler,
            flows: Vec::new(),
            roles: Roles::default(),
            last_heard: None,
            next_payload_number: 0,
            delivered_payloads: ReplayWindow::default(),
        }
    }

    /// The index in `flows` of the flow with this ID.
    pub(super) fn position(&self, id: FlowId) -> Option<usize> {
        self.flows.iter().position(|flow| flow.id == id)
    }

    /// Handles a message from `flows[index]`, as far as both ends treat it alike. Returns its
    /// payload, unless it has none or another copy came first.
    pub(super) fn handle_message<'a>(
        &mut self,
        now: Time,
        index: usize,
        message: &Message<&'a [u8]>,
    ) -> Option<&'a [u8]> {
        self.last_heard = Some(now);
        let flow = &mut self.flows[index];
        flow.log_congestion_change();
        match *message {
            Message::Data { number, payload } => {
                let is_new =
                    number.is_none_or(|number| self.delivered_payloads.accept(number).is_some());
                return is_new.then_some(payload);
            }
            Message::SizeProbe(size) => {
                flow.enqueue(now, Message::SizeAck(size));
            }
            Message::SizeAck(size) => flow.on_size_ack(now, size),
            Message::Probe | Message::Addresses(_) => {}
        }
        None
    }

    /// Queues `payload` on the flows that `delivery` calls for.
    pub(super) fn send(
        &mut self,
        now: Time,
        payload: &[u8],
        delivery: Delivery,
    ) -> Result<(), SendError> {
        if self.codec.is_exhausted() {
            return Err(SendError::KeyExhausted);
        }
        let max = self.conditions().ok_or(SendError::NoPath)?.max_payload;
        if payload.len() > max {
            return Err(SendError::TooLarge { max });
        }

        let (targets, copies) = self.plan_copies(payload.len(), delivery);
        let message = self.data_message(Arc::from(payload));
        let len = self.codec.sealed_len(&message);
        let adaptive = self.is_adaptive();

        let mut queued = false;
        for flow in self
            .flows
            .iter_mut()
            .filter(|flow| targets.of(flow.id) != Role::Standby)
        {
            let may_send_extra = adaptive && !flow.is_congested();
            let copies = if may_send_extra { copies } else { 1 };
            log::trace!(
                "flow {}: queueing {copies} x {len} bytes ({delivery:?})",
                flow.id.0
            );
            for copy in 0..copies {
                queued |= flow.enqueue(now + COPY_SPACING * copy, message.clone());
            }
            if may_send_extra && flow.is_validated() {
                let round = flow.mtu.on_send(now, len, delivery == Delivery::Retry);
                flow.enqueue_size_probes(now, round);
            }
        }
        self.next_payload_number += u64::from(queued);
        queued.then_some(()).ok_or(SendError::QueueFull)
    }

    /// Seals the next message that is due on any flow into `out`.
    pub(super) fn poll_transmit(
        &mut self,
        now: Time,
        out: &mut [u8; MAX_DATAGRAM],
    ) -> Option<Transmit> {
        self.codec.keys.run_timers(now);
        if self.codec.is_exhausted() {
            return None;
        }
        let adaptive = self.is_adaptive();
        let (path, (header, message)) = self.flows.iter_mut().find_map(|flow| {
            let claim = adaptive.then(|| self.roles.claim(flow.id));
            Some((
                flow.path,
                flow.dequeue(now, claim, |message| self.codec.sealed_len(message))?,
            ))
        })?;
        Some(Transmit {
            path,
            port: Port::FIRST,
            ecn: if adaptive { Ecn::Capable } else { Ecn::Unaware },
            len: self.codec.seal(&header, &message, out),
        })
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        let due = |flow: &Flow| flow.next_due(|message| self.codec.sealed_len(message));
        self.flows
            .iter()
            .filter_map(due)
            .filter(|_| !self.codec.is_exhausted())
            .chain(self.codec.keys.next_deadline())
            .min()
    }

    pub(super) fn conditions(&self) -> Option<Conditions> {
        let primary = self.primary()?;
        let mtu = primary
            .mtu
            .size()
            .min(self.spare().unwrap_or(primary).mtu.size());
        Some(Conditions {
            path: primary.path,
            srtt: primary.rtt.smoothed(),
            rto: primary.rtt.rto(),
            max_payload: mtu - self.codec.sealed_len(&self.data_message([])),
            congested: primary.is_congested(),
            last_heard: self.last_heard,
            keeps_alive: self.is_adaptive(),
        })
    }

    pub(super) fn paths(&self) -> Vec<PathStats> {
        let mut paths: Vec<_> = self
            .flows
            .iter()
            .map(|flow| PathStats {
                role: self.roles.of(flow.id),
                ..flow.stats()
            })
            .collect();
        paths.sort_by_key(|path| path.flow);
        paths
    }

    pub(super) fn is_adaptive(&self) -> bool {
        self.scheduler == Scheduler::Adaptive
    }

    /// Which flows a payload of `len` bytes is sent on, and how many times on each.
    fn plan_copies(&self, len: usize, delivery: Delivery) -> (Roles, u32) {
        let small = len <= MAX_COPIED_PAYLOAD;
        if !(delivery == Delivery::Retry || delivery == Delivery::Urgent && small) {
            return (
                Roles {
                    spare: None,
                    ..self.roles
                },
                1,
            );
        }

        // A congested spare gets no copies, which would lengthen its queue, unless the primary is
        // failing.
        let primary_is_up = self
            .primary()
            .is_some_and(|flow| flow.probes.health() == Health::Up);
        let spare = self
            .spare()
            .filter(|spare| !(primary_is_up && spare.is_congested()));
        let is_recently_heard = |spare: &&Flow| {
            spare
                .last_heard
                .is_some_and(|heard| Some(heard + MAX_SPARE_SILENCE) >= self.last_heard)
        };
        let counted = self
            .primary()
            .into_iter()
            .chain(spare.filter(is_recently_heard));
        let loss: f32 = counted.map(Flow::outbound_loss).product();
        let enough = |&copies: &u32| !small || loss.powi(copies as i32) <= ACCEPTABLE_LOSS;
        let copies = (1..MAX_COPIES_PER_FLOW)
            .find(enough)
            .unwrap_or(MAX_COPIES_PER_FLOW);
        (
            Roles {
                spare: spare.map(|flow| flow.id),
                ..self.roles
            },
            copies,
        )
    }

    fn data_message<B>(&self, payload: B) -> Message<B> {
        Message::Data {
            number: self.is_adaptive().then_some(self.next_payload_number),
            payload,
        }
    }

    fn primary(&self) -> Option<&Flow> {
        Some(&self.flows[self.position(self.roles.primary?)?])
    }

    fn spare(&self) -> Option<&Flow> {
        Some(&self.flows[self.position(self.roles.spare?)?])
    }
}
