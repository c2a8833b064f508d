//! Settings for opening a socket.

use std::io;
use std::net::SocketAddr;

use super::connector::{self, UsageByInterface};
use super::{Invitation, Socket, listener};
use crate::backend::Choice;
use crate::multipath::Usage;

/// Opens a [`Socket`] with other settings than the default ones.
///
/// ```
/// # let (_server, invitation) = mpmosh::Socket::listen("127.0.0.1:0".parse()?)?;
/// let socket = mpmosh::SocketOptions::new()
///     .backup("wwan0")
///     .exclude("docker0")
///     .connect(invitation)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct SocketOptions {
    backend: Option<Choice>,
    rules: UsageByInterface,
}

impl SocketOptions {
    /// The defaults: the backend that `MPMOSH_BACKEND` names or else the best, and any interface.
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses this backend, whatever `MPMOSH_BACKEND` says.
    pub fn backend(&mut self, choice: Choice) -> &mut Self {
        self.backend = Some(choice);
        self
    }

    /// Marks an interface as metered: it is probed rarely, and carries data only while no other
    /// works.
    ///
    /// The interface need not exist yet. The end that connects chooses the paths, so this means
    /// nothing to [`listen`](Self::listen).
    pub fn backup(&mut self, interface: &str) -> &mut Self {
        self.rules.insert(interface.into(), Some(Usage::Backup));
        self
    }

    /// Sends nothing through an interface. Like [`backup`](Self::backup), it is only for
    /// connecting.
    pub fn exclude(&mut self, interface: &str) -> &mut Self {
        self.rules.insert(interface.into(), None);
        self
    }

    /// [`Socket::listen`], with these settings.
    pub fn listen(&self, address: SocketAddr) -> io::Result<(Socket, Invitation)> {
        let (driver, invitation) = listener::spawn(self.choice()?, address)?;
        Ok((Socket::new(driver), invitation))
    }

    /// [`Socket::connect`], with these settings.
    pub fn connect(&self, invitation: Invitation) -> io::Result<Socket> {
        let driver = connector::spawn(self.choice()?, invitation, self.rules.clone())?;
        Ok(Socket::new(driver))
    }

    fn choice(&self) -> io::Result<Choice> {
        self.backend.map_or_else(Choice::from_env, Ok)
    }
}
