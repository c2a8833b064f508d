//! Finding and binding UDP ports.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::num::NonZeroU8;
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Result, anyhow, bail};
use log::warn;
use mpmosh_sys::{Family, dual_stack, udp};
use rustix::net::sockopt::set_socket_recv_buffer_size;

use crate::login::PortRange;

/// Room for a datagram from each of thousands of clients while a worker is not running.
const SHARED_RECEIVE_BYTES: usize = 4 << 20;

/// How long a daemon waits for its port. The last daemon may hold it for 20 s as it stops.
const PORT_TIMEOUT: Duration = Duration::from_secs(25);

/// How long it waits before it says so. A killed daemon's ring frees the port sooner than this.
const PORT_QUIET_WAIT: Duration = Duration::from_secs(1);

const PORT_RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// Where clients reach a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListenAddress {
    /// `None` is every address, and a wildcard is every address of its family.
    pub ip: Option<IpAddr>,
    pub port: u16,
}

impl ListenAddress {
    /// Whether this includes the local address `ip`.
    pub fn covers(self, ip: IpAddr) -> bool {
        self.ip
            .is_none_or(|own| own == ip || own == Family::of(ip).unspecified())
    }

    /// What to announce to a client, given all of the host's addresses.
    pub fn announced(self, host_ips: &[IpAddr]) -> Vec<SocketAddr> {
        let with_port = |ip| SocketAddr::new(ip, self.port);
        match self.ip {
            Some(ip) if !ip.is_unspecified() => vec![with_port(ip)],
            _ => host_ips
                .iter()
                .copied()
                .filter(|&ip| self.covers(ip))
                .map(with_port)
                .collect(),
        }
    }
}

/// Binds the first free port of `range`: on `ip`, or else on each family that this host has.
pub fn bind(ip: Option<IpAddr>, range: PortRange) -> Result<(ListenAddress, Vec<UdpSocket>)> {
    for port in range.first..=range.last {
        match bind_port(ListenAddress { ip, port }) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            outcome => return outcome.map_err(|error| explain(error, ListenAddress { ip, port })),
        }
    }
    match range.first == range.last {
        true => bail!("UDP port {range} is in use\nChoose another with -p."),
        false => bail!(
            "UDP ports {range} are all in use\n\
             Widen the range with -p, or end some sessions: `mpmosh-server list` shows yours."
        ),
    }
}

/// Binds `port` once for each worker. The system gives each the datagrams of its own sessions.
///
/// A port in use is waited for: the last daemon may still have it, or the system may have lent it
/// to another program as an ephemeral port.
pub fn bind_shared(
    ip: Option<IpAddr>,
    port: u16,
    workers: NonZeroU8,
) -> Result<(ListenAddress, Vec<Vec<UdpSocket>>)> {
    let (address, start) = (ListenAddress { ip, port }, Instant::now());
    let mut has_warned = false;
    loop {
        match bind_for_workers(address, workers) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            outcome => return outcome.map_err(|error| explain(error, address)),
        }
        if start.elapsed() >= PORT_TIMEOUT {
            bail!("UDP port {port} is in use\nChoose another with -p.");
        }
        if start.elapsed() >= PORT_QUIET_WAIT && !has_warned {
            warn!("UDP port {port} is in use; waiting up to {PORT_TIMEOUT:?} for it");
            has_warned = true;
        }
        thread::sleep(PORT_RETRY_INTERVAL);
    }
}

fn bind_for_workers(
    address: ListenAddress,
    workers: NonZeroU8,
) -> io::Result<(ListenAddress, Vec<Vec<UdpSocket>>)> {
    // Bound without `SO_REUSEPORT` at first, so that a port in use is an error.
    let (address, sockets) = bind_port(address)?;
    let mut sets: Vec<Vec<_>> = (0..workers.get()).map(|_| Vec::new()).collect();
    for socket in sockets {
        let group = if workers == NonZeroU8::MIN {
            vec![socket]
        } else {
            let local = socket.local_addr()?;
            drop(socket);
            udp::bind_reuseport_group(local, workers).map_err(|error| {
                let why = format!("cannot share it among workers ({error}); try --workers 1");
                io::Error::new(error.kind(), why)
            })?
        };
        for (set, socket) in sets.iter_mut().zip(group) {
            // Linux grants what it may; other systems refuse too much, and keep their default.
            let _ = set_socket_recv_buffer_size(&socket, SHARED_RECEIVE_BYTES);
            set.push(socket);
        }
    }
    Ok((address, sets))
}

fn bind_port(
    ListenAddress { ip, port }: ListenAddress,
) -> io::Result<(ListenAddress, Vec<UdpSocket>)> {
    let sockets = match ip {
        Some(ip) => vec![udp::bind(SocketAddr::new(ip, port))?],
        None => dual_stack::bind(port)?,
    };
    let bound = sockets[0].local_addr()?;
    let (ip, port) = ((sockets.len() == 1).then(|| bound.ip()), bound.port());
    Ok((ListenAddress { ip, port }, sockets))
}

fn explain(error: io::Error, ListenAddress { ip, port }: ListenAddress) -> anyhow::Error {
    match (error.kind(), ip) {
        (io::ErrorKind::AddrNotAvailable, Some(ip)) => {
            anyhow!("{ip} is not an address of this host\nName one that is, or none.")
        }
        (io::ErrorKind::PermissionDenied, _) => {
            anyhow!("UDP port {port} needs privileges\nChoose one above 1023 with -p.")
        }
        _ => anyhow!("cannot listen on UDP port {port}: {error}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_that_are_listened_on_are_announced() {
        let host = ["198.51.100.1", "2001:db8::1"].map(|ip| ip.parse().unwrap());
        let announced = |ip: &str| {
            let address = ListenAddress {
                ip: ip.parse().ok(),
                port: 9,
            };
            format!("{:?}", address.announced(&host))
        };
        assert_eq!(announced("all"), "[198.51.100.1:9, [2001:db8::1]:9]");
        assert_eq!(announced("::"), "[[2001:db8::1]:9]");
        assert_eq!(announced("127.0.0.2"), "[127.0.0.2:9]");
    }
}
