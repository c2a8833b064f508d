//! The client's end of the stock wire. The server sees its failover as roaming.
//!
//! A stock server answers wherever the newest packet came from, so only one path can be in use
//! and none can be probed. When data goes unanswered, the client sends it again by the next path.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use mpmosh_sys::SendFailure;

use super::packet_layer::PacketLayer;
use crate::datagram::Sealed;
use crate::datagram::cipher::Direction;
use crate::datagram::events::{Cause, PathEventQueue};
use crate::datagram::logging::RejectionLog;
use crate::datagram::pairing::{self, Candidate, Tier};
use crate::datagram::ports::PortHopper;
use crate::datagram::{Change, ClientConfig, ClientEndpoint, Conditions, Delivery, Ecn, Endpoint};
use crate::datagram::{FlowId, Health, Key, MAX_DATAGRAM, Path, PathEvent, PathStats, Port};
use crate::datagram::{Rejected, Role, SendError, Source, Time, Transmit};

/// The time-out of a path that is not known to be up. The server's acknowledgement delay is added
/// to it.
const FIRST_TIMEOUT: Duration = Duration::from_millis(300);

/// How long an idle client waits before it fails over. The server sends a heartbeat every 3 s, so
/// this is two missed ones.
const MAX_SILENCE: Duration = Duration::from_millis(6200);

/// How often the best path is tried again while another is in use.
const TRIAL_INTERVAL: Duration = Duration::from_secs(5);

/// A client of a stock server.
pub struct Client {
    packets: PacketLayer,
    rejections: RejectionLog,
    server: SocketAddr,
    config: ClientConfig,
    /// The paths to the server, best first.
    paths: Vec<PathState>,
    /// The index in `paths` of the one in use.
    current: usize,
    /// When the current path was chosen.
    last_switch: Time,
    /// When the best path was last tried while another was in use.
    last_trial: Time,
    /// The latest payload that awaits an answer, and when the first such payload was sent.
    unanswered: Option<(Vec<u8>, Time)>,
    port_hopper: PortHopper,
    events: PathEventQueue,
}

struct PathState {
    tier: Tier,
    /// This path has failed since the server last answered on any path.
    has_failed: bool,
    stats: PathStats,
}

impl PathState {
    /// Queues and logs a change to this path.
    fn report(&self, events: &mut PathEventQueue, now: Time, change: Change, cause: Cause) {
        events.push_and_log(now, &self.stats, self.tier, change, cause);
    }
}

impl Client {
    /// A client of the server at `server`. It has no path until it is given its sources.
    pub fn new(key: &Key, server: SocketAddr, config: ClientConfig) -> Self {
        Self {
            packets: PacketLayer::new(key, Direction::ToServer),
            rejections: RejectionLog::default(),
            server,
            config,
            paths: Vec::new(),
            current: 0,
            last_switch: Time::ZERO,
            last_trial: Time::ZERO,
            unanswered: None,
            port_hopper: PortHopper::default(),
            events: PathEventQueue::default(),
        }
    }

    /// When to give up on the current path, if there is another.
    fn failover_at(&self) -> Option<Time> {
        let state = self
            .paths
            .get(self.current)
            .filter(|_| self.paths.len() > 1)?;
        let timeout = match state.stats.health {
            Health::Up => self.packets.rtt.rto(),
            _ => FIRST_TIMEOUT,
        };
        Some(match self.unanswered {
            Some((_, since)) => since.max(self.last_switch) + timeout + self.config.max_ack_delay,
            None => self.last_switch.max(self.packets.last_heard?) + MAX_SILENCE,
        })
    }

    /// Switches to the best path that has not failed, and sends the unanswered payload again on it.
    fn fail_over(&mut self, now: Time, cause: Cause) {
        self.mark_failed(now, self.current, cause);
        let next = self.best_unfailed_path().unwrap_or_else(|| {
            self.clear_failures();
            0
        });
        self.switch_to(now, next, cause);
        if let Some((payload, _)) = &self.unanswered {
            // If the queue refuses it, state sync's own retransmission follows.
            let _ = self
                .packets
                .enqueue(self.paths[self.current].stats.path, payload);
        }
    }

    /// The index of the best path that has not failed since the server last answered.
    fn best_unfailed_path(&self) -> Option<usize> {
        self.paths.iter().position(|state| !state.has_failed)
    }

    fn clear_failures(&mut self) {
        self.paths
            .iter_mut()
            .for_each(|state| state.has_failed = false);
    }

    fn mark_failed(&mut self, now: Time, index: usize, cause: Cause) {
        self.paths[index].has_failed = true;
        let answered = self.paths[index].stats.srtt.is_some();
        let health = if answered {
            Health::Down
        } else {
            Health::Silent
        };
        self.set_health(now, index, health, cause);
    }

    /// The paths to send the next payload on, in order. The server answers on the last one that it
    /// hears.
    ///
    /// Every [`TRIAL_INTERVAL`], the best path gets a copy too. That copy is sent first, so the
    /// answer takes the best path only if its copy arrives last, or the current path's is lost. If
    /// the current path is of a worse tier, the copy is sent last, so that the answer takes the
    /// best path if it works at all.
    fn paths_to_send_on(&mut self, now: Time) -> Option<[Option<Path>; 2]> {
        let (best, current) = (self.paths.first()?, self.paths.get(self.current)?);
        let is_due =
            self.current > 0 && now - self.last_trial.max(self.last_switch) > TRIAL_INTERVAL;
        let mut order = [is_due.then_some(best.stats.path), Some(current.stats.path)];
        if best.tier < current.tier {
            order.reverse();
        }
        if is_due {
            log::debug!("flow {}: trying the best path again", best.stats.flow.0);
            self.last_trial = now;
        }
        Some(order)
    }

    fn switch_to(&mut self, now: Time, index: usize, cause: Cause) {
        for (index, role) in [(self.current, Role::Standby), (index, Role::Primary)] {
            if let Some(state) = self.paths.get_mut(index) {
                state.stats.role = role;
                state.report(&mut self.events, now, Change::Role(role), cause);
            }
        }
        self.current = index;
        self.last_switch = now;
        self.packets.rtt.reset_on_next_sample();
    }

    fn set_health(&mut self, now: Time, index: usize, health: Health, cause: Cause) {
        let state = &mut self.paths[index];
        if std::mem::replace(&mut state.stats.health, health) != health {
            state.report(&mut self.events, now, Change::Health(health), cause);
        }
    }

    /// The index of the path that a packet arrived on.
    ///
    /// While the system's route is in use, this is the pinned path with the same local address, so
    /// that a failover tries a different one. A pinned path that has failed is not counted then.
    fn path_of_arrival(&self, arrival: Path) -> Option<usize> {
        let on_system_route = self.paths.get(self.current)?.tier == Tier::SystemRoute;
        let pinned = self.paths.iter().position(|PathState { stats, .. }| {
            stats.path.local == arrival.local && !(on_system_route && stats.health >= Health::Down)
        });
        pinned.or(Some(self.current))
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
        let len = datagram.len() as u64;
        let received = self
            .packets
            .open(now, ecn, datagram)
            .inspect_err(|&reason| self.rejections.record(path, reason))?;
        let Some(index) = self.path_of_arrival(path) else {
            return Ok(Some(received.payload));
        };
        let stats = &mut self.paths[index].stats;
        stats.bytes_received += len;
        if received.is_answer {
            let (srtt, idle) = (self.packets.rtt.smoothed(), Duration::ZERO);
            stats.srtt = Some(srtt);
            self.events
                .push(now, stats.flow, stats.path, Change::Measured { srtt, idle });
            let cause = Cause::Answer(stats.flow);
            self.set_health(now, index, Health::Up, cause);
            self.unanswered = None;
            self.clear_failures();
            let current_works = self.paths[self.current].stats.health == Health::Up;
            if index < self.current || !current_works {
                self.switch_to(now, index, cause);
            }
        }
        Ok(Some(received.payload))
    }

    fn handle_send_error(&mut self, now: Time, path: Path, error: &io::Error) {
        let Some(index) = self.paths.iter().position(|state| state.stats.path == path) else {
            return;
        };
        match SendFailure::from(error) {
            SendFailure::TooBig => self.packets.on_too_big(),
            SendFailure::Dropped => {}
            SendFailure::Unusable => {
                let cause = Cause::SendError(self.paths[index].stats.flow);
                self.mark_failed(now, index, cause);
                // Only the timer starts a new pass over the paths. Otherwise, errors on all of them
                // would make a busy loop.
                if index == self.current && self.best_unfailed_path().is_some() {
                    self.fail_over(now, cause);
                }
            }
        }
    }

    fn send(&mut self, now: Time, payload: &[u8], delivery: Delivery) -> Result<(), SendError> {
        for path in self
            .paths_to_send_on(now)
            .ok_or(SendError::NoPath)?
            .into_iter()
            .flatten()
        {
            self.packets.enqueue(path, payload)?;
        }
        if delivery != Delivery::Unanswered {
            let since = self.unanswered.as_ref().map_or(now, |(_, since)| *since);
            self.unanswered = Some((payload.to_vec(), since));
        }
        Ok(())
    }

    fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        if self.failover_at().is_some_and(|due| due <= now) {
            self.fail_over(now, Cause::Timeout(self.paths[self.current].stats.flow));
        }
        let transmit = self.packets.poll_transmit(now, out)?;
        if let Some(state) = self
            .paths
            .iter_mut()
            .find(|state| state.stats.path == transmit.path)
        {
            state.stats.bytes_sent += transmit.len as u64;
        }
        // An idle server's heartbeats come too late to echo a timestamp, but they still show that
        // the port works.
        let last_contact = match self.unanswered {
            Some((_, since)) => self.packets.last_heard.min(Some(since)),
            None => self.packets.last_heard,
        };
        let port = self.port_hopper.port(now, last_contact);
        Some(Transmit { port, ..transmit })
    }

    fn next_deadline(&self) -> Option<Time> {
        self.packets.next_deadline().or_else(|| self.failover_at())
    }

    fn conditions(&self) -> Option<Conditions> {
        Some(
            self.packets
                .conditions(self.paths.get(self.current)?.stats.path),
        )
    }

    fn paths(&self) -> Vec<PathStats> {
        self.paths.iter().map(|state| state.stats).collect()
    }
}

impl ClientEndpoint for Client {
    fn set_sources(&mut self, now: Time, sources: Vec<Source>) {
        let servers = [self.server];
        let mut pairs = pairing::pinned_pairs(&sources, &servers, |_| false);
        pairs.extend(pairing::system_routes(&servers).filter(|_| self.config.system_route));
        pairs.sort_by_key(|it| (it.tier == Tier::SystemRoute, it.is_speculative, it.tier));
        let known = self.paths.iter().map(|state| state.stats.path);
        if known.eq(pairs.iter().map(|pair| pair.path)) {
            return;
        }

        let cause = Cause::AddressChange;
        for state in self.paths.drain(..) {
            state.report(&mut self.events, now, Change::Removed, cause);
        }
        for (flow, Candidate { path, tier, .. }) in (0..).map(FlowId).zip(pairs) {
            let state = PathState {
                tier,
                has_failed: false,
                stats: PathStats::new(flow, path),
            };
            state.report(&mut self.events, now, Change::Added, cause);
            self.paths.push(state);
        }
        // Start as a stock client would, on the route that the system thinks best.
        let system = self
            .paths
            .iter()
            .position(|state| state.tier == Tier::SystemRoute);
        self.current = self.paths.len();
        self.switch_to(now, system.unwrap_or(0), cause);
    }

    fn oldest_port(&self) -> Port {
        self.port_hopper.oldest()
    }

    fn poll_event(&mut self) -> Option<PathEvent> {
        self.events.pop()
    }
}
