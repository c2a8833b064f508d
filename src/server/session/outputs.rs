//! What a session tells its driver.

use std::net::IpAddr;
use std::time::Duration;

use super::FIRST_CONTACT_TIMEOUT;
use crate::multipath::PathStats;
use crate::terminal::Size;

/// What a session needs its driver to do.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Set the pty's size.
    Resize(Size),
    /// Start the command: the client has come, and the pty has its size.
    Start,
    /// Write this to the pty.
    Input(Vec<u8>),
    /// The client is now at this address, or away.
    Contact(Option<IpAddr>),
    /// Send what is left to transmit, then drop the session.
    Finished(Reason),
}

/// Why a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    /// The command ended.
    #[error("the command ended")]
    Exited,
    /// The user quit.
    #[error("the client quit")]
    ClientQuit,
    /// [`shut_down`](super::Session::shut_down) was called.
    #[error("it was told to stop")]
    Stopped,
    /// [`release`](super::Session::release) was called.
    #[error("it was left to its keeper")]
    Released,
    /// No client ever came.
    #[error("no client came within {} seconds", FIRST_CONTACT_TIMEOUT.as_secs())]
    NoClient,
    /// [`Timeouts::network`](super::Timeouts::network) ran out.
    #[error("the client was silent for longer than MOSH_SERVER_NETWORK_TMOUT")]
    Silence,
    /// The key may protect no more data.
    #[error("its key reached its safe limit")]
    KeyExhausted,
}

/// What `list` shows of a session.
#[derive(Clone, Debug)]
pub struct Status {
    /// The time since the client was last heard, if it ever was.
    pub silence: Option<Duration>,
    /// Whether the client has detached, and no other has attached.
    pub is_detached: bool,
    /// The state of each flow.
    pub paths: Vec<PathStats>,
    /// UDP payload bytes sent.
    pub bytes_sent: u64,
    /// UDP payload bytes received.
    pub bytes_received: u64,
}
