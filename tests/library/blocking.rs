//! The blocking socket, on loopback.

use std::io::ErrorKind;
use std::net::UdpSocket;
use std::thread;
use std::time::Duration;

use mpmosh::Delivery::{Normal, Urgent};
use mpmosh::backend::Choice;
use mpmosh::multipath::{Change, Client, ClientConfig, Endpoint, Health, Key, MAX_DATAGRAM, Time};
use mpmosh::{Invitation, Socket, SocketOptions};
use mpmosh_testbed::{WAIT_TIMEOUT, wait_until};

use crate::{error_kind, pair};

const FALLBACK: Choice = match cfg!(target_os = "linux") {
    true => Choice::Epoll,
    false => Choice::Kqueue,
};

fn listen() -> (Socket, Invitation) {
    Socket::listen("127.0.0.1:0".parse().unwrap()).unwrap()
}

fn echoes_every_size(server: Choice, client: Choice) {
    for address in ["127.0.0.1:0", "[::1]:0"] {
        let address = address.parse().unwrap();
        let (server, invitation) = SocketOptions::new()
            .backend(server)
            .listen(address)
            .unwrap();
        let client = SocketOptions::new()
            .backend(client)
            .connect(invitation)
            .unwrap();
        for len in [0, 1, 464, 1196] {
            let payload = vec![len as u8; len];
            client.send(&payload, Urgent).unwrap();
            server
                .send(&server.recv_timeout(WAIT_TIMEOUT).unwrap(), Urgent)
                .unwrap();
            assert_eq!(client.recv_timeout(WAIT_TIMEOUT).unwrap(), payload);
        }
        assert_eq!(
            error_kind(client.send(&[0; 1197], Urgent)),
            ErrorKind::InvalidInput
        );
    }
}

#[test]
fn echoes_on_the_fallback() {
    echoes_every_size(FALLBACK, FALLBACK);
}

#[cfg(target_os = "linux")]
#[test]
#[ignore = "needs io_uring"]
fn echoes_on_io_uring_and_across_backends() {
    echoes_every_size(Choice::Uring, Choice::Uring);
    echoes_every_size(Choice::Uring, FALLBACK);
    echoes_every_size(FALLBACK, Choice::Uring);
}

#[test]
fn paths_are_probed_while_neither_program_is_in_a_call() {
    let (_server, client) = pair();
    let received = || {
        client
            .paths()
            .iter()
            .map(|path| path.bytes_received)
            .sum::<u64>()
    };
    for _ in 0..2 {
        let before = received();
        wait_until("an answer to a probe", || received() > before);
    }
}

#[test]
fn the_client_has_events_and_the_listener_says_that_it_has_none() {
    let (server, client) = pair();
    let next = || client.next_event(WAIT_TIMEOUT).unwrap().change;
    assert_eq!(next(), Change::Added);
    while next() != Change::Health(Health::Up) {}
    assert_eq!(
        error_kind(server.next_event(WAIT_TIMEOUT)),
        ErrorKind::Unsupported
    );
}

#[test]
fn a_listener_on_loopback_keeps_both_ends_there() {
    let (server, invitation) = listen();
    let [address] = invitation.addresses[..] else {
        panic!("{invitation:?}");
    };
    let client = Socket::connect(invitation).unwrap();
    client.wait_for_peer(WAIT_TIMEOUT).unwrap();
    assert!(
        client
            .paths()
            .iter()
            .all(|stats| stats.path.remote == address)
    );
    assert!(
        server
            .paths()
            .iter()
            .all(|stats| stats.path.remote.ip().is_loopback())
    );
}

#[test]
fn a_listener_can_send_first_once_it_has_heard_its_client() {
    let (server, invitation) = listen();
    assert_eq!(
        error_kind(server.send(b"early", Urgent)),
        ErrorKind::NotConnected
    );
    assert_eq!(
        error_kind(server.wait_for_peer(Duration::ZERO)),
        ErrorKind::TimedOut
    );

    let client = Socket::connect(invitation).unwrap();
    server.wait_for_peer(WAIT_TIMEOUT).unwrap();
    server.send(b"welcome", Urgent).unwrap();
    assert_eq!(client.recv_timeout(WAIT_TIMEOUT).unwrap(), b"welcome");
}

#[test]
fn junk_and_a_wrong_key_deliver_nothing() {
    let (server, invitation) = listen();
    let junk = UdpSocket::bind("127.0.0.1:0").unwrap();
    for len in [0, 30, 3000] {
        junk.send_to(&vec![0; len], invitation.addresses[0])
            .unwrap();
    }
    let wrong = Invitation::new(invitation.addresses.clone(), Key::generate());
    let wrong_key_client = Socket::connect(wrong).unwrap();
    wrong_key_client.send(b"wrong", Urgent).unwrap();
    let moment = Duration::from_millis(50);
    assert_eq!(
        error_kind(wrong_key_client.wait_for_peer(moment)),
        ErrorKind::TimedOut
    );

    let client = Socket::connect(invitation).unwrap();
    client.send(b"right", Urgent).unwrap();
    assert_eq!(server.recv_timeout(WAIT_TIMEOUT).unwrap(), b"right");
    assert_eq!(error_kind(server.recv_timeout(moment)), ErrorKind::TimedOut);
}

#[test]
fn a_slow_receiver_keeps_the_oldest_1024_payloads_and_counts_the_rest() {
    let (server, client) = pair();
    let mut numbers = 0_u32..200_000;
    while server.overflowed() == 0 {
        client
            .send(&numbers.next().unwrap().to_be_bytes(), Normal)
            .unwrap();
    }
    server.close();
    let kept: Vec<_> = std::iter::from_fn(|| server.recv().ok()).collect();
    assert_eq!(kept.len(), 1024);
    assert!(kept.contains(&vec![0; 4]));
}

#[test]
fn a_sender_is_not_stuck_behind_a_client_that_vanished_after_one_datagram() {
    let (server, Invitation { addresses, key, .. }) = listen();
    let mut client = Client::new(key, &addresses, ClientConfig::default());
    let mut buffer = [0; MAX_DATAGRAM];
    let len = client.poll_transmit(Time::ZERO, &mut buffer).unwrap().len;
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.send_to(&buffer[..len], addresses[0]).unwrap();
    server.wait_for_peer(WAIT_TIMEOUT).unwrap();

    // The address is not validated, so these fill the queue and can only go stale.
    for _ in 0..300 {
        server.send(&[0; 400], Normal).unwrap();
    }
    assert!(server.paths()[0].bytes_sent <= 3 * len as u64);
}

#[test]
fn closing_wakes_a_thread_that_receives() {
    let (_server, client) = pair();
    thread::scope(|scope| {
        let receiver = scope.spawn(|| client.recv());
        client.wait_for_peer(WAIT_TIMEOUT).unwrap();
        client.close();
        assert_eq!(
            error_kind(receiver.join().unwrap()),
            ErrorKind::ConnectionAborted
        );
    });
    assert_eq!(
        error_kind(client.send(b"late", Urgent)),
        ErrorKind::ConnectionAborted
    );
}

#[test]
fn dropping_sends_the_last_payload() {
    let (server, client) = pair();
    client.send(b"goodbye", Normal).unwrap();
    drop(client);
    assert_eq!(server.recv_timeout(WAIT_TIMEOUT).unwrap(), b"goodbye");
}

#[test]
fn a_bad_address_is_named_in_the_error() {
    let (_server, invitation) = listen();
    let taken = invitation.addresses[0];
    let error = Socket::listen(taken).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::AddrInUse);
    assert!(error.to_string().contains(&taken.to_string()));

    for addresses in [vec![], vec!["127.0.0.1:0".parse().unwrap()]] {
        let invitation = Invitation::new(addresses, Key::generate());
        assert_eq!(
            error_kind(Socket::connect(invitation)),
            ErrorKind::InvalidInput
        );
    }
}
