//! The multipath client. It learns addresses, builds flows from them, probes the flows and assigns
//! their roles.

use std::net::SocketAddr;
use std::{fmt, io};

use mpmosh_sys::SendFailure;

use super::flow::{Flow, MAX_FLOWS};
use super::flow_set::FlowSet;
use super::known_addresses::KnownAddresses;
use super::packet::{Message, PacketCodec};
use super::ratchet::{Ratchet, Rekeying};
use super::scheduler::SchedulerInput;
use super::{Change, ClientEndpoint, Conditions, Delivery, Ecn, Endpoint, FlowId, Health};
use super::{ClientConfig, SendError, Source, Time, Transmit, address_list};
use super::{Key, MAX_DATAGRAM, Path, PathEvent, PathStats, Port, Rejected, Role, Scheduler};
use crate::datagram::Sealed;
use crate::datagram::cipher::Direction;
use crate::datagram::events::{Cause, PathEventQueue};
use crate::datagram::logging::RejectionLog;
use crate::datagram::pairing::{self, Candidate};
use crate::datagram::ports::PortHopper;
use crate::datagram::replay::Arrival;

/// The client's end of one connection. Drive it through [`Endpoint`] and [`ClientEndpoint`].
pub struct Client {
    flow_set: FlowSet,
    config: ClientConfig,
    scheduling: SchedulerInput,
    addresses: KnownAddresses,
    /// The addresses have changed since the flows were last rebuilt.
    flows_outdated: bool,
    /// Removed flows. They are kept so that a new flow can reuse an ID and continue its sequence
    /// numbers.
    retired: Vec<Flow>,
    port_hopper: PortHopper,
    /// When the server last echoed one of our timestamps, on any flow.
    last_answer: Option<Time>,
    events: PathEventQueue,
    rejections: RejectionLog,
}

impl Client {
    /// A client of the server at `servers`. Put first the address that is likeliest to work. The
    /// client learns the server's other addresses by itself.
    ///
    /// A key is for one client. If two get the same, their nonces still stay apart, since each flow
    /// starts at a random sequence number. [`Invitation`](crate::Invitation) says what does go
    /// wrong then.
    pub fn new(key: Key, servers: &[SocketAddr], config: ClientConfig) -> Self {
        let rekeying = match config.scheduler {
            Scheduler::Adaptive => Rekeying::Negotiated,
            Scheduler::Paper => Rekeying::Never,
        };
        Self::with_rekeying(&key, rekeying, servers, config)
    }

    /// Like [`new`](Self::new), after a login that has settled whether the keys are renewed.
    pub(crate) fn with_rekeying(
        key: &Key,
        rekeying: Rekeying,
        servers: &[SocketAddr],
        config: ClientConfig,
    ) -> Self {
        let keys = Ratchet::new(key, Direction::ToServer, rekeying);
        let codec = PacketCodec::new(keys, config.session);
        Self {
            flow_set: FlowSet::new(codec, config.scheduler),
            config,
            scheduling: SchedulerInput {
                max_ack_delay: config.max_ack_delay,
                ..SchedulerInput::default()
            },
            addresses: KnownAddresses::new(servers, config.family),
            flows_outdated: true,
            retired: Vec::new(),
            port_hopper: PortHopper::default(),
            last_answer: None,
            events: PathEventQueue::default(),
            rejections: RejectionLog::default(),
        }
    }

    /// Starts a new connection to the same server under `key`. Only the addresses and ports stay.
    #[cfg(feature = "programs")]
    pub(crate) fn restart(&mut self, now: Time, key: &Key, rekeying: Rekeying) {
        for flow in &self.flow_set.flows {
            report(&mut self.events, now, flow, Change::Removed, Cause::Restart);
        }
        let old = std::mem::replace(self, Self::with_rekeying(key, rekeying, &[], self.config));
        (self.addresses, self.port_hopper, self.events) =
            (old.addresses, old.port_hopper, old.events);
        self.last_answer = Some(now);
    }

    /// Adds and removes flows to match the known addresses. A flow that stays keeps its state.
    fn rebuild_flows(&mut self, now: Time) {
        if !std::mem::take(&mut self.flows_outdated) {
            return;
        }
        let (candidates, cause) = (self.candidates(), Cause::AddressChange);
        let is_gone = |flow: &mut Flow| candidates.iter().all(|wanted| wanted.path != flow.path);
        for flow in self.flow_set.flows.extract_if(.., is_gone) {
            report(&mut self.events, now, &flow, Change::Removed, cause);
            self.retired.push(flow);
        }
        // Reassign the roles before the IDs are reused, so that a new flow inherits no role.
        self.assign_roles(now, cause);

        let flows = &mut self.flow_set.flows;
        for Candidate { path, tier, .. } in candidates {
            if let Some(flow) = flows.iter_mut().find(|flow| flow.path == path) {
                flow.probes.tier = tier;
                continue;
            }
            let mut flow = match self.retired.pop() {
                Some(retired) => retired.reuse(path),
                None => Flow::new(FlowId(flows.len() as u16), path),
            };
            flow.probes.tier = tier;
            report(&mut self.events, now, &flow, Change::Added, cause);
            flows.push(flow);
        }
        self.assign_roles(now, cause);
    }

    /// The paths that should have flows, given the known addresses.
    fn candidates(&self) -> Vec<Candidate> {
        let (sources, servers) = (self.addresses.sources(), &self.addresses.servers());
        let flows = &self.flow_set.flows;
        let works = |path| {
            flows
                .iter()
                .any(|flow| flow.path == path && flow.probes.is_usable())
        };
        let mut candidates = match self.config.scheduler {
            // An unpinned flow may leave by any interface, even one that is not a source.
            Scheduler::Paper if self.config.system_route => pairing::all_pairs(sources, servers),
            _ => pairing::pinned_pairs(sources, servers, works),
        };
        if self.config.system_route && (self.flow_set.is_adaptive() || candidates.is_empty()) {
            candidates.extend(pairing::system_routes(servers));
        }
        candidates.truncate(MAX_FLOWS);
        candidates
    }

    /// Runs the scheduler. A change is reported to the user by an event, and to the server by a
    /// probe.
    fn assign_roles(&mut self, now: Time, cause: Cause) {
        let flows = &mut self.flow_set.flows;
        let usable = flows.iter().filter(|flow| flow.probes.is_usable());
        self.scheduling.best_usable_tier = usable.map(|flow| flow.probes.tier).min();

        let (old, new) = (
            self.scheduling.roles,
            self.config.scheduler.choose(flows, &self.scheduling),
        );
        for flow in flows {
            if old.of(flow.id) != new.of(flow.id) {
                let change = Change::Role(new.of(flow.id));
                report(&mut self.events, now, flow, change, cause);
            }
            let adaptive = self.config.scheduler == Scheduler::Adaptive;
            if adaptive && old.claim(flow.id) != new.claim(flow.id) && flow.probes.is_usable() {
                flow.probes.request_probe();
            }
        }
        self.scheduling.roles = new;
        self.flow_set.roles = new;
    }

    /// Applies `update` to `flows[index]`, reports what that changed, and reassigns the roles.
    fn update_health(
        &mut self,
        now: Time,
        index: usize,
        cause: Cause,
        update: impl FnOnce(&mut Flow),
    ) {
        let flow = &mut self.flow_set.flows[index];
        let before = flow.probes.health();
        update(flow);
        let health = flow.probes.health();

        if let Some(srtt) = flow.rtt.measured() {
            let idle = flow.probes.idle_time;
            self.events
                .push(now, flow.id, flow.path, Change::Measured { srtt, idle });
        }
        if health != before {
            report(&mut self.events, now, flow, Change::Health(health), cause);
            if before == Health::Up && self.scheduling.roles.of(flow.id) == Role::Primary {
                self.scheduling.last_primary_failure = Some(now);
            }
        }
        self.assign_roles(now, cause);
    }

    /// Handles probes that have timed out, and queues the probes and the address request that are
    /// due.
    fn run_timers(&mut self, now: Time) {
        self.rebuild_flows(now);
        for index in 0..self.flow_set.flows.len() {
            if self
                .probe_timeout_at(&self.flow_set.flows[index])
                .is_some_and(|due| due <= now)
            {
                let cause = Cause::Timeout(self.flow_set.flows[index].id);
                self.update_health(now, index, cause, |flow| {
                    flow.probes
                        .on_timeout(flow.rtt.paper_rto(flow.probes.idle_time));
                });
            }
        }
        for index in 0..self.flow_set.flows.len() {
            if self
                .next_probe_at(&self.flow_set.flows[index])
                .is_some_and(|due| due <= now)
            {
                let flow = &mut self.flow_set.flows[index];
                flow.probes.on_probe(now);
                flow.enqueue_probe(now);
            }
        }
        if let Some((due, index)) = self.address_request()
            && due <= now
        {
            self.addresses.on_request(now);
            self.flow_set.flows[index].enqueue(now, Message::Addresses([].into()));
        }
    }

    /// When the probe in flight on `flow` times out, if there is one.
    fn probe_timeout_at(&self, flow: &Flow) -> Option<Time> {
        let sent = flow.probes.in_flight_since?;
        Some(sent + self.config.scheduler.probe_timeout(flow, &self.scheduling))
    }

    /// When to probe `flow`, unless a probe is in flight.
    fn next_probe_at(&self, flow: &Flow) -> Option<Time> {
        match flow.probes.in_flight_since {
            Some(_) => None,
            None => self.config.scheduler.next_probe(flow, &self.scheduling),
        }
    }

    /// When to ask for the server's addresses, and the index of the flow to ask on: the primary, if
    /// it is usable.
    fn address_request(&self) -> Option<(Time, usize)> {
        let index = self.primary_index()?;
        let is_usable = self.flow_set.flows[index].probes.is_usable();
        is_usable.then(|| (self.addresses.next_request(), index))
    }

    /// Makes the primary get a probe unless it is heard from soon. It must be checked even while
    /// the spare works, because large payloads take the primary alone.
    fn expect_answer(&mut self, now: Time) {
        if let Some(index) = self.primary_index() {
            self.flow_set.flows[index]
                .probes
                .awaiting_answer_since
                .get_or_insert(now);
        }
    }

    fn primary_index(&self) -> Option<usize> {
        self.flow_set.position(self.scheduling.roles.primary?)
    }

    /// [`Endpoint::handle_datagram`], without the logging of rejections.
    fn receive<'a>(
        &mut self,
        now: Time,
        ecn: Ecn,
        datagram: &'a mut [u8],
    ) -> Result<Option<&'a [u8]>, Rejected> {
        let len = datagram.len();
        let (header, phase, message) = self.flow_set.codec.open(datagram)?;
        let announced = match message {
            Message::Addresses(list) => Some(address_list::decode(list)?),
            _ => None,
        };
        let index = self
            .flow_set
            .position(header.flow)
            .ok_or(Rejected::UnknownFlow)?;
        let flow = &mut self.flow_set.flows[index];
        let order = flow.accept(&header)?;
        self.flow_set.codec.keys.on_packet(now, phase);

        if order != Arrival::Late && header.report.is_some_and(|report| report.challenge) {
            flow.probes.request_probe();
        }
        if let Some(sample) = flow.receive(now, &header, order, ecn, len) {
            let adaptive = self.flow_set.is_adaptive();
            self.last_answer = Some(now);
            self.update_health(now, index, Cause::Answer(header.flow), |flow| {
                // After an outage the route may be another, and the old estimate would mislead.
                if adaptive && flow.probes.health() == Health::Down {
                    flow.rtt.reset_on_next_sample();
                }
                flow.rtt.record(now, sample);
                flow.probes.on_answer(now);
            });
        }
        if let Some(announced) = announced.filter(|_| order != Arrival::Late) {
            self.flows_outdated |= self.addresses.on_reply(now, announced);
        }

        let payload = self.flow_set.handle_message(now, index, &message);
        if payload.is_some() {
            self.scheduling.last_data = Some(now);
            // Data that comes first by another flow may have been lost on the primary.
            if self.scheduling.roles.of(header.flow) != Role::Primary {
                self.expect_answer(now);
            }
        }
        Ok(payload)
    }
}

/// Queues and logs a change to `flow`.
fn report(events: &mut PathEventQueue, now: Time, flow: &Flow, change: Change, cause: Cause) {
    events.push_and_log(now, &flow.stats(), flow.probes.tier, change, cause);
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("paths", &self.paths())
            .finish_non_exhaustive()
    }
}

impl Sealed for Client {}

impl Endpoint for Client {
    fn handle_datagram<'a>(
        &mut self,
        now: Time,
        path: Path,
        ecn: Ecn,
        datagram: &'a mut [u8],
    ) -> Result<Option<&'a [u8]>, Rejected> {
        self.receive(now, ecn, datagram)
            .inspect_err(|&reason| self.rejections.record(path, reason))
    }

    fn handle_send_error(&mut self, now: Time, path: Path, error: &io::Error) {
        let Some(index) = self
            .flow_set
            .flows
            .iter()
            .position(|flow| flow.path == path)
        else {
            return;
        };
        match SendFailure::from(error) {
            SendFailure::TooBig => self.flow_set.flows[index].on_too_big(),
            SendFailure::Dropped => {}
            SendFailure::Unusable => {
                let cause = Cause::SendError(self.flow_set.flows[index].id);
                self.update_health(now, index, cause, |flow| flow.probes.on_send_error());
            }
        }
    }

    fn send(&mut self, now: Time, payload: &[u8], delivery: Delivery) -> Result<(), SendError> {
        self.rebuild_flows(now);
        self.flow_set.send(now, payload, delivery)?;
        if delivery != Delivery::Unanswered {
            self.scheduling.last_data = Some(now);
            self.expect_answer(now);
        }
        Ok(())
    }

    fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        let transmit = self.flow_set.poll_transmit(now, out).or_else(|| {
            self.run_timers(now);
            self.flow_set.poll_transmit(now, out)
        })?;
        Some(Transmit {
            port: self.port_hopper.port(now, self.last_answer),
            ..transmit
        })
    }

    fn next_deadline(&self) -> Option<Time> {
        let flows = self.flow_set.flows.iter();
        flows
            .filter_map(|flow| {
                self.probe_timeout_at(flow)
                    .or_else(|| self.next_probe_at(flow))
            })
            .chain(self.address_request().map(|(due, _)| due))
            .chain(self.flow_set.next_deadline())
            .chain(self.flows_outdated.then_some(Time::ZERO))
            .min()
    }

    fn conditions(&self) -> Option<Conditions> {
        self.flow_set.conditions()
    }

    fn paths(&self) -> Vec<PathStats> {
        self.flow_set.paths()
    }
}

impl ClientEndpoint for Client {
    fn set_sources(&mut self, now: Time, sources: Vec<Source>) {
        let changed = self.addresses.set_sources(sources);
        self.flows_outdated |= changed;
        self.rebuild_flows(now);
        if changed && self.flow_set.is_adaptive() {
            // A new or removed route can fix or break flows whose addresses have not changed, so
            // probe them all.
            self.flow_set
                .flows
                .iter_mut()
                .for_each(|flow| flow.probes.request_probe());
        }
    }

    fn oldest_port(&self) -> Port {
        self.port_hopper.oldest()
    }

    fn poll_event(&mut self) -> Option<PathEvent> {
        self.events.pop()
    }
}
