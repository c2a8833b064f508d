//! One flow, as either end sees it: its numbering, its measurements and its send queue.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use log::{Level, debug, log_enabled};

use super::loss::LossEstimator;
use super::mtu::{MtuDiscovery, ProbeRound};
use super::packet::{Claim, FlowReport, Header, MAX_FIRST_SEQUENCE, Message};
use super::probe_state::ProbeState;
use super::{Ecn, FlowId, Path, PathStats, Rejected, Time};
use crate::datagram::logging::DisplayPath;
use crate::datagram::random_bytes;
use crate::datagram::replay::{Arrival, ReplayWindow};
use crate::datagram::rtt::RttEstimator;
use crate::datagram::timestamps::TimestampEcho;

/// Flow IDs stay below this, which bounds what a server holds for one client.
pub(super) const MAX_FLOWS: usize = 32;

/// The most messages in one flow's send queue.
const MAX_QUEUED: usize = 256;

/// A message that is overdue by this much is dropped as stale: its sender has sent newer data by
/// then.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(2);

/// The anti-amplification limit of RFC 9000, section 8: an address that is not validated is sent at
/// most this many times the bytes that came from it.
const AMPLIFICATION_FACTOR: usize = 3;

/// The least time for which a flow counts as congested after the peer reports an ECN mark.
const CONGESTION_HOLD: Duration = Duration::from_secs(1);

pub(super) type QueuedMessage = Message<Arc<[u8]>>;

#[derive(Debug)]
pub(super) struct Flow {
    pub(super) id: FlowId,
    pub(super) path: Path,
    pub(super) rtt: RttEstimator,
    pub(super) mtu: MtuDiscovery,
    pub(super) probes: ProbeState,
    pub(super) last_heard: Option<Time>,
    /// The bytes that may still be sent to the peer's address. `None` once that address is
    /// validated.
    amplification_credit: Option<usize>,
    next_sequence: u64,
    received: ReplayWindow,
    timestamp_echo: TimestampEcho,
    inbound_loss: LossEstimator,
    /// The share of our packets that are lost, as the peer last reported it.
    outbound_loss: f32,
    /// A packet arrived with an ECN congestion mark, and the next report must say so.
    ecn_mark_to_report: bool,
    /// When the peer last reported an ECN congestion mark.
    last_ecn_report: Option<Time>,
    /// Whether the log last called this flow congested.
    logged_as_congested: bool,
    /// The messages to send, ordered by the time at which each is due.
    queue: VecDeque<(Time, QueuedMessage)>,
    bytes_sent: u64,
    bytes_received: u64,
}

impl Flow {
    pub(super) fn new(id: FlowId, path: Path) -> Self {
        Self {
            id,
            path,
            rtt: RttEstimator::default(),
            mtu: MtuDiscovery::default(),
            probes: ProbeState::default(),
            last_heard: None,
            amplification_credit: None,
            // A random start keeps nonces apart even if one key is used for two connections.
            next_sequence: u64::from_be_bytes(random_bytes()) & MAX_FIRST_SEQUENCE,
            received: ReplayWindow::default(),
            timestamp_echo: TimestampEcho::default(),
            inbound_loss: LossEstimator::default(),
            outbound_loss: 0.0,
            ecn_mark_to_report: false,
            last_ecn_report: None,
            logged_as_congested: false,
            queue: VecDeque::new(),
            bytes_sent: 0,
            bytes_received: 0,
        }
    }

    /// Makes a flow on `path` with this one's ID. The sequence numbers continue, so that no nonce
    /// repeats.
    pub(super) fn reuse(mut self, path: Path) -> Self {
        self.timestamp_echo.invalidate_earlier_timestamps();
        Self {
            next_sequence: self.next_sequence,
            received: self.received,
            timestamp_echo: self.timestamp_echo,
            ..Self::new(self.id, path)
        }
    }

    /// Follows the peer to a new address, which is under the anti-amplification limit until
    /// validated.
    pub(super) fn migrate_to(&mut self, path: Path) {
        if (path.local, path.remote.ip()) != (self.path.local, self.path.remote.ip()) {
            self.rtt.reset_on_next_sample();
            self.mtu = MtuDiscovery::default();
        }
        debug!(
            "flow {}: validating the address of {}",
            self.id.0,
            DisplayPath(path)
        );
        self.path = path;
        self.amplification_credit = Some(0);
        self.timestamp_echo.invalidate_earlier_timestamps();
    }

    /// Checks the packet's sequence number against the replay window, and records it.
    pub(super) fn accept(&mut self, header: &Header) -> Result<Arrival, Rejected> {
        self.received
            .accept(header.sequence)
            .ok_or(Rejected::Replayed)
    }

    /// Updates the measurements from an accepted packet of `len` bytes. Returns its round-trip
    /// sample, if it has one. A sample also validates the peer's address.
    pub(super) fn receive(
        &mut self,
        now: Time,
        header: &Header,
        order: Arrival,
        ecn: Ecn,
        len: usize,
    ) -> Option<Duration> {
        self.last_heard = Some(now);
        self.bytes_received += len as u64;
        self.ecn_mark_to_report |= ecn == Ecn::Congested;
        let Arrival::InOrder { skipped } = order else {
            return None;
        };
        self.inbound_loss.record(skipped);
        if let Some(report) = header.report {
            self.outbound_loss = report.loss;
            if report.congested {
                self.last_ecn_report = Some(now);
            }
        }
        let sample = self.timestamp_echo.receive(now, header.timestamps);
        if sample.is_some() && !self.is_validated() {
            debug!("flow {}: validated {}", self.id.0, self.path.remote);
        }
        self.amplification_credit = match sample {
            Some(_) => None,
            None => self
                .amplification_credit
                .map(|credit| credit.saturating_add(len * AMPLIFICATION_FACTOR)),
        };
        sample
    }

    /// Queues `message` to leave at `due`. Returns false if the queue is full.
    pub(super) fn enqueue(&mut self, due: Time, message: QueuedMessage) -> bool {
        self.drop_stale(due);
        let has_room = self.queue.len() < MAX_QUEUED;
        if has_room {
            let place = self.queue.partition_point(|&(other, _)| other <= due);
            self.queue.insert(place, (due, message));
        }
        has_room
    }

    /// Queues a probe, unless one is already waiting.
    pub(super) fn enqueue_probe(&mut self, now: Time) {
        if !self
            .queue
            .iter()
            .any(|(_, message)| *message == Message::Probe)
        {
            self.enqueue(now, Message::Probe);
        }
    }

    pub(super) fn enqueue_size_probes(&mut self, now: Time, round: Option<ProbeRound>) {
        for size in round.into_iter().flatten() {
            self.enqueue(now, Message::SizeProbe(size));
        }
    }

    /// Handles the peer's acknowledgement of an MTU probe of `size` bytes.
    pub(super) fn on_size_ack(&mut self, now: Time, size: u16) {
        let old_mtu = self.mtu.size();
        let round = self.mtu.on_ack(size);
        self.log_mtu_change(old_mtu, "probing");
        self.enqueue_size_probes(now, round);
    }

    /// Call when the system refuses a datagram on this flow as too big.
    pub(super) fn on_too_big(&mut self) {
        let old_mtu = self.mtu.size();
        self.mtu.on_too_big();
        self.log_mtu_change(old_mtu, "the system refused a datagram");
    }

    /// When the next message may leave. `len` gives a message's size on the wire.
    pub(super) fn next_due(&self, len: impl Fn(&QueuedMessage) -> usize) -> Option<Time> {
        Some(self.queue[self.first_within_credit(len)?].0)
    }

    /// Takes the next message that is due, and gives it a header with a new sequence number.
    pub(super) fn dequeue(
        &mut self,
        now: Time,
        claim: Option<Claim>,
        len: impl Fn(&QueuedMessage) -> usize,
    ) -> Option<(Header, QueuedMessage)> {
        self.drop_stale(now);
        let index = self
            .first_within_credit(&len)
            .filter(|&index| self.queue[index].0 <= now)?;
        let (_, message) = self.queue.remove(index)?;
        let header = Header {
            flow: self.id,
            // This cannot overflow: the codec is exhausted first.
            sequence: self.next_sequence,
            timestamps: self.timestamp_echo.stamp(now),
            report: claim.map(|claim| FlowReport {
                claim,
                congested: std::mem::take(&mut self.ecn_mark_to_report),
                challenge: !self.is_validated(),
                loss: self.inbound_loss.share(),
            }),
        };
        self.next_sequence += 1;
        self.bytes_sent += len(&message) as u64;
        self.amplification_credit = self
            .amplification_credit
            .map(|credit| credit - len(&message));
        Some((header, message))
    }

    /// Whether the peer has shown that it receives what we send to its address.
    pub(super) fn is_validated(&self) -> bool {
        self.amplification_credit.is_none()
    }

    /// Whether the path showed a queue or recent ECN marks when the peer was last heard on it.
    pub(super) fn is_congested(&self) -> bool {
        let hold = CONGESTION_HOLD.max(self.rtt.smoothed() * 2);
        let times = self.last_ecn_report.zip(self.last_heard);
        self.rtt.is_queueing() || times.is_some_and(|(report, heard)| heard - report < hold)
    }

    /// Logs the start or the end of congestion. Call it after each packet from the peer.
    pub(super) fn log_congestion_change(&mut self) {
        if !log_enabled!(Level::Debug) || self.is_congested() == self.logged_as_congested {
            return;
        }
        self.logged_as_congested = self.is_congested();
        let state = match (self.logged_as_congested, self.rtt.is_queueing()) {
            (false, _) => "no longer congested",
            (true, true) => "congested: the round trip shows a queue",
            (true, false) => "congested: the peer reports ECN marks",
        };
        debug!("flow {}: {state} ({})", self.id.0, self.rtt);
    }

    pub(super) fn outbound_loss(&self) -> f32 {
        self.outbound_loss
    }

    /// The share of packets lost in the worse direction.
    pub(super) fn loss(&self) -> f32 {
        self.outbound_loss.max(self.inbound_loss.share())
    }

    /// The flow's state, except its role, which a flow does not know.
    pub(super) fn stats(&self) -> PathStats {
        PathStats {
            health: self.probes.health(),
            srtt: self.rtt.measured(),
            loss: self.loss(),
            bytes_sent: self.bytes_sent,
            bytes_received: self.bytes_received,
            ..PathStats::new(self.id, self.path)
        }
    }

    fn log_mtu_change(&self, old: usize, cause: &str) {
        let (flow, new) = (self.id.0, self.mtu.size());
        if new != old {
            debug!("flow {flow}: MTU changed from {old} to {new} bytes, after {cause}");
        }
    }

    /// The index of the first queued message that the anti-amplification limit lets through.
    fn first_within_credit(&self, len: impl Fn(&QueuedMessage) -> usize) -> Option<usize> {
        let credit = self.amplification_credit.unwrap_or(usize::MAX);
        self.queue
            .iter()
            .position(|(_, message)| len(message) <= credit)
    }

    fn drop_stale(&mut self, now: Time) {
        let stale = self
            .queue
            .partition_point(|&(due, _)| now - due > MAX_QUEUE_TIME);
        if stale > 0 {
            debug!(
                "flow {}: dropped {stale} queued messages as stale",
                self.id.0
            );
            self.queue.drain(..stale);
        }
    }
}
