//! The client of an earlier host, until it has resumed.

use std::time::Duration;

use prost::Message;

use crate::connection::ServerConnection;
use crate::datagram::{Ecn, MAX_DATAGRAM, Path, Time, Transmit};
use crate::login::Wire;
use crate::resume::{Granter, HistoryProgress, Secret, Verdict};
use crate::server::control::ResumableClient;

/// After a crash the pty's size has been changed, and the client will change it back. A program
/// redraws only if it sees both, so the client waits until there is output, or for this long.
const REDRAW_TIMEOUT: Duration = Duration::from_millis(500);

/// What one host tells the next about a client, through the keeper, which does not look inside.
#[derive(Clone, PartialEq, Message)]
pub(super) struct ClientRecord {
    /// The server's address on the path that last carried data, like the next.
    #[prost(string, tag = "1")]
    local: String,
    #[prost(string, tag = "2")]
    remote: String,
    /// Whether acknowledged input is waiting for the pty, so that a crash would lose it.
    #[prost(bool, tag = "3")]
    has_queued_input: bool,
}

impl ClientRecord {
    pub(super) fn new(path: Option<Path>, has_queued_input: bool) -> Self {
        Self {
            local: path.map_or(String::new(), |path| path.local.to_string()),
            remote: path.map_or(String::new(), |path| path.remote.to_string()),
            has_queued_input,
        }
    }

    fn path(&self) -> Option<Path> {
        let mut path = Path::to(self.remote.parse().ok()?);
        path.local = self.local.parse().ok()?;
        Some(path)
    }
}

/// A connection that has been granted, and on which the client has yet to be heard.
pub(super) struct Grant {
    pub(super) connection: ServerConnection,
    pub(super) secret: Secret,
    pub(super) history: HistoryProgress,
}

pub(super) struct AwaitedClient {
    pub(super) granter: Granter,
    pub(super) wire: Wire,
    /// Where the last host heard the client.
    pub(super) last_path: Option<Path>,
    grant: Option<Grant>,
    /// See [`REDRAW_TIMEOUT`].
    quiet_until: Option<Time>,
}

impl AwaitedClient {
    /// `input_position` is known if the last host stopped in good order. A client that `is_away` is
    /// sent nothing unasked. Returns `None` if `client` is malformed.
    pub(super) fn new(
        now: Time,
        client: &ResumableClient,
        wire: Wire,
        input_position: Option<u64>,
        is_away: bool,
    ) -> Option<Self> {
        let (record, secret) = (
            ClientRecord::decode(&client.record[..]).ok()?,
            client.secret.parse().ok()?,
        );
        let verdict = match input_position {
            Some(input_position) => Verdict::Intact { input_position },
            None => Verdict::Crashed {
                had_queued_input: record.has_queued_input,
            },
        };
        let last_path = record.path().filter(|_| !is_away);
        Some(Self {
            granter: Granter::new(now, secret, wire.session_id(), verdict, last_path),
            wire,
            last_path,
            grant: None,
            quiet_until: input_position.is_none().then(|| now + REDRAW_TIMEOUT),
        })
    }

    /// Call this when the pty has given output.
    pub(super) fn on_output(&mut self) {
        self.quiet_until = None;
    }

    /// Takes a datagram. If it is the first on the granted connection, returns that and its
    /// payload.
    pub(super) fn handle_datagram<'a>(
        &mut self,
        now: Time,
        path: Path,
        ecn: Ecn,
        datagram: &'a mut [u8],
    ) -> Option<(Grant, Option<&'a [u8]>)> {
        if !self.granter.wants(datagram) {
            let connection = &mut self.grant.as_mut()?.connection;
            let payload = connection.handle_datagram(now, path, ecn, datagram).ok()?;
            return Some((self.grant.take()?, payload));
        }
        if let Some((key, history)) = self.granter.handle_datagram(path, datagram) {
            let secret = Secret::of(&key);
            let connection = ServerConnection::accept(key, &self.wire);
            self.grant = Some(Grant {
                connection,
                secret,
                history,
            });
        }
        None
    }

    pub(super) fn poll_transmit(
        &mut self,
        now: Time,
        out: &mut [u8; MAX_DATAGRAM],
    ) -> Option<Transmit> {
        self.quiet_until.take_if(|until| *until <= now);
        self.quiet_until
            .is_none()
            .then(|| self.granter.poll_transmit(now, out))?
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.quiet_until.or(self.granter.next_deadline())
    }
}
