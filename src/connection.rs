//! A session's connection: encrypted datagrams to one peer, on either wire.
//!
//! The session owns it, passes each payload that arrives to its users, and lends it to them for
//! sending. [State sync](crate::sync) is one such user.

use std::net::SocketAddr;

use crate::datagram::{ClientConfig, ClientEndpoint, Conditions, Delivery, Ecn, Endpoint};
use crate::datagram::{Key, MAX_DATAGRAM, Path, Rejected, SendError, ServerEndpoint};
use crate::datagram::{Time, Transmit};
use crate::login::{Capability, Wire};
use crate::multipath::{self, Rekeying};
use crate::stock;

/// The client's end of a connection.
pub type ClientConnection = Connection<dyn AnyClient>;

/// The server's end of a connection.
pub type ServerConnection = Connection<dyn ServerEndpoint + Send>;

/// A client's endpoint, on either wire.
pub trait AnyClient: ClientEndpoint {
    /// The endpoint as what it is, if that is the multipath one.
    fn as_multipath(&mut self) -> Option<&mut multipath::Client> {
        None
    }
}

impl AnyClient for stock::Client {}

impl AnyClient for multipath::Client {
    fn as_multipath(&mut self) -> Option<&mut multipath::Client> {
        Some(self)
    }
}

/// One end of a connection. `E` is the kind of endpoint, which hides the wire.
pub struct Connection<E: ?Sized> {
    endpoint: Box<E>,
    /// Kept here because an endpoint reports no [`Conditions`] while it has no path.
    last_heard: Option<Time>,
    is_key_exhausted: bool,
}

impl ClientConnection {
    /// A connection to the server at `servers`, of which the first is the login address.
    pub fn connect(
        key: Key,
        wire: &Wire,
        servers: &[SocketAddr],
        mut config: ClientConfig,
    ) -> Self {
        let login = servers[0];
        Self::over(match wire {
            Wire::Stock => Box::new(stock::Client::new(&key, login, config)),
            Wire::Multipath(terms) => {
                config.session = terms.session_id;
                let announced = terms.addresses.iter().map(|&ip| (ip, login.port()).into());
                let servers = Vec::from_iter(servers.iter().copied().chain(announced));
                Box::new(multipath::Client::with_rekeying(
                    &key,
                    rekeying(wire),
                    &servers,
                    config,
                ))
            }
        })
    }

    /// Starts again under `key`, with a new host on the same addresses. The stock wire never does.
    pub fn restart(&mut self, now: Time, key: Key, wire: &Wire) {
        if let Some(client) = self.endpoint.as_multipath() {
            client.restart(now, &key, rekeying(wire));
            (self.last_heard, self.is_key_exhausted) = (Some(now), false);
        }
    }
}

impl ServerConnection {
    /// A connection that waits for the holder of `key`, which must never have been used.
    pub fn accept(key: Key, wire: &Wire) -> Self {
        Self::over(match wire {
            Wire::Stock => Box::new(stock::Server::new(&key)),
            Wire::Multipath(terms) => Box::new(multipath::Server::with_key(
                &key,
                rekeying(wire),
                terms.session_id,
            )),
        })
    }
}

impl<E: Endpoint + ?Sized> Connection<E> {
    fn over(endpoint: Box<E>) -> Self {
        Self {
            endpoint,
            last_heard: None,
            is_key_exhausted: false,
        }
    }

    /// Decrypts a datagram in place, and returns its payload if it holds a new one.
    pub fn handle_datagram<'a>(
        &mut self,
        now: Time,
        path: Path,
        ecn: Ecn,
        datagram: &'a mut [u8],
    ) -> Result<Option<&'a [u8]>, Rejected> {
        let payload = self.endpoint.handle_datagram(now, path, ecn, datagram)?;
        self.last_heard = Some(now);
        Ok(payload)
    }

    /// Queues a payload. One that is refused counts as lost: its sender retries as for any loss.
    pub fn send(&mut self, now: Time, payload: &[u8], delivery: Delivery) {
        if let Err(error) = self.endpoint.send(now, payload, delivery) {
            log::debug!("dropped a payload of {} bytes: {error}", payload.len());
            self.is_key_exhausted |= error == SendError::KeyExhausted;
        }
    }

    /// Runs the timers that are due, and writes the next datagram to send into `out`.
    pub fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        self.endpoint.poll_transmit(now, out)
    }

    /// When [`poll_transmit`](Self::poll_transmit) next has work to do without new input.
    pub fn next_deadline(&self) -> Option<Time> {
        self.endpoint.next_deadline()
    }

    /// The state of the path that data takes, or `None` while there is no such path.
    pub fn conditions(&self) -> Option<Conditions> {
        self.endpoint.conditions()
    }

    /// When the latest authentic datagram came.
    pub fn last_heard(&self) -> Option<Time> {
        self.last_heard
    }

    /// Whether the key has protected as much data as is safe and cannot be renewed, which ends the
    /// connection.
    pub fn is_key_exhausted(&self) -> bool {
        self.is_key_exhausted
    }

    /// The network layer, for its statistics.
    pub fn endpoint(&self) -> &E {
        &self.endpoint
    }

    /// The network layer, for its addresses, send errors and path events.
    pub fn endpoint_mut(&mut self) -> &mut E {
        &mut self.endpoint
    }
}

fn rekeying(wire: &Wire) -> Rekeying {
    match wire.has(Capability::Rekey) {
        true => Rekeying::Agreed,
        false => Rekeying::Never,
    }
}
