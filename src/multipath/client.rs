//! The end that calls. It gathers addresses, builds flows from them, probes, and chooses.

use std::net::SocketAddr;
use std::{fmt, io};

use mpmosh_sys::SendFailure;

use super::flow::{Flow, MAX_FLOWS};
use super::flow_set::FlowSet;
use super::known_addresses::Gathering;
use super::packet::{Message, PacketCodec};
use super::scheduler::Context;
use super::{Change, ClientEndpoint, Conditions, Delivery, Ecn, Endpoint, FlowId, Health};
use super::{ClientConfig, SendError, Source, Time, Transmit, address_list};
use super::{Key, MAX_DATAGRAM, Path, PathEvent, PathStats, Port, Rejected, Role, Scheduler};
use crate::datagram::Sealed;
use crate::datagram::cipher::Direction;
use crate::datagram::events::{Cause, Events};
use crate::datagram::logging::RejectionLog;
use crate::datagram::pairing::{self, Candidate};
use crate::datagram::ports::Hopper;
use crate::datagram::replay::Order;

/// The client's end of one connection. Drive it through [`Endpoint`] and [`ClientEndpoint`].
pub struct Client {
    flow_set: FlowSet,
    config: ClientConfig,
    context: Context,
    gathering: Gathering,
    /// Whether the flows lag behind the addresses.
    outdated: bool,
    /// Flows whose IDs are free for reuse.
    retired: Vec<Flow>,
    hopper: Hopper,
    last_answer: Option<Time>,
    events: Events,
    rejections: RejectionLog,
}

impl Client {
    /// A client of the server at `servers`, likeliest address first. It learns the others.
    ///
    /// A key is for one client. If two get the same, their nonces still stay apart, since each flow
    /// starts at a random sequence number. [`Invitation`](crate::Invitation) tells what does fail.
    pub fn new(key: Key, servers: &[SocketAddr], config: ClientConfig) -> Self {
        let codec = PacketCodec::new(&key, Direction::ToServer, config.session);
        Self {
            flow_set: FlowSet::new(codec, config.scheduler),
            config,
            context: Context {
                max_ack_delay: config.max_ack_delay,
                ..Context::default()
            },
            gathering: Gathering::new(servers, config.family),
            outdated: true,
            retired: Vec::new(),
            hopper: Hopper::default(),
            last_answer: None,
            events: Events::default(),
            rejections: RejectionLog::default(),
        }
    }

    /// Brings the flows in line with the addresses, and leaves those that stay as they are.
    fn rebuild_flows(&mut self, now: Time) {
        if !std::mem::take(&mut self.outdated) {
            return;
        }
        let (candidates, cause) = (self.candidates(), Cause::AddressChange);
        let is_gone = |flow: &mut Flow| candidates.iter().all(|wanted| wanted.path != flow.path);
        for flow in self.flow_set.flows.extract_if(.., is_gone) {
            report(&mut self.events, now, &flow, Change::Removed, cause);
            self.retired.push(flow);
        }
        // Before the IDs are reused, so that a new flow inherits no role.
        self.choose(now, cause);

        let flows = &mut self.flow_set.flows;
        for Candidate { path, tier, .. } in candidates {
            if let Some(flow) = flows.iter_mut().find(|flow| flow.path == path) {
                flow.probing.tier = tier;
                continue;
            }
            let mut flow = match self.retired.pop() {
                Some(retired) => retired.reuse(path),
                None => Flow::new(FlowId(flows.len() as u16), path),
            };
            flow.probing.tier = tier;
            report(&mut self.events, now, &flow, Change::Added, cause);
            flows.push(flow);
        }
        self.choose(now, cause);
    }

    fn candidates(&self) -> Vec<Candidate> {
        let (sources, servers) = (self.gathering.sources(), &self.gathering.servers());
        let flows = &self.flow_set.flows;
        let works = |path| {
            flows
                .iter()
                .any(|flow| flow.path == path && flow.probing.works())
        };
        let mut candidates = match self.config.scheduler {
            // An unpinned flow may leave by any interface, even one that is not a source.
            Scheduler::Paper if self.config.system_route => pairing::every_pair(sources, servers),
            _ => pairing::pinned_pairs(sources, servers, works),
        };
        if self.config.system_route && (self.flow_set.is_adaptive() || candidates.is_empty()) {
            candidates.extend(pairing::system_routes(servers));
        }
        candidates.truncate(MAX_FLOWS);
        candidates
    }

    /// Lets the scheduler choose again, and tells the server and the user of any change.
    fn choose(&mut self, now: Time, cause: Cause) {
        let flows = &mut self.flow_set.flows;
        let working = flows.iter().filter(|flow| flow.probing.works());
        self.context.working_tier = working.map(|flow| flow.probing.tier).min();

        let (old, new) = (
            self.context.roles,
            self.config.scheduler.choose(flows, &self.context),
        );
        for flow in flows {
            if old.of(flow.id) != new.of(flow.id) {
                report(
                    &mut self.events,
                    now,
                    flow,
                    Change::Role(new.of(flow.id)),
                    cause,
                );
            }
            let adaptive = self.config.scheduler == Scheduler::Adaptive;
            if adaptive && old.claim(flow.id) != new.claim(flow.id) && flow.probing.works() {
                flow.probing.hurry();
            }
        }
        self.context.roles = new;
        self.flow_set.roles = new;
    }

    /// Applies news of whether `flows[index]` works.
    fn reassess(&mut self, now: Time, index: usize, cause: Cause, news: impl FnOnce(&mut Flow)) {
        let flow = &mut self.flow_set.flows[index];
        let before = flow.probing.health();
        news(flow);
        let health = flow.probing.health();

        if let Some(srtt) = flow.rtt.measured() {
            let idle = flow.probing.idle_time;
            self.events
                .push(now, flow.id, flow.path, Change::Measured { srtt, idle });
        }
        if health != before {
            report(&mut self.events, now, flow, Change::Health(health), cause);
            if before == Health::Up && self.context.roles.of(flow.id) == Role::Primary {
                self.context.last_trouble = Some(now);
            }
        }
        self.choose(now, cause);
    }

    fn run_timers(&mut self, now: Time) {
        self.rebuild_flows(now);
        for index in 0..self.flow_set.flows.len() {
            if self
                .overdue_at(&self.flow_set.flows[index])
                .is_some_and(|due| due <= now)
            {
                let cause = Cause::Timeout(self.flow_set.flows[index].id);
                self.reassess(now, index, cause, |flow| {
                    flow.probing
                        .on_miss(flow.rtt.paper_rto(flow.probing.idle_time));
                });
            }
        }
        for index in 0..self.flow_set.flows.len() {
            if self
                .probe_at(&self.flow_set.flows[index])
                .is_some_and(|due| due <= now)
            {
                let flow = &mut self.flow_set.flows[index];
                flow.probing.on_probe(now);
                flow.enqueue_probe(now);
            }
        }
        if let Some((due, index)) = self.address_request()
            && due <= now
        {
            self.gathering.on_request(now);
            self.flow_set.flows[index].enqueue(now, Message::Addresses([].into()));
        }
    }

    fn overdue_at(&self, flow: &Flow) -> Option<Time> {
        Some(flow.probing.outstanding? + self.config.scheduler.probe_timeout(flow, &self.context))
    }

    fn probe_at(&self, flow: &Flow) -> Option<Time> {
        match flow.probing.outstanding {
            Some(_) => None,
            None => self.config.scheduler.next_probe(flow, &self.context),
        }
    }

    /// When to ask for the server's addresses, and on which flow. Only one that works is asked.
    fn address_request(&self) -> Option<(Time, usize)> {
        let index = self.primary_index()?;
        let works = self.flow_set.flows[index].probing.works();
        works.then(|| (self.gathering.next_request(), index))
    }

    /// Notes that the primary should be heard from soon. A large answer takes no other flow.
    fn expect_answer(&mut self, now: Time) {
        if let Some(index) = self.primary_index() {
            self.flow_set.flows[index]
                .probing
                .owing_since
                .get_or_insert(now);
        }
    }

    fn primary_index(&self) -> Option<usize> {
        self.flow_set.position(self.context.roles.primary?)
    }

    /// [`Endpoint::handle_datagram`], without the logging of rejections.
    fn receive<'a>(
        &mut self,
        now: Time,
        ecn: Ecn,
        datagram: &'a mut [u8],
    ) -> Result<Option<&'a [u8]>, Rejected> {
        let len = datagram.len();
        let (header, message) = self.flow_set.codec.open(datagram)?;
        let announced = match message {
            Message::Addresses(list) => Some(address_list::decode(list)?),
            _ => None,
        };
        let index = self
            .flow_set
            .position(header.flow)
            .ok_or(Rejected::UnknownFlow)?;
        let flow = &mut self.flow_set.flows[index];
        let order = flow.admit(&header)?;

        if order != Order::Late && header.report.is_some_and(|report| report.challenge) {
            flow.probing.hurry();
        }
        if let Some(sample) = flow.receive(now, &header, order, ecn, len) {
            let adaptive = self.flow_set.is_adaptive();
            self.last_answer = Some(now);
            self.reassess(now, index, Cause::Answer(header.flow), |flow| {
                // After an outage the route may be another, and the old estimate would mislead.
                if adaptive && flow.probing.health() == Health::Down {
                    flow.rtt.restart();
                }
                flow.rtt.record(now, sample);
                flow.probing.on_answer(now);
            });
        }
        if let Some(announced) = announced.filter(|_| order != Order::Late) {
            self.outdated |= self.gathering.on_reply(now, announced);
        }

        let payload = self.flow_set.deliver(now, index, &message);
        if payload.is_some() {
            self.context.last_data = Some(now);
            // Data that comes first by another flow may have been lost on the primary.
            if self.context.roles.of(header.flow) != Role::Primary {
                self.expect_answer(now);
            }
        }
        Ok(payload)
    }
}

/// Queues and logs a change to `flow`.
fn report(events: &mut Events, now: Time, flow: &Flow, change: Change, cause: Cause) {
    events.push_and_log(now, &flow.stats(), flow.probing.tier, change, cause);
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
                self.reassess(now, index, cause, |flow| flow.probing.on_refusal());
            }
        }
    }

    fn send(&mut self, now: Time, payload: &[u8], delivery: Delivery) -> Result<(), SendError> {
        self.rebuild_flows(now);
        self.flow_set.send(now, payload, delivery)?;
        if delivery != Delivery::Unanswered {
            self.context.last_data = Some(now);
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
            port: self.hopper.port(now, self.last_answer),
            ..transmit
        })
    }

    fn next_deadline(&self) -> Option<Time> {
        let flows = self.flow_set.flows.iter();
        flows
            .filter_map(|flow| self.overdue_at(flow).or_else(|| self.probe_at(flow)))
            .chain(self.address_request().map(|(due, _)| due))
            .chain(self.flow_set.next_deadline())
            .chain(self.outdated.then_some(Time::ZERO))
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
        let changed = self.gathering.set_sources(sources);
        self.outdated |= changed;
        self.rebuild_flows(now);
        if changed && self.flow_set.is_adaptive() {
            // A route that came or went can mend or break flows whose addresses have not changed.
            self.flow_set
                .flows
                .iter_mut()
                .for_each(|flow| flow.probing.hurry());
        }
    }

    fn oldest_port(&self) -> Port {
        self.hopper.oldest()
    }

    fn poll_event(&mut self) -> Option<PathEvent> {
        self.events.pop()
    }
}
