//! The contract between either end of a connection and the loop that drives it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::{Ecn, MAX_DATAGRAM, Path, PathEvent, PathStats, Port, Source, Time};

/// Seals the traits below. No other crate can name it, so a release may add methods to them.
pub trait Sealed {}

/// One end of a connection.
///
/// After any input, and when [`next_deadline`](Self::next_deadline) has come, call
/// [`poll_transmit`](Self::poll_transmit) until it returns `None`.
///
/// Only this crate can implement this trait and its two subtraits.
pub trait Endpoint: Sealed {
    /// Decrypts a datagram in place, and returns its payload if it holds a new one.
    ///
    /// # Errors
    /// A rejected datagram changes nothing and draws no reply. Carry on with the next.
    fn handle_datagram<'a>(
        &mut self,
        now: Time,
        path: Path,
        ecn: Ecn,
        datagram: &'a mut [u8],
    ) -> Result<Option<&'a [u8]>, Rejected>;

    /// Reports that the system refused to send on `path`.
    fn handle_send_error(&mut self, now: Time, path: Path, error: &io::Error);

    /// Queues a payload of at most [`Conditions::max_payload`] bytes.
    ///
    /// # Errors
    /// See [`SendError`]. Only [`SendError::KeyExhausted`] is final.
    fn send(&mut self, now: Time, payload: &[u8], delivery: Delivery) -> Result<(), SendError>;

    /// Runs the timers that are due, and writes the next datagram to send into `out`.
    fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit>;

    /// When [`poll_transmit`](Self::poll_transmit) next has work to do without new input.
    fn next_deadline(&self) -> Option<Time>;

    /// The state of the path that data takes, or `None` while there is no such path.
    fn conditions(&self) -> Option<Conditions>;

    /// The state of every flow.
    fn paths(&self) -> Vec<PathStats>;
}

/// The end of a connection that opens it and chooses its paths.
pub trait ClientEndpoint: Endpoint {
    /// Replaces the local addresses to build flows from. Call it at first and on every change.
    fn set_sources(&mut self, now: Time, sources: Vec<Source>);

    /// The oldest local port on which replies may still come. Close the sockets of earlier ones.
    fn oldest_port(&self) -> Port;

    /// The next thing that happened to a flow. Events that nobody collects are dropped.
    fn poll_event(&mut self) -> Option<PathEvent>;
}

/// The end of a connection that waits for a client.
pub trait ServerEndpoint: Endpoint {
    /// Replaces the addresses to announce. Only the first 16 are sent, so put those first that the
    /// client is likeliest to reach.
    fn set_addresses(&mut self, addresses: Arc<[SocketAddr]>);
}

/// How hard to try to deliver a payload. [`Scheduler::Paper`](super::Scheduler::Paper) sends
/// everything once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// Someone is waiting for it. A payload of up to 320 bytes is copied on two flows, and repeated
    /// on each if they are lossy.
    Urgent,
    /// Sent once, on the best flow.
    Normal,
    /// A retransmission. The best flow may have failed, so it is sent on the spare flow too.
    Retry,
    /// Like `Normal`, for a payload that the peer will not answer, such as an acknowledgement.
    Unanswered,
}

/// A datagram that [`Endpoint::poll_transmit`] has written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transmit {
    /// The addresses and the interface to send it with.
    pub path: Path,
    /// The local port to send it from. A server has only [`Port::FIRST`].
    pub port: Port,
    /// The ECN codepoint for its IP header.
    pub ecn: Ecn,
    /// Its length in bytes.
    pub len: usize,
}

/// What a sender needs to know to pace itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conditions {
    /// The path that data takes.
    pub path: Path,
    /// Its smoothed round-trip time.
    pub srtt: Duration,
    /// The retransmission time-out: how long to wait for an answer that the peer does not delay.
    pub rto: Duration,
    /// The largest payload that fits in a datagram, in bytes. It can shrink at any time.
    pub max_payload: usize,
    /// Whether a queue is building up on the path, so that the sender should hold back.
    pub congested: bool,
    /// When the latest authentic datagram came, on any flow.
    pub last_heard: Option<Time>,
    /// Whether the wire sends its own keep-alive probes, so that the layer above needs no
    /// heartbeat.
    pub(crate) keeps_alive: bool,
}

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Rejected {
    /// It is too short to hold a header and a tag.
    #[error("the datagram is too short")]
    Truncated,
    /// It was not sealed with a key that this end holds, or was altered on the way.
    #[error("the datagram failed authentication")]
    Forged,
    /// It is marked as travelling in the other direction.
    #[error("the datagram is one of our own")]
    Reflected,
    /// It has been seen before, or is too old to tell.
    #[error("the datagram is a replay")]
    Replayed,
    /// It names a flow that does not exist or is past the limit.
    #[error("the datagram names an unknown flow")]
    UnknownFlow,
    /// It is authentic, but its contents cannot be parsed.
    #[error("the peer sent a malformed datagram")]
    Malformed,
}

/// Why a payload was not queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// There is no flow to send on.
    #[error("there is no path to the peer; try again when it has been heard from")]
    NoPath,
    /// The payload does not fit in a datagram.
    #[error("the payload is over the path's limit of {max} bytes; split it")]
    TooLarge {
        /// The current limit, in bytes.
        max: usize,
    },
    /// Too many payloads are waiting for [`Endpoint::poll_transmit`].
    #[error("the send queue is full; transmit what is queued first")]
    QueueFull,
    /// The key has protected as much data as is safe, about 500 GB, and cannot be renewed: the
    /// connection does not renew its keys, or the peer has not been heard in all that time.
    #[error("the session's key has reached its safe limit; start a new session")]
    KeyExhausted,
}
