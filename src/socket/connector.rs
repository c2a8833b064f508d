//! The end that connects: a multipath client on real sockets.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;

use mpmosh_sys::{Backend, now};

use super::Invitation;
use super::client_network::{ClientNetwork, NetworkClient};
use super::driver::{self, DriverHandle};
use super::end::{ADDRESS_CHANGES, DATAGRAMS, SocketEnd};
use crate::backend::Choice;
use crate::datagram::addresses::is_eligible;
use crate::datagram::events::PathEventQueue;
use crate::multipath::{Change, Client, ClientConfig, ClientEndpoint, Endpoint};
use crate::multipath::{MAX_DATAGRAM, Path, Time, Transmit, Usage};

/// The usage of each interface that the user named. `None` excludes the interface.
pub(super) type UsageByInterface = HashMap<String, Option<Usage>>;

/// Starts a driver thread that connects to the listener of `invitation`.
pub(super) fn spawn(
    choice: Choice,
    Invitation { addresses, key }: Invitation,
    rules: UsageByInterface,
) -> io::Result<DriverHandle> {
    check_first_address(&addresses)?;
    let config = ClientConfig {
        // The system might route through an interface that a rule restricts.
        system_route: rules.is_empty(),
        ..ClientConfig::default()
    };
    let client = Client::new(key, &addresses, config);
    let policy = move |name: &str| *rules.get(name).unwrap_or(&Some(Usage::Preferred));
    let (driver, ()) = driver::spawn(choice, |backend| {
        let mut connector = Connector {
            client,
            network: ClientNetwork::open(backend, DATAGRAMS, ADDRESS_CHANGES, policy)?,
            events: PathEventQueue::default(),
        };
        connector.refresh_addresses(now(), backend)?;
        Ok((connector, ()))
    })?;
    Ok(driver)
}

fn check_first_address(addresses: &[SocketAddr]) -> io::Result<()> {
    let message = match addresses.first() {
        Some(&first) if is_eligible(first, first.ip()) => return Ok(()),
        Some(first) => format!(
            "cannot connect to {first}; give one of the listener's own addresses, and its port"
        ),
        None => "the invitation has no address; add one of the listener's".into(),
    };
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}

struct Connector {
    client: Client,
    network: ClientNetwork,
    /// The client's events, without the measurements.
    events: PathEventQueue,
}

impl SocketEnd for Connector {
    fn endpoint(&mut self) -> &mut dyn Endpoint {
        &mut self.client
    }

    fn refresh_addresses(&mut self, now: Time, backend: &mut dyn Backend) -> io::Result<()> {
        self.network
            .refresh_addresses(now, backend, &mut self.client)
    }

    fn handle_send_error(&mut self, now: Time, path: Path, error: io::Error) {
        self.network
            .handle_send_error(now, &mut self.client, path, error);
    }

    fn transmit(&mut self, now: Time, backend: &mut dyn Backend) {
        self.network.transmit(now, backend, &mut self.client);
        while let Some(event) = self.client.poll_event() {
            // Every answer gives a measurement, which would push the rare events out of the queue.
            if !matches!(event.change, Change::Measured { .. }) {
                self.events
                    .push(event.time, event.flow, event.path, event.change);
            }
        }
    }

    fn events(&mut self) -> Option<&mut PathEventQueue> {
        Some(&mut self.events)
    }
}

impl NetworkClient for Client {
    fn endpoint(&mut self) -> &mut dyn ClientEndpoint {
        self
    }

    fn poll_transmit(&mut self, now: Time, out: &mut [u8; MAX_DATAGRAM]) -> Option<Transmit> {
        Endpoint::poll_transmit(self, now, out)
    }
}
