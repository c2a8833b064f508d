//! The multipath server. It learns of flows from the client, and gives them the roles that the
//! client does.

use std::net::SocketAddr;
use std::sync::Arc;
use std::{fmt, io};

use log::debug;
use mpmosh_sys::SendFailure;

use super::flow::{Flow, MAX_FLOWS};
use super::flow_set::FlowSet;
use super::packet::{Claim, Header, Message, PacketCodec};
use super::ratchet::{Ratchet, Rekeying};
use super::{Conditions, Delivery, Ecn, Endpoint, Key, MAX_DATAGRAM, Path, PathStats};
use super::{
    Rejected, Scheduler, SendError, ServerEndpoint, SessionId, Time, Transmit, address_list,
};
use crate::datagram::Sealed;
use crate::datagram::addresses::{is_eligible, reply_path};
use crate::datagram::cipher::Direction;
use crate::datagram::logging::RejectionLog;
use crate::datagram::replay::Arrival;

/// The server's end of one connection. Drive it through [`Endpoint`] and [`ServerEndpoint`].
pub struct Server {
    flow_set: FlowSet,
    /// The addresses to announce to the client.
    addresses: Arc<[SocketAddr]>,
    rejections: RejectionLog,
}

impl Server {
    /// A server with a fresh key, and that key, for the client.
    ///
    /// On a port that several connections share, give each its own `session`.
    ///
    /// There is no way to supply the key, so no two servers ever share one.
    pub fn new(session: Option<SessionId>) -> (Self, Key) {
        let key = Key::generate();
        (Self::with_key(&key, Rekeying::Negotiated, session), key)
    }

    /// Not public: a second server with the same key would accept a replay of the first's traffic.
    pub(crate) fn with_key(key: &Key, rekeying: Rekeying, session: Option<SessionId>) -> Self {
        let codec = PacketCodec::new(Ratchet::new(key, Direction::ToClient, rekeying), session);
        Self {
            flow_set: FlowSet::new(codec, Scheduler::default()),
            addresses: Arc::new([]),
            rejections: RejectionLog::default(),
        }
    }

    /// The index of the flow that an authentic packet names. The flow is added if it is new.
    fn find_or_add_flow(&mut self, header: &Header, path: Path) -> Result<usize, Rejected> {
        if let Some(index) = self.flow_set.position(header.flow) {
            return Ok(index);
        }
        if usize::from(header.flow.0) >= MAX_FLOWS {
            return Err(Rejected::UnknownFlow);
        }
        if self.flow_set.flows.is_empty() && header.report.is_none() {
            debug!("the client uses the paper's scheduler");
            self.flow_set.scheduler = Scheduler::Paper;
        }
        debug!("flow {}: added by the client", header.flow.0);
        let mut flow = Flow::new(header.flow, path);
        flow.migrate_to(path);
        self.flow_set.flows.reserve_exact(1);
        self.flow_set.flows.push(flow);
        Ok(self.flow_set.flows.len() - 1)
    }

    /// Queues the replies that an in-order packet needs, and applies its claim to the roles.
    fn handle_in_order(
        &mut self,
        now: Time,
        index: usize,
        header: &Header,
        message: &Message<&[u8]>,
    ) {
        let flow = &mut self.flow_set.flows[index];
        if *message == Message::Probe || header.report.is_some() && !flow.is_validated() {
            flow.enqueue_probe(now);
        }
        if let Message::Addresses(_) = message {
            let may_announce = |address: &_| is_eligible(*address, flow.path.remote.ip());
            let list = address_list::encode(self.addresses.iter().copied().filter(may_announce));
            flow.enqueue(now, Message::Addresses(list.into()));
        }
        let claim = match (header.report, message) {
            (Some(report), _) => report.claim,
            (None, Message::Data { .. }) => Claim::Sole,
            (None, _) => return,
        };
        let roles = self.flow_set.roles.after_claim(header.flow, claim);
        if std::mem::replace(&mut self.flow_set.roles, roles) != roles {
            debug!(
                "now {roles}, after the client's claim on flow {}",
                header.flow.0
            );
        }
    }

    /// [`Endpoint::handle_datagram`], without the logging of rejections.
    fn receive<'a>(
        &mut self,
        now: Time,
        path: Path,
        ecn: Ecn,
        datagram: &'a mut [u8],
    ) -> Result<Option<&'a [u8]>, Rejected> {
        let len = datagram.len();
        let path = reply_path(path);
        let (header, phase, message) = self.flow_set.codec.open(datagram)?;
        let index = self.find_or_add_flow(&header, path)?;
        let flow = &mut self.flow_set.flows[index];
        let order = flow.accept(&header)?;
        self.flow_set.codec.keys.on_packet(now, phase);

        if order != Arrival::Late && flow.path != path {
            flow.migrate_to(path);
        }
        if let Some(sample) = flow.receive(now, &header, order, ecn, len) {
            flow.rtt.record(now, sample);
            flow.probes.on_answer(now);
        }
        if order != Arrival::Late {
            self.handle_in_order(now, index, &header, &message);
        }
        Ok(self.flow_set.handle_message(now, index, &message))
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server")
            .field("paths", &self.paths())
            .finish_non_exhaustive()
    }
}

impl Sealed for Server {}

impl Endpoint for Server {
    fn handle_datagram<'a>(
        &mut self,
        now: Time,
        path: Path,
        ecn: Ecn,
        datagram: &'a mut [u8],
    ) -> Result<Option<&'a [u8]>, Rejected> {
        self.receive(now, path, ecn, datagram)
            .inspect_err(|&reason| self.rejections.record(path, reason))
    }

    /// Only a datagram that was too big matters here. The client's probes detect an unusable path.
    fn handle_send_error(&mut self, _now: Time, path: Path, error: &io::Error) {
        if SendFailure::from(error) == SendFailure::TooBig {
            let flows = self.flow_set.flows.iter_mut();
            flows
                .filter(|flow| flow.path == path)
                .for_each(|flow| flow.on_too_big());
        }
    }

    fn send(&mut self, now: Time, payload: &[u8], delivery: Delivery) -> Result<(), SendError> {
        self.flow_set.send(now, payload, delivery)
    }

    fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        self.flow_set.poll_transmit(now, out)
    }

    fn next_deadline(&self) -> Option<Time> {
        self.flow_set.next_deadline()
    }

    fn conditions(&self) -> Option<Conditions> {
        self.flow_set.conditions()
    }

    fn paths(&self) -> Vec<PathStats> {
        self.flow_set.paths()
    }
}

impl ServerEndpoint for Server {
    fn set_addresses(&mut self, addresses: Arc<[SocketAddr]>) {
        self.addresses = addresses;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::datagram::timestamps::Timestamps;
    use crate::multipath::FlowId;

    /// Gives `server` a data packet on `flow`, and returns whether it was accepted.
    fn receive_data(server: &mut Server, key: &Key, flow: u16) -> Result<(), Rejected> {
        let header = Header {
            flow: FlowId(flow),
            sequence: 0,
            timestamps: Timestamps::from_bytes([0xff; 4]),
            report: None,
        };
        let data = Message::Data {
            number: None,
            payload: b"",
        };
        let mut buffer = [0; MAX_DATAGRAM];
        let keys = Ratchet::new(key, Direction::ToServer, Rekeying::Never);
        let len = PacketCodec::new(keys, None).seal(&header, &data, &mut buffer);
        let path = Path::to("198.51.100.1:9".parse().unwrap());
        let result = server.handle_datagram(Time::ZERO, path, Ecn::Unaware, &mut buffer[..len]);
        result.map(drop)
    }

    #[test]
    fn flows_past_the_limit_are_refused() {
        let (mut server, key) = Server::new(None);
        let refusals = (0..100).filter_map(|flow| receive_data(&mut server, &key, flow).err());
        assert!(refusals.eq([Rejected::UnknownFlow; 100 - MAX_FLOWS]));
        assert_eq!(server.paths().len(), MAX_FLOWS);
    }

    #[test]
    fn a_flows_queue_is_bounded_until_it_goes_stale() {
        let (mut server, key) = Server::new(None);
        receive_data(&mut server, &key, 0).unwrap();
        let mut send = |now| server.send(now, b"x", Delivery::Normal);
        assert_eq!((0..1000).filter(|_| send(Time::ZERO).is_ok()).count(), 256);
        assert_eq!(send(Time::ZERO), Err(SendError::QueueFull));
        assert_eq!(send(Time::ZERO + std::time::Duration::from_secs(3)), Ok(()));
    }
}
