//! The end that connects: the engine's client, and its sockets.

use std::collections::HashMap;
use std::io;

use mpmosh_sys::Backend;

use super::Invitation;
use super::host::HostAddresses;
use super::pool::Pool;
use super::side::{DATAGRAMS, Side};
use crate::datagram::addresses::is_worth_trying;
use crate::datagram::events::Events;
use crate::multipath::{Change, Client, ClientConfig, ClientEndpoint, Endpoint};
use crate::multipath::{MAX_DATAGRAM, Time, Usage};

pub(super) struct Caller {
    client: Client,
    pool: Pool,
    rules: HashMap<String, Option<Usage>>,
    events: Events,
}

impl Caller {
    pub(super) fn new(
        Invitation { addresses, key }: Invitation,
        rules: HashMap<String, Option<Usage>>,
    ) -> io::Result<Self> {
        let invalid = |message: &str| Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        let Some(&first) = addresses.first() else {
            return invalid("the invitation has no address; add one of the listener's");
        };
        if !is_worth_trying(first, first.ip()) {
            return invalid(&format!(
                "cannot connect to {first}; give one of the listener's own addresses, and its port"
            ));
        }
        let config = ClientConfig {
            // The system's choice might be an interface that a rule is about.
            system_route: rules.is_empty(),
            ..ClientConfig::default()
        };
        Ok(Self {
            client: Client::new(key, &addresses, config),
            pool: Pool::new(DATAGRAMS),
            rules,
            events: Events::default(),
        })
    }
}

impl Side for Caller {
    fn endpoint(&mut self) -> &mut dyn Endpoint {
        &mut self.client
    }

    fn set_host(&mut self, now: Time, backend: &mut dyn Backend, host: &HostAddresses) {
        let usage = |name: &str| *self.rules.get(name).unwrap_or(&Some(Usage::Preferred));
        self.client.set_sources(now, host.sources(usage));
        self.pool.close_orphans(backend, host.all());
    }

    fn transmit(&mut self, now: Time, backend: &mut dyn Backend) {
        let mut buffer = [0; MAX_DATAGRAM];
        while let Some(transmit) = self.client.poll_transmit(now, &mut buffer) {
            if let Err(error) = self.pool.send(backend, &transmit, &buffer) {
                self.client.handle_send_error(now, transmit.path, &error);
            }
        }
        self.pool
            .close_ports_before(backend, self.client.oldest_port());

        while let Some(event) = self.client.poll_event() {
            // One comes with every answer, and they would push the rare events out of the queue.
            if !matches!(event.change, Change::Measured { .. }) {
                self.events
                    .push(event.time, event.flow, event.path, event.change);
            }
        }
    }

    fn events(&mut self) -> Option<&mut Events> {
        Some(&mut self.events)
    }
}
