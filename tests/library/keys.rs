//! A user cannot make a nonce repeat.

use std::collections::HashSet;

use mpmosh::multipath::{Client, ClientConfig, Delivery, Ecn, Endpoint, Key, MAX_DATAGRAM};
use mpmosh::multipath::{Path, Rejected, Server, Time};

const PAYLOADS: usize = 50;

/// The first datagrams of a new client with `key`. Every such client is given the same input.
fn first_datagrams(key: &Key) -> Vec<Vec<u8>> {
    let key = key.reveal().parse().unwrap();
    let mut client = Client::new(
        key,
        &["127.0.0.1:9".parse().unwrap()],
        ClientConfig::default(),
    );
    for _ in 0..PAYLOADS {
        client.send(Time::ZERO, b"same", Delivery::Normal).unwrap();
    }
    let mut buffer = [0; MAX_DATAGRAM];
    let next = || {
        let len = client.poll_transmit(Time::ZERO, &mut buffer)?.len;
        Some(buffer[..len].to_vec())
    };
    std::iter::from_fn(next).collect()
}

#[test]
fn clients_that_share_a_key_share_no_nonce() {
    let (_, key) = Server::new(None);
    let datagrams: Vec<_> = (0..20).flat_map(|_| first_datagrams(&key)).collect();
    let nonces: HashSet<_> = datagrams.iter().map(|datagram| &datagram[..8]).collect();
    assert!(datagrams.len() >= 20 * PAYLOADS);
    assert_eq!(nonces.len(), datagrams.len());
}

#[test]
fn a_new_server_has_a_new_key_and_rejects_a_replay_of_an_old_ones_traffic() {
    let ((mut old, key), (mut new, _)) = (Server::new(None), Server::new(None));
    let path = Path::to("127.0.0.1:9".parse().unwrap());
    let offer = |server: &mut Server, mut datagram: Vec<u8>| {
        let result = server.handle_datagram(Time::ZERO, path, Ecn::Unaware, &mut datagram);
        result.err()
    };
    let datagram = first_datagrams(&key).remove(0);
    assert_eq!(offer(&mut old, datagram.clone()), None);
    assert_eq!(offer(&mut new, datagram), Some(Rejected::Forged));
}
