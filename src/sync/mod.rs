//! Mosh's State Synchronisation Protocol.
//!
//! Each end sends numbered states of some object, as differences from a state that the other end
//! holds. A lost message needs no retransmission of its own, because the next one covers it. This
//! module knows neither what the objects are nor how datagrams travel.

mod farewell;
mod fragment;
mod instruction;
mod intake;
mod receiver;
mod sender;
mod slice;
mod transport;
mod window;

pub use farewell::Farewell;
pub use sender::{Pacing, frame_interval};
pub use transport::{Dropped, Ending, Transport};

use std::time::Duration;

/// The longest that an acknowledgement waits for data to travel with.
pub const MAX_ACK_DELAY: Duration = Duration::from_millis(100);

/// The number of a state. Both ends start with state 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StateNumber(pub u64);

impl StateNumber {
    /// The number of a sender's last state, which ends the session.
    const FINAL: Self = Self(u64::MAX);

    /// The number after this one.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// How soon a change should reach the peer, most pressing first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// A keystroke or its echo.
    Immediate,
    /// The rest of the response to a keystroke.
    Soon,
    /// Anything else, at the frame rate that the round trip suggests.
    Paced,
}

/// The object that this end changes and the peer mirrors.
pub trait Source {
    /// A state of the object, cheap to keep.
    type Snapshot: Clone;

    /// State 0.
    fn initial(&self) -> Self::Snapshot;

    /// How many snapshots like the next one are worth their memory. At least 4.
    fn max_snapshots(&self) -> usize {
        usize::MAX
    }

    /// The next snapshot may take on about this many bytes of data that could also wait.
    fn allow(&mut self, _bytes: usize) {}

    /// The state to send after `last`, or `None` if there is nothing new.
    fn snapshot(&mut self, last: &Self::Snapshot) -> Option<Self::Snapshot>;

    /// What turns `from` into the later state `to`. Empty if they are the same.
    fn diff(&self, from: &Self::Snapshot, to: &Self::Snapshot) -> Vec<u8>;

    /// The peer holds `acked`, so nothing older will be diffed from again.
    fn on_ack(&mut self, _acked: &Self::Snapshot) {}

    /// Whether `last` left out something that could be sent now.
    fn has_more(&self, _last: &Self::Snapshot) -> bool {
        false
    }
}

/// This end's mirror of the object that the peer changes.
pub trait Sink {
    /// A state of the object, cheap to keep.
    type Snapshot;

    /// Whether to limit the rate of the peer's messages, because others share this process.
    const IS_RATIONED: bool = false;

    /// State 0.
    fn initial(&self) -> Self::Snapshot;

    /// The state that `diff` makes of `base`, which need not be the newest.
    fn apply(&mut self, base: &Self::Snapshot, diff: &[u8]) -> Result<Self::Snapshot, Malformed>;

    /// The most memory that holding `state` can take, in bytes, beyond its own size.
    fn memory_size(_state: &Self::Snapshot) -> usize {
        0
    }

    /// Whether there is room for more. If not, the peer gets no acknowledgement and tries again.
    fn is_ready(&self) -> bool {
        true
    }
}

/// What is wrong with a message that the peer really sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    /// A fragment is shorter than its header, or lies past its message's last.
    #[error("a fragment is malformed")]
    Fragment,
    /// The fragments do not make one zlib stream.
    #[error("a message is not valid zlib data")]
    Compression,
    /// A message is over the size limit.
    #[error("a message is too large")]
    TooLarge,
    /// The peer's messages come faster than is allowed.
    #[error("messages are coming too fast")]
    TooFast,
    /// An instruction or a diff does not parse.
    #[error("a message is not valid protobuf")]
    Protobuf,
    /// The peer speaks another version of the protocol.
    #[error("the peer speaks version {0} of Mosh's protocol, not version 2")]
    Version(u32),
}

impl From<prost::DecodeError> for Malformed {
    fn from(_: prost::DecodeError) -> Self {
        Self::Protobuf
    }
}
