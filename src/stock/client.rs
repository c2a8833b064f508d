//! The client's end of the stock wire, with failover that the server mistakes for roaming.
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
use crate::datagram::events::{Cause, Events};
use crate::datagram::logging::RejectionLog;
use crate::datagram::pairing::{self, Candidate, Tier};
use crate::datagram::ports::Hopper;
use crate::datagram::{Change, ClientConfig, ClientEndpoint, Conditions, Delivery, Ecn, Endpoint};
use crate::datagram::{FlowId, Health, Key, MAX_DATAGRAM, Path, PathEvent, PathStats, Port};
use crate::datagram::{Rejected, Role, SendError, Source, Time, Transmit};

/// How long a path that has not answered yet gets, beyond the server's delay.
const FIRST_TIMEOUT: Duration = Duration::from_millis(300);

/// The server sends something every 3 s, so this is two missed heartbeats.
const MAX_SILENCE: Duration = Duration::from_millis(6200);

/// How often the best path is tried again while another is in use.
const TRIAL_INTERVAL: Duration = Duration::from_secs(5);

/// A client of a stock server.
pub struct Client {
    packets: PacketLayer,
    rejections: RejectionLog,
    server: SocketAddr,
    config: ClientConfig,
    /// Best first.
    routes: Vec<Route>,
    current: usize,
    /// When the current route was taken up.
    last_move: Time,
    last_trial: Time,
    /// The latest payload that awaits an answer, and since when one has been due.
    unanswered: Option<(Vec<u8>, Time)>,
    hopper: Hopper,
    events: Events,
}

struct Route {
    tier: Tier,
    /// It has failed since the server was last heard by any route.
    has_failed: bool,
    stats: PathStats,
}

impl Route {
    fn report(&self, events: &mut Events, now: Time, change: Change, cause: Cause) {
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
            routes: Vec::new(),
            current: 0,
            last_move: Time::ZERO,
            last_trial: Time::ZERO,
            unanswered: None,
            hopper: Hopper::default(),
            events: Events::default(),
        }
    }

    /// When the current route has had its chance.
    fn overdue_at(&self) -> Option<Time> {
        let route = self
            .routes
            .get(self.current)
            .filter(|_| self.routes.len() > 1)?;
        let timeout = match route.stats.health {
            Health::Up => self.packets.rtt.rto(),
            _ => FIRST_TIMEOUT,
        };
        Some(match self.unanswered {
            Some((_, since)) => since.max(self.last_move) + timeout + self.config.max_ack_delay,
            None => self.last_move.max(self.packets.last_heard?) + MAX_SILENCE,
        })
    }

    fn fail_over(&mut self, now: Time, cause: Cause) {
        self.give_up_on(now, self.current, cause);
        let next = self.untried().unwrap_or_else(|| {
            self.start_afresh();
            0
        });
        self.take(now, next, cause);
        if let Some((payload, _)) = &self.unanswered {
            // If this fails, state sync's own retry follows.
            let _ = self
                .packets
                .enqueue(self.routes[self.current].stats.path, payload);
        }
    }

    /// The best route that has not failed in this search.
    fn untried(&self) -> Option<usize> {
        self.routes.iter().position(|route| !route.has_failed)
    }

    fn start_afresh(&mut self) {
        self.routes
            .iter_mut()
            .for_each(|route| route.has_failed = false);
    }

    fn give_up_on(&mut self, now: Time, index: usize, cause: Cause) {
        self.routes[index].has_failed = true;
        let answered = self.routes[index].stats.srtt.is_some();
        let health = if answered {
            Health::Down
        } else {
            Health::Silent
        };
        self.set_health(now, index, health, cause);
    }

    /// The paths to send on, in order. The server answers by the last that it hears.
    ///
    /// Now and then that includes the best route. Its copy goes first, and so draws the answer only
    /// if it is the faster. To get off a backup it goes last, and draws it if it works at all.
    fn paths_for(&mut self, now: Time) -> Option<[Option<Path>; 2]> {
        let (best, current) = (self.routes.first()?, self.routes.get(self.current)?);
        let is_due = self.current > 0 && now - self.last_trial.max(self.last_move) > TRIAL_INTERVAL;
        let mut paths = [is_due.then_some(best.stats.path), Some(current.stats.path)];
        if best.tier < current.tier {
            paths.reverse();
        }
        if is_due {
            log::debug!("flow {}: trying the best path again", best.stats.flow.0);
            self.last_trial = now;
        }
        Some(paths)
    }

    fn take(&mut self, now: Time, index: usize, cause: Cause) {
        for (index, role) in [(self.current, Role::Standby), (index, Role::Primary)] {
            if let Some(route) = self.routes.get_mut(index) {
                route.stats.role = role;
                route.report(&mut self.events, now, Change::Role(role), cause);
            }
        }
        self.current = index;
        self.last_move = now;
        self.packets.rtt.restart();
    }

    fn set_health(&mut self, now: Time, index: usize, health: Health, cause: Cause) {
        let route = &mut self.routes[index];
        if std::mem::replace(&mut route.stats.health, health) != health {
            route.report(&mut self.events, now, Change::Health(health), cause);
        }
    }

    /// The route that a packet came by. While the system's route is in use, that is the pinned
    /// route which it amounts to, so that a failover goes elsewhere, unless pinning has failed.
    fn route_of(&self, arrival: Path) -> Option<usize> {
        let on_system_route = self.routes.get(self.current)?.tier == Tier::SystemRoute;
        let pinned = self.routes.iter().position(|Route { stats, .. }| {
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
        let Some(index) = self.route_of(path) else {
            return Ok(Some(received.payload));
        };
        let stats = &mut self.routes[index].stats;
        stats.bytes_received += len;
        if received.is_answer {
            let (srtt, idle) = (self.packets.rtt.smoothed(), Duration::ZERO);
            stats.srtt = Some(srtt);
            self.events
                .push(now, stats.flow, stats.path, Change::Measured { srtt, idle });
            let cause = Cause::Answer(stats.flow);
            self.set_health(now, index, Health::Up, cause);
            self.unanswered = None;
            self.start_afresh();
            let current_works = self.routes[self.current].stats.health == Health::Up;
            if index < self.current || !current_works {
                self.take(now, index, cause);
            }
        }
        Ok(Some(received.payload))
    }

    fn handle_send_error(&mut self, now: Time, path: Path, error: &io::Error) {
        let Some(index) = self
            .routes
            .iter()
            .position(|route| route.stats.path == path)
        else {
            return;
        };
        match SendFailure::from(error) {
            SendFailure::TooBig => self.packets.on_too_big(),
            SendFailure::Dropped => {}
            SendFailure::Unusable => {
                let cause = Cause::SendError(self.routes[index].stats.flow);
                self.give_up_on(now, index, cause);
                // Going round again is left to the timer, or refusals everywhere would make us spin.
                if index == self.current && self.untried().is_some() {
                    self.fail_over(now, cause);
                }
            }
        }
    }

    fn send(&mut self, now: Time, payload: &[u8], delivery: Delivery) -> Result<(), SendError> {
        for path in self
            .paths_for(now)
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
        if self.overdue_at().is_some_and(|due| due <= now) {
            self.fail_over(now, Cause::Timeout(self.routes[self.current].stats.flow));
        }
        let transmit = self.packets.poll_transmit(now, out)?;
        if let Some(route) = self
            .routes
            .iter_mut()
            .find(|route| route.stats.path == transmit.path)
        {
            route.stats.bytes_sent += transmit.len as u64;
        }
        // An idle server's heartbeats come too late to echo a timestamp, yet show that all is well.
        let last_sign = match self.unanswered {
            Some((_, since)) => self.packets.last_heard.min(Some(since)),
            None => self.packets.last_heard,
        };
        let port = self.hopper.port(now, last_sign);
        Some(Transmit { port, ..transmit })
    }

    fn next_deadline(&self) -> Option<Time> {
        self.packets.next_deadline().or_else(|| self.overdue_at())
    }

    fn conditions(&self) -> Option<Conditions> {
        Some(
            self.packets
                .conditions(self.routes.get(self.current)?.stats.path),
        )
    }

    fn paths(&self) -> Vec<PathStats> {
        self.routes.iter().map(|route| route.stats).collect()
    }
}

impl ClientEndpoint for Client {
    fn set_sources(&mut self, now: Time, sources: Vec<Source>) {
        let servers = [self.server];
        let mut candidates = pairing::pinned_pairs(&sources, &servers, |_| false);
        candidates.extend(pairing::system_routes(&servers).filter(|_| self.config.system_route));
        candidates.sort_by_key(|it| (it.tier == Tier::SystemRoute, it.is_long_shot, it.tier));
        let known = self.routes.iter().map(|route| route.stats.path);
        if known.eq(candidates.iter().map(|candidate| candidate.path)) {
            return;
        }

        let cause = Cause::AddressChange;
        for route in self.routes.drain(..) {
            route.report(&mut self.events, now, Change::Removed, cause);
        }
        for (flow, Candidate { path, tier, .. }) in (0..).map(FlowId).zip(candidates) {
            let route = Route {
                tier,
                has_failed: false,
                stats: PathStats::new(flow, path),
            };
            route.report(&mut self.events, now, Change::Added, cause);
            self.routes.push(route);
        }
        // Start as a stock client would, on the route that the system thinks best.
        let system = self
            .routes
            .iter()
            .position(|route| route.tier == Tier::SystemRoute);
        self.current = self.routes.len();
        self.take(now, system.unwrap_or(0), cause);
    }

    fn oldest_port(&self) -> Port {
        self.hopper.oldest()
    }

    fn poll_event(&mut self) -> Option<PathEvent> {
        self.events.pop()
    }
}
