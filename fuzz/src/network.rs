//! Addresses and datagram delivery, for the targets that need a connection.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use mpmosh::multipath::*;

pub const CLIENT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(10, 0, 1, 2)), 50000);
pub const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1)), 60001);

/// An endpoint that sends this many datagrams at once is taken to be in an endless loop.
const MAX_BURST: usize = 10_000;

/// A datagram, with its path as the receiver sees it.
pub type Datagram = (Path, Vec<u8>);

pub fn clone_key(key: &Key) -> Key {
    key.reveal().parse().unwrap()
}

pub fn key_bytes(key: &Key) -> [u8; 16] {
    let bytes = STANDARD_NO_PAD.decode(key.reveal()).unwrap();
    bytes.try_into().unwrap()
}

/// The first `count` of a client's three addresses.
pub fn sources(count: usize) -> Vec<Source> {
    let addresses = [
        (CLIENT.ip(), Usage::Preferred),
        ("2001:db8:2::2".parse().unwrap(), Usage::Preferred),
        ("10.0.3.2".parse().unwrap(), Usage::Backup),
    ];
    let source = |(index, (ip, usage)): (u32, _)| {
        let interface = InterfaceId(index.try_into().unwrap());
        let mut address = LocalAddress::new(ip, 24, interface, format!("link{index}"));
        address.default_route = Some(index);
        Source::new(address, usage)
    };
    (1..).zip(addresses).take(count).map(source).collect()
}

/// Calls `poll` until it has no more to send. The datagrams appear to come from `port`.
pub fn drain(
    port: u16,
    mut poll: impl FnMut(&mut [u8; MAX_DATAGRAM]) -> Option<Transmit>,
) -> Vec<Datagram> {
    let (mut datagrams, mut buffer) = (Vec::new(), [0; MAX_DATAGRAM]);
    while let Some(Transmit { path, len, .. }) = poll(&mut buffer) {
        let chosen = Some(path.local).filter(|ip| !ip.is_unspecified());
        let path = Path {
            local: path.remote.ip(),
            interface: None,
            remote: SocketAddr::new(chosen.unwrap_or(CLIENT.ip()), port),
        };
        datagrams.push((path, buffer[..len].to_vec()));
        assert!(
            datagrams.len() < MAX_BURST,
            "the endpoint never stops sending"
        );
    }
    datagrams
}
