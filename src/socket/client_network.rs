//! Connects a sans-IO client to the real network, for both the library and the remote shell.

use std::io;

use log::debug;
use mpmosh_sys::{Backend, Token};

use super::address_watcher::AddressWatcher;
use super::pool::SocketPool;
use crate::datagram::{ClientEndpoint, MAX_DATAGRAM, Path, Time, Transmit};
use crate::datagram::{Source, Usage};

/// A sans-IO client: a bare endpoint, or a session with one inside.
pub(crate) trait NetworkClient {
    fn endpoint(&mut self) -> &mut dyn ClientEndpoint;

    /// Runs the timers of every layer, and writes the next datagram to send into `out`.
    fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit>;
}

/// How the interface with a given name may be used. `None` excludes it.
type InterfacePolicy = Box<dyn Fn(&str) -> Option<Usage> + Send>;

/// A client's UDP sockets and local addresses.
pub(crate) struct ClientNetwork {
    sockets: SocketPool,
    addresses: AddressWatcher,
    policy: InterfacePolicy,
    last_send_error: Option<io::Error>,
}

impl ClientNetwork {
    /// The backend will report datagrams and send errors with the token `datagrams`, and changes
    /// of address with `address_changes`. Call [`refresh_addresses`](Self::refresh_addresses) next.
    pub(crate) fn open(
        backend: &mut dyn Backend,
        datagrams: Token,
        address_changes: Token,
        policy: impl Fn(&str) -> Option<Usage> + Send + 'static,
    ) -> io::Result<Self> {
        Ok(Self {
            sockets: SocketPool::new(datagrams),
            addresses: AddressWatcher::open(backend, address_changes)?,
            policy: Box::new(policy),
            last_send_error: None,
        })
    }

    /// Reads the local addresses, and gives `client` those that the policy allows.
    ///
    /// # Errors
    /// The addresses cannot be read. `client` has then been given the previous ones.
    pub(crate) fn refresh_addresses(
        &mut self,
        now: Time,
        backend: &mut dyn Backend,
        client: &mut impl NetworkClient,
    ) -> io::Result<()> {
        let refreshed = self.addresses.refresh();
        let addresses = self.addresses.current();
        let sources = addresses.iter().filter_map(|address| {
            let usage = (self.policy)(&address.interface_name)?;
            Some(Source::new(address.clone(), usage))
        });
        client.endpoint().set_sources(now, sources.collect());
        self.sockets.close_lost_interfaces(backend, addresses);
        refreshed
    }

    /// Queues on the backend all that `client` has to send.
    pub(crate) fn transmit(
        &mut self,
        now: Time,
        backend: &mut dyn Backend,
        client: &mut impl NetworkClient,
    ) {
        let mut buffer = [0; MAX_DATAGRAM];
        while let Some(transmit) = client.poll_transmit(now, &mut buffer) {
            if let Err(error) = self.sockets.send(backend, &transmit, &buffer) {
                self.handle_send_error(now, client, transmit.path, error);
            }
        }
        self.sockets
            .close_ports_before(backend, client.endpoint().oldest_port());
    }

    /// Tells `client` that the system refused to send on `path`.
    pub(crate) fn handle_send_error(
        &mut self,
        now: Time,
        client: &mut impl NetworkClient,
        path: Path,
        error: io::Error,
    ) {
        let Path { local, remote, .. } = path;
        debug!("cannot send from {local} to {remote}: {error}");
        client.endpoint().handle_send_error(now, path, &error);
        self.last_send_error = Some(error);
    }

    /// All local addresses, including those that the policy excludes.
    #[cfg(feature = "programs")]
    pub(crate) fn local_addresses(&self) -> &[mpmosh_sys::LocalAddress] {
        self.addresses.current()
    }

    /// The latest reason that the system gave for not sending.
    #[cfg(feature = "programs")]
    pub(crate) fn last_error(&self) -> Option<&io::Error> {
        self.last_send_error.as_ref()
    }
}
