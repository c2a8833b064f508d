//! Mosh's State Synchronisation Protocol.
//!
//! Each end sends numbered states of some object, as diffs from a state that the other end holds.
//! A lost message needs no retransmission of its own, because the next one covers it.
//!
//! This module owns neither the objects nor the [connection](crate::connection): a session lends
//! them to [`StateSync`] for each call.

mod final_state;
mod fragment;
mod instruction;
mod rate_limit;
mod receiver;
mod sender;
mod state_sync;
mod window;

pub use final_state::FinalState;
pub use fragment::{FRAGMENT_OVERHEAD, MAX_REASSEMBLY_BYTES};
pub use instruction::MAX_MESSAGE;
pub use sender::{MAX_HELD_STATES, frame_interval};
pub use state_sync::{CloseOutcome, CloseRetries, StateSync};

use std::fmt;
use std::time::Duration;

use crate::datagram::Time;

/// The longest that an acknowledgement waits for data to travel with.
pub const MAX_ACK_DELAY: Duration = Duration::from_millis(100);

/// How one end paces what it sends and limits what it receives.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// How long a change waits for others to join it in one state.
    coalescing_delay: Duration,
    /// The least time between states, even for an immediate change.
    min_spacing: Duration,
    /// Nothing at all is sent once the peer has been silent for this long.
    max_silence: Duration,
    /// Whether the peer's messages are [rate limited](rate_limit).
    is_rate_limited: bool,
}

impl Config {
    /// Keys leave at once, unless they come faster than anyone types.
    pub const CLIENT: Self = Self {
        coalescing_delay: Duration::from_millis(1),
        min_spacing: Duration::from_millis(4),
        max_silence: Duration::MAX,
        is_rate_limited: false,
    };

    /// A server stops sending to a silent client, whose address may now be someone else's. It
    /// limits the client's rate, because other sessions may share its process.
    pub const SERVER: Self = Self {
        coalescing_delay: Duration::from_millis(8),
        min_spacing: Duration::ZERO,
        max_silence: Duration::from_secs(40),
        is_rate_limited: true,
    };
}

/// The number of a state. Both ends start with state 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StateNumber(pub u64);

impl StateNumber {
    /// The number of a sender's last state, which closes state sync.
    const FINAL: Self = Self(u64::MAX);

    /// The number after this one.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for StateNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::FINAL => f.write_str("final"),
            Self(number) => number.fmt(f),
        }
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

/// The circumstances in which a state is taken. An object that has more to send than must go now
/// decides from them how much to include.
#[derive(Clone, Copy, Debug)]
pub struct SendContext {
    /// The present time.
    pub now: Time,
    /// The most pressing of the changes that the state will carry.
    pub urgency: Urgency,
    /// Whether no state will follow this one.
    pub is_final: bool,
    /// How long the path has lately taken to carry one byte of a large message.
    pub time_per_byte: Duration,
    /// How many times smaller the last large diff became when it was compressed.
    pub compression_ratio: usize,
}

#[cfg(test)]
impl SendContext {
    /// A fast path, with no compression.
    pub fn example(urgency: Urgency) -> Self {
        Self {
            now: Time::ZERO,
            urgency,
            is_final: false,
            time_per_byte: Duration::ZERO,
            compression_ratio: 1,
        }
    }
}

/// The object that this end changes and the peer mirrors.
pub trait LocalObject {
    /// A state of the object. Several are held until the peer acknowledges them.
    type State: Clone;

    /// State 0.
    fn initial_state(&self) -> Self::State;

    /// The state to send after `last`, or `None` if there is nothing new.
    fn next_state(&mut self, last: &Self::State, context: &SendContext) -> Option<Self::State>;

    /// What turns `from` into the later state `to`. Empty if they are the same.
    fn diff(&self, from: &Self::State, to: &Self::State) -> Vec<u8>;

    /// Called when the peer acknowledges `acked`. No later diff starts from an older state.
    fn on_ack(&mut self, _acked: &Self::State) {}

    /// Whether `last` left out something that could be sent now.
    fn has_more(&self, _last: &Self::State) -> bool {
        false
    }

    /// How many states may be held at once, if they are large enough to need a limit. At least 4.
    fn max_held_states(&self) -> Option<usize> {
        None
    }
}

/// This end's mirror of the object that the peer changes.
pub trait RemoteObject {
    /// A state of the object. Several are held, since the peer's next diff may start from any.
    type State;

    /// State 0.
    fn initial_state(&self) -> Self::State;

    /// The state that `diff` makes of `base`, which need not be the newest.
    fn apply(&mut self, base: &Self::State, diff: &[u8]) -> Result<Self::State, Malformed>;

    /// Back-pressure: a diff that is turned down is not acknowledged, so the peer sends it again.
    fn can_apply(&self, _diff: &[u8], _is_final: bool) -> bool {
        true
    }

    /// The most heap memory that `state` can keep alive, in bytes.
    fn memory_size(_state: &Self::State) -> usize {
        0
    }
}

/// Why an authentic message from the peer was dropped.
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
    /// The peer is over its rate limit.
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
