//! The control protocol's messages. `docs/control-protocol.md` is their specification.

use std::time::Duration;

use prost::{Message, Oneof};

use crate::datagram::SessionId;
use crate::login::{Identity, Offer, SessionSelector};

/// Raised only by a change that an older peer could not skip over.
pub const VERSION: u32 = 1;

/// How many characters of a session's command are kept.
pub const MAX_COMMAND: usize = 256;

/// The first message on a connection to a host.
#[derive(Clone, PartialEq, Message)]
pub struct Hello {
    #[prost(uint32, tag = "1")]
    pub version: u32,
    #[prost(oneof = "Request", tags = "2, 3, 4, 5")]
    pub request: Option<Request>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Request {
    /// Comes with a pty's master. Once it is granted, the connection is the keeper's.
    #[prost(message, tag = "2")]
    Open(Open),
    #[prost(message, tag = "3")]
    List(List),
    /// A session's ID.
    #[prost(fixed32, tag = "4")]
    Kill(u32),
    /// Asks for a fresh key to the session that the offer wants.
    #[prost(message, tag = "5")]
    Attach(Open),
}

/// A request for a session, or to attach to one.
#[derive(Clone, PartialEq, Message)]
pub struct Open {
    /// The launcher's offer, or empty.
    #[prost(string, tag = "1")]
    pub offer: String,
    /// The only address to listen on.
    #[prost(string, optional, tag = "2")]
    pub ip: Option<String>,
    /// `PORT` or `PORT:PORT2`.
    #[prost(string, optional, tag = "3")]
    pub ports: Option<String>,
    /// What `list` shows.
    #[prost(string, tag = "4")]
    pub command: String,
    /// 0 disables the time-out.
    #[prost(uint64, tag = "5")]
    pub network_timeout_secs: u64,
    #[prost(uint64, tag = "6")]
    pub signal_timeout_secs: u64,
    #[prost(string, optional, tag = "7")]
    pub name: Option<String>,
    /// Present if an earlier host had the session.
    #[prost(message, optional, tag = "8")]
    pub resume: Option<Resume>,
    /// Whether the session's keeper sends [`Report::Ready`] and obeys [`Order::Reopen`].
    #[prost(bool, tag = "9")]
    pub keeper_reopens: bool,
    /// Set in an [`Order::Reopen`]: no login waits for the key, so the session gets none.
    #[prost(bool, tag = "10")]
    pub is_without_login: bool,
    /// With that, the earlier host's client, if it can resume.
    #[prost(message, optional, tag = "11")]
    pub client: Option<ResumableClient>,
}

/// What a new host needs in order to take a client back with no login.
#[derive(Clone, PartialEq, Message)]
#[prost(skip_debug)]
pub struct ResumableClient {
    /// The resumption secret, in base64.
    #[prost(string, tag = "1")]
    pub secret: String,
    /// Whatever else one host tells the next. As bytes, it passes whole through an older keeper.
    #[prost(bytes = "vec", tag = "2")]
    pub record: Vec<u8>,
}

impl Drop for ResumableClient {
    fn drop(&mut self) {
        zeroize::Zeroize::zeroize(&mut self.secret);
    }
}

impl std::fmt::Debug for ResumableClient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ResumableClient").finish_non_exhaustive()
    }
}

impl Open {
    pub fn parsed_offer(&self) -> Option<Offer> {
        self.offer.parse().ok()
    }

    pub fn wanted(&self) -> Option<SessionSelector> {
        self.parsed_offer()
            .filter(|offer| offer.speaks_our_version)?
            .wanted
    }

    /// Whether this login asks for the session with `identity`.
    pub fn wants(&self, identity: &Identity) -> bool {
        self.wanted().is_some_and(|wanted| wanted.matches(identity))
    }

    /// The session's *record*: this request as granted under `id`, less what concerns only one
    /// login. The keeper holds it, to open the session with any later host.
    pub fn to_record(&self, id: SessionId) -> Self {
        Self {
            name: self.identity().name.map(|name| name.to_string()),
            command: self.command.chars().take(MAX_COMMAND).collect(),
            network_timeout_secs: self.network_timeout_secs,
            signal_timeout_secs: self.signal_timeout_secs,
            keeper_reopens: self.keeper_reopens,
            resume: Some(Resume {
                id: id.0,
                ..self.resume.unwrap_or_default()
            }),
            ..Self::default()
        }
    }

    /// A record's ID and name. A name that is not valid counts as none.
    pub fn identity(&self) -> Identity {
        Identity {
            id: SessionId(self.resume.unwrap_or_default().id),
            name: self.name.as_ref().and_then(|name| name.parse().ok()),
        }
    }

    /// The part of a session's summary that its record holds.
    pub fn summary(&self) -> Summary {
        Summary {
            id: self.resume.unwrap_or_default().id,
            name: self.name.clone(),
            command: self.command.clone(),
            ..Summary::default()
        }
    }

    /// How long the client must have been silent for `SIGUSR1` to end the session.
    pub fn signal_timeout(&self) -> Duration {
        Duration::from_secs(self.signal_timeout_secs)
    }

    /// How long the client may be silent before the session ends.
    pub fn network_timeout(&self) -> Option<Duration> {
        Some(Duration::from_secs(self.network_timeout_secs)).filter(|timeout| !timeout.is_zero())
    }
}

/// What a session keeps when it moves to another host.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Resume {
    #[prost(fixed32, tag = "1")]
    pub id: u32,
    #[prost(uint64, tag = "2")]
    pub age_ms: u64,
    /// A snapshot of this many bytes follows the request.
    #[prost(uint32, tag = "3")]
    pub snapshot_len: u32,
    /// How long ago the client was last heard.
    #[prost(uint64, tag = "4")]
    pub silence_ms: u64,
    /// Whether the shell has yet to be started.
    #[prost(bool, tag = "5")]
    pub awaits_start: bool,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct List {
    /// Leaves out other users' sessions, and those whose client is there.
    #[prost(bool, tag = "1")]
    pub only_own_detached: bool,
}

/// What a host sends in return for a [`Hello`].
#[derive(Clone, PartialEq, Message)]
pub struct Answer {
    #[prost(oneof = "Reply", tags = "1, 2, 3, 4, 5")]
    pub reply: Option<Reply>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Reply {
    /// The version that the host speaks instead.
    #[prost(uint32, tag = "1")]
    Unsupported(u32),
    /// The cause and the remedy, for the user.
    #[prost(string, tag = "2")]
    Refused(String),
    #[prost(message, tag = "3")]
    Opened(Opened),
    /// One for each session that was listed or killed, before `Done`.
    #[prost(message, tag = "4")]
    Session(Summary),
    #[prost(message, tag = "5")]
    Done(()),
}

/// The credentials for a client.
#[derive(Clone, PartialEq, Message)]
#[prost(skip_debug)]
pub struct Opened {
    #[prost(fixed32, tag = "1")]
    pub id: u32,
    #[prost(uint32, tag = "2")]
    pub port: u32,
    #[prost(string, tag = "3")]
    pub key: String,
    /// Absent on the stock wire.
    #[prost(string, optional, tag = "4")]
    pub terms: Option<String>,
}

impl Drop for Opened {
    fn drop(&mut self) {
        zeroize::Zeroize::zeroize(&mut self.key);
    }
}

impl std::fmt::Debug for Opened {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Opened").finish_non_exhaustive()
    }
}

/// One session, as `list` shows it.
#[derive(Clone, PartialEq, Message)]
pub struct Summary {
    #[prost(fixed32, tag = "1")]
    pub id: u32,
    #[prost(uint32, tag = "2")]
    pub uid: u32,
    #[prost(string, tag = "3")]
    pub command: String,
    /// Zero while the session has no host.
    #[prost(uint32, tag = "4")]
    pub port: u32,
    #[prost(uint64, tag = "5")]
    pub age_ms: u64,
    /// Absent until a client has come.
    #[prost(uint64, optional, tag = "6")]
    pub silence_ms: Option<u64>,
    #[prost(message, repeated, tag = "7")]
    pub paths: Vec<PathEnds>,
    #[prost(uint64, tag = "8")]
    pub bytes_received: u64,
    #[prost(uint64, tag = "9")]
    pub bytes_sent: u64,
    #[prost(string, optional, tag = "10")]
    pub name: Option<String>,
    /// Whether a restart of the host goes unnoticed: the client comes back by itself, or there is
    /// none. Absent from a host that cannot resume sessions.
    #[prost(bool, optional, tag = "11")]
    pub resumable: Option<bool>,
}

#[derive(Clone, PartialEq, Message)]
pub struct PathEnds {
    /// The server's address.
    #[prost(string, tag = "1")]
    pub local: String,
    /// The client's address and port.
    #[prost(string, tag = "2")]
    pub remote: String,
}

/// From a host to a keeper. If the connection closes without a hang-up, the shell lives on.
#[derive(Clone, PartialEq, Message)]
pub struct ToKeeper {
    #[prost(oneof = "Order", tags = "1, 2, 3, 4, 5, 6, 7")]
    pub order: Option<Order>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Order {
    /// The pty has the client's size: start the shell. This is what to tell any later host.
    #[prost(message, tag = "1")]
    Start(Open),
    /// The client is now at this address.
    #[prost(string, tag = "2")]
    Contact(String),
    #[prost(message, tag = "3")]
    Silence(Silence),
    #[prost(message, tag = "4")]
    HangUp(()),
    /// The host is stopping, and a snapshot of this many bytes follows.
    #[prost(uint32, tag = "5")]
    Keep(u32),
    #[prost(message, tag = "6")]
    Modes(Modes),
    /// The request to put to a new host if this one goes. It replaces any earlier one.
    #[prost(message, tag = "7")]
    Reopen(Open),
}

/// The client is away.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Silence {
    /// How long ago it was last heard.
    #[prost(uint64, tag = "1")]
    pub ms: u64,
}

/// What a full-screen program will need after a crash. Empty while none runs.
#[derive(Clone, PartialEq, Message)]
pub struct Modes {
    /// The numbers of DEC private modes.
    #[prost(uint32, repeated, tag = "1")]
    pub on: Vec<u32>,
}

/// From a keeper to its host.
#[derive(Clone, PartialEq, Message)]
pub struct FromKeeper {
    #[prost(oneof = "Report", tags = "1, 2, 3, 4")]
    pub report: Option<Report>,
}

#[derive(Clone, Copy, PartialEq, Eq, Oneof)]
pub enum Report {
    /// The shell's exit code, or 128 plus the signal that ended it.
    #[prost(int32, tag = "1")]
    Exited(i32),
    #[prost(message, tag = "2")]
    Stop(()),
    /// Stop if the client has been silent for the signal time-out.
    #[prost(message, tag = "3")]
    StopIfIdle(()),
    /// The answer to the request has been read, so orders may follow it.
    #[prost(message, tag = "4")]
    Ready(()),
}
