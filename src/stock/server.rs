//! The server's end of the stock wire: it answers wherever the newest packet came from.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use log::debug;
use mpmosh_sys::SendFailure;

use super::packet_layer::PacketLayer;
use crate::datagram::Sealed;
use crate::datagram::addresses::reply_path;
use crate::datagram::cipher::Direction;
use crate::datagram::logging::{DisplayPath, RejectionLog};
use crate::datagram::{Conditions, Delivery, Ecn, Endpoint, FlowId, Health, Key, MAX_DATAGRAM};
use crate::datagram::{Path, PathStats, Rejected, Role, SendError, ServerEndpoint, Time, Transmit};

/// A server for a stock client.
pub struct Server {
    packets: PacketLayer,
    rejections: RejectionLog,
    path: Option<Path>,
    /// Whether the client has shown that it receives what is sent along `path`.
    is_validated: bool,
    bytes_sent: u64,
    bytes_received: u64,
}

impl Server {
    /// A server that waits for the holder of `key`.
    pub fn new(key: &Key) -> Self {
        Self {
            packets: PacketLayer::new(key, Direction::ToClient),
            rejections: RejectionLog::default(),
            path: None,
            is_validated: false,
            bytes_sent: 0,
            bytes_received: 0,
        }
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
        let len = datagram.len() as u64;
        let received = self
            .packets
            .open(now, ecn, datagram)
            .inspect_err(|&reason| self.rejections.record(path, reason))?;
        self.bytes_received += len;
        let path = reply_path(path);
        if received.is_newest && self.path != Some(path) {
            debug!("flow 0: validating the address of {}", DisplayPath(path));
            (self.path, self.is_validated) = (Some(path), false);
            self.packets.invalidate_earlier_timestamps();
        } else if received.is_answer && !self.is_validated {
            debug!("flow 0: validated {}", path.remote);
            self.is_validated = true;
        }
        Ok(Some(received.payload))
    }

    fn handle_send_error(&mut self, _now: Time, _path: Path, error: &io::Error) {
        if SendFailure::from(error) == SendFailure::TooBig {
            self.packets.on_too_big();
        }
    }

    fn send(&mut self, _now: Time, payload: &[u8], _delivery: Delivery) -> Result<(), SendError> {
        self.packets
            .enqueue(self.path.ok_or(SendError::NoPath)?, payload)
    }

    fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        let transmit = self.packets.poll_transmit(now, out)?;
        self.bytes_sent += transmit.len as u64;
        Some(transmit)
    }

    fn next_deadline(&self) -> Option<Time> {
        self.packets.next_deadline()
    }

    /// The anti-amplification limit cannot apply here: a stock client answers only a whole frame,
    /// which may be larger than the limit. An address that is not validated is reported as
    /// congested instead, so that little is sent to it.
    fn conditions(&self) -> Option<Conditions> {
        let mut conditions = self.packets.conditions(self.path?);
        conditions.congested |= !self.is_validated;
        Some(conditions)
    }

    fn paths(&self) -> Vec<PathStats> {
        Vec::from_iter(self.path.map(|path| PathStats {
            role: Role::Primary,
            health: Health::Up,
            srtt: self.packets.rtt.measured(),
            bytes_sent: self.bytes_sent,
            bytes_received: self.bytes_received,
            ..PathStats::new(FlowId(0), path)
        }))
    }
}

impl ServerEndpoint for Server {
    /// Does nothing: the stock wire cannot announce addresses.
    fn set_addresses(&mut self, _addresses: Arc<[SocketAddr]>) {}
}
