//! One flow, as either end sees it: its numbering, its measurements and its send queue.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use log::{Level, debug, log_enabled};

use super::loss::LossMeter;
use super::mtu::{Mtu, Round};
use super::packet::{Claim, Header, MAX_SEQUENCE, Message, Report};
use super::probing::Probing;
use super::{Ecn, FlowId, Path, PathStats, Rejected, Time};
use crate::datagram::logging::DisplayPath;
use crate::datagram::random_bytes;
use crate::datagram::replay::{Order, ReplayWindow};
use crate::datagram::rtt::Rtt;
use crate::datagram::timestamps::Stamper;

/// Flow IDs stay below this, which bounds what a server holds for one client.
pub(super) const MAX_FLOWS: usize = 32;

const MAX_QUEUED: usize = 256;

/// A message that could not leave for this long is stale, and its sender has moved on.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(2);

/// How many times the bytes that came from an unproven address may be sent to it.
const AMPLIFICATION: usize = 3;

/// How long one congestion mark holds a sender back, at least.
const CONGESTION_HOLD: Duration = Duration::from_secs(1);

pub(super) type Queued = Message<Arc<[u8]>>;

#[derive(Debug)]
pub(super) struct Flow {
    pub(super) id: FlowId,
    pub(super) path: Path,
    pub(super) rtt: Rtt,
    pub(super) mtu: Mtu,
    pub(super) probing: Probing,
    pub(super) last_heard: Option<Time>,
    /// While the peer's address is unproven: the bytes that may still be sent to it.
    credit: Option<usize>,
    next_sequence: u64,
    received: ReplayWindow,
    stamper: Stamper,
    inbound_loss: LossMeter,
    outbound_loss: f32,
    /// A congestion mark came, and the peer has yet to be told.
    saw_mark: bool,
    /// When the peer last told us of a congestion mark.
    marked: Option<Time>,
    /// Whether the log last called this flow congested.
    logged_as_congested: bool,
    /// Ordered by the time at which each is due.
    queue: VecDeque<(Time, Queued)>,
    bytes_sent: u64,
    bytes_received: u64,
}

impl Flow {
    pub(super) fn new(id: FlowId, path: Path) -> Self {
        Self {
            id,
            path,
            rtt: Rtt::default(),
            mtu: Mtu::default(),
            probing: Probing::default(),
            last_heard: None,
            credit: None,
            // A random start keeps nonces apart even if one key is used for two connections.
            next_sequence: u64::from_be_bytes(random_bytes()) & (MAX_SEQUENCE >> 1),
            received: ReplayWindow::default(),
            stamper: Stamper::default(),
            inbound_loss: LossMeter::default(),
            outbound_loss: 0.0,
            saw_mark: false,
            marked: None,
            logged_as_congested: false,
            queue: VecDeque::new(),
            bytes_sent: 0,
            bytes_received: 0,
        }
    }

    /// Gives the ID to a new path. The numbering goes on, so that no nonce repeats.
    pub(super) fn reuse(mut self, path: Path) -> Self {
        self.stamper.disown_earlier_stamps();
        Self {
            next_sequence: self.next_sequence,
            received: self.received,
            stamper: self.stamper,
            ..Self::new(self.id, path)
        }
    }

    /// Follows the peer to an address that must be proven before much is sent there.
    pub(super) fn move_to(&mut self, path: Path) {
        if (path.local, path.remote.ip()) != (self.path.local, self.path.remote.ip()) {
            self.rtt.restart();
            self.mtu = Mtu::default();
        }
        debug!(
            "flow {}: validating the address of {}",
            self.id.0,
            DisplayPath(path)
        );
        self.path = path;
        self.credit = Some(0);
        self.stamper.disown_earlier_stamps();
    }

    pub(super) fn admit(&mut self, header: &Header) -> Result<Order, Rejected> {
        self.received
            .admit(header.sequence)
            .ok_or(Rejected::Replayed)
    }

    /// Learns from an admitted packet of `len` bytes. Returns the round trip that it measures.
    pub(super) fn receive(
        &mut self,
        now: Time,
        header: &Header,
        order: Order,
        ecn: Ecn,
        len: usize,
    ) -> Option<Duration> {
        self.last_heard = Some(now);
        self.bytes_received += len as u64;
        self.saw_mark |= ecn == Ecn::Congested;
        let Order::InOrder { skipped } = order else {
            return None;
        };
        self.inbound_loss.record(skipped);
        if let Some(report) = header.report {
            self.outbound_loss = report.loss;
            if report.congested {
                self.marked = Some(now);
            }
        }
        let sample = self.stamper.receive(now, header.stamps);
        if sample.is_some() && !self.is_proven() {
            debug!("flow {}: validated {}", self.id.0, self.path.remote);
        }
        self.credit = match sample {
            Some(_) => None,
            None => self
                .credit
                .map(|credit| credit.saturating_add(len * AMPLIFICATION)),
        };
        sample
    }

    /// Queues `message` to leave at `due`. Returns false if the queue is full.
    pub(super) fn enqueue(&mut self, due: Time, message: Queued) -> bool {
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

    pub(super) fn enqueue_size_probes(&mut self, now: Time, round: Option<Round>) {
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
    pub(super) fn next_due(&self, len: impl Fn(&Queued) -> usize) -> Option<Time> {
        Some(self.queue[self.first_affordable(len)?].0)
    }

    /// Takes the next message that is due, with a header that has never been used.
    pub(super) fn dequeue(
        &mut self,
        now: Time,
        claim: Option<Claim>,
        len: impl Fn(&Queued) -> usize,
    ) -> Option<(Header, Queued)> {
        self.drop_stale(now);
        let index = self
            .first_affordable(&len)
            .filter(|&index| self.queue[index].0 <= now)?;
        let (_, message) = self.queue.remove(index)?;
        let header = Header {
            flow: self.id,
            // The key wears out long before the 2^47 numbers above the start do.
            sequence: self.next_sequence,
            stamps: self.stamper.stamp(now),
            report: claim.map(|claim| Report {
                claim,
                congested: std::mem::take(&mut self.saw_mark),
                challenge: !self.is_proven(),
                loss: self.inbound_loss.share(),
            }),
        };
        self.next_sequence += 1;
        self.bytes_sent += len(&message) as u64;
        self.credit = self.credit.map(|credit| credit - len(&message));
        Some((header, message))
    }

    /// Whether the peer has shown that it receives what we send to its address.
    pub(super) fn is_proven(&self) -> bool {
        self.credit.is_none()
    }

    /// Whether, when last heard from, the path was holding our packets in a queue.
    pub(super) fn is_congested(&self) -> bool {
        let hold = CONGESTION_HOLD.max(self.rtt.smoothed() * 2);
        let marked = self.marked.zip(self.last_heard);
        self.rtt.is_queueing() || marked.is_some_and(|(marked, heard)| heard - marked < hold)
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

    /// The loss in the worse direction.
    pub(super) fn loss(&self) -> f32 {
        self.outbound_loss.max(self.inbound_loss.share())
    }

    /// The flow's state, except its role, which a flow does not know.
    pub(super) fn stats(&self) -> PathStats {
        PathStats {
            health: self.probing.health(),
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
    fn first_affordable(&self, len: impl Fn(&Queued) -> usize) -> Option<usize> {
        let credit = self.credit.unwrap_or(usize::MAX);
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
