//! Datagrams on IPv4 loopback.

use std::net::{Ipv4Addr, Ipv6Addr};

use mpmosh::backend::{MAX_DATAGRAM, Path, Token};
use mpmosh_sys::SendFailure;
use socket2::SockRef;

use crate::harness::{A, B, Harness, datagram, peer, random_bytes, receive};

on_every_backend! {
    a_reply_can_use_the_path_of_its_request,
    every_size_up_to_the_limit_arrives_and_larger_ones_do_not,
    bursts_of_mixed_sizes_keep_datagram_boundaries_and_order,
    a_send_failure_is_reported_to_its_token_only,
    each_datagram_of_a_failed_burst_is_reported,
    an_oversized_or_wrong_family_datagram_is_rejected,
    the_socket_still_works_after_port_unreachable,
    a_pending_socket_error_hides_no_datagram,
    more_datagrams_than_receive_buffers_all_arrive,
    reception_resumes_after_the_socket_overflows,
    a_flooded_socket_starves_no_other,
}

fn a_reply_can_use_the_path_of_its_request(mut harness: Harness) {
    let (socket, address) = harness.add_loopback_socket(A);
    let (peer, to_peer) = peer();
    peer.send_to(b"ping", address).unwrap();
    let seen = harness.run_until(A, |seen| !seen.datagrams.is_empty());
    assert_eq!(seen.datagrams, [b"ping"]);
    let (path, _) = seen.arrivals[0];
    assert_eq!((path.local, path.remote), (address.ip(), to_peer.remote));
    assert!(path.interface.is_some());

    harness.send(socket, datagram(path, b"pong", A));
    harness.assert_sleeps();
    assert_eq!(receive(&peer), b"pong");
}

fn every_size_up_to_the_limit_arrives_and_larger_ones_do_not(mut harness: Harness) {
    let (_, address) = harness.add_loopback_socket(A);
    let (peer, _) = peer();
    for len in [0, 1, MAX_DATAGRAM + 1, MAX_DATAGRAM, 0, 5000, 2] {
        peer.send_to(&random_bytes(len), address).unwrap();
    }
    let seen = harness.run_until(A, |seen| seen.datagrams.len() >= 5);
    assert_eq!(seen.datagrams, [0, 1, MAX_DATAGRAM, 0, 2].map(random_bytes));
}

fn bursts_of_mixed_sizes_keep_datagram_boundaries_and_order(mut harness: Harness) {
    let (socket, _) = harness.add_loopback_socket(A);
    let (peer, path) = peer();
    SockRef::from(&peer).set_recv_buffer_size(200_000).unwrap();
    let mixed = vec![1200, 1200, 1200, 70, 70, 1200, 0, 0, 9, 10, 10, 10, 1];
    // The long runs exceed the kernel's limits on a burst's segments and on its bytes.
    for sizes in [mixed, vec![20; 150], vec![MAX_DATAGRAM; 35]] {
        let sent: Vec<_> = (0..)
            .zip(sizes)
            .map(|(mark, len)| vec![mark; len])
            .collect();
        for payload in &sent {
            harness.send(socket, datagram(path, payload, A));
        }
        harness.poll();
        for payload in &sent {
            assert_eq!(&receive(&peer), payload);
        }
    }
}

/// A path on which every send fails, since no system sends to port 0.
fn unsendable_path() -> Path {
    Path::to((Ipv4Addr::LOCALHOST, 0).into())
}

fn a_send_failure_is_reported_to_its_token_only(mut harness: Harness) {
    let (socket, _) = harness.add_loopback_socket(A);
    let (peer, path) = peer();
    // Several times what the send queue holds.
    let senders = (10..700).map(Token);
    for token in senders.clone() {
        let path = if token.0 % 10 == 0 {
            path
        } else {
            unsendable_path()
        };
        harness.send(socket, datagram(path, &token.0.to_be_bytes(), token));
    }
    harness.run_until(Token(699), |seen| !seen.failures.is_empty());
    for token in senders {
        let failed: Vec<_> = harness
            .seen(token)
            .failures
            .iter()
            .map(|(path, _)| *path)
            .collect();
        if token.0 % 10 == 0 {
            assert_eq!(
                (failed, receive(&peer)),
                (vec![], token.0.to_be_bytes().to_vec())
            );
        } else {
            assert_eq!(failed, [unsendable_path()]);
        }
    }
}

fn each_datagram_of_a_failed_burst_is_reported(mut harness: Harness) {
    let (socket, _) = harness.add_loopback_socket(A);
    for _ in 0..5 {
        harness.send(socket, datagram(unsendable_path(), b"lost", B));
    }
    assert_eq!(
        harness
            .run_until(B, |seen| !seen.failures.is_empty())
            .failures
            .len(),
        5
    );
}

fn an_oversized_or_wrong_family_datagram_is_rejected(mut harness: Harness) {
    let (socket, _) = harness.add_loopback_socket(A);
    let (_peer, path) = peer();
    let mixed = Path {
        local: Ipv6Addr::LOCALHOST.into(),
        ..path
    };
    harness.send(socket, datagram(path, &random_bytes(MAX_DATAGRAM + 1), B));
    harness.send(socket, datagram(mixed, b"x", B));
    let failures = &harness
        .run_until(B, |seen| seen.failures.len() == 2)
        .failures;
    let kinds: Vec<_> = failures
        .iter()
        .map(|(_, error)| SendFailure::from(error))
        .collect();
    assert_eq!(kinds, [SendFailure::TooBig, SendFailure::Unusable]);
}

fn the_socket_still_works_after_port_unreachable(mut harness: Harness) {
    let (socket, address) = harness.add_loopback_socket(A);
    // A socket that is connected elsewhere refuses our datagrams, yet keeps other tests off its
    // port.
    let (closed_port, path) = peer();
    closed_port.connect(path.remote).unwrap();
    harness.send(socket, datagram(path, b"anyone?", A));
    harness.assert_sleeps();
    harness.send(socket, datagram(Path::to(address), b"me", A));
    assert_eq!(
        harness
            .run_until(A, |seen| !seen.datagrams.is_empty())
            .datagrams,
        [b"me"]
    );
}

/// The first receive returns the error, and nothing new arrives to wake the backend for a second.
fn a_pending_socket_error_hides_no_datagram(mut harness: Harness) {
    let ((socket, to_socket), (peer, to_peer)) = (peer(), peer());
    socket.connect(to_peer.remote).unwrap();
    peer.send_to(b"queued", to_socket.remote).unwrap();
    // Once connected to itself, the peer answers others with "port unreachable".
    peer.connect(to_peer.remote).unwrap();
    socket.send(b"refused").unwrap();
    harness.add_bound_socket(socket, A);
    harness.run_until(A, |seen| seen.datagrams == [b"queued"]);
    harness.assert_goes_idle();
}

fn more_datagrams_than_receive_buffers_all_arrive(mut harness: Harness) {
    let (peer, _) = peer();
    let sockets: Vec<_> = (0..12)
        .map(|n| (Token(n), harness.add_loopback_socket(Token(n)).1))
        .collect();
    let sent: Vec<_> = (0..100).map(|n| vec![n]).collect();
    harness.poll();
    for (payload, (_, address)) in sent
        .iter()
        .flat_map(|p| sockets.iter().map(move |s| (p, s)))
    {
        peer.send_to(payload, address).unwrap();
    }
    for (token, _) in sockets {
        assert_eq!(
            harness
                .run_until(token, |seen| seen.datagrams.len() >= 100)
                .datagrams,
            sent
        );
    }
    harness.assert_goes_idle();
}

fn reception_resumes_after_the_socket_overflows(mut harness: Harness) {
    let (socket, _) = peer();
    SockRef::from(&socket).set_recv_buffer_size(16_000).unwrap();
    let (_, address) = harness.add_bound_socket(socket, A);
    let (peer, _) = peer();
    harness.poll();
    for _ in 0..1000 {
        peer.send_to(&[0; 1000], address).unwrap();
    }
    harness.assert_goes_idle();
    assert!((1..1000).contains(&harness.seen(A).datagrams.len()));
    peer.send_to(b"after", address).unwrap();
    harness.run_until(A, |seen| seen.datagrams.last().unwrap() == b"after");
}

fn a_flooded_socket_starves_no_other(mut harness: Harness) {
    let (peer, _) = peer();
    let flooded: Vec<_> = (0..8).map(|_| harness.add_loopback_socket(A).1).collect();
    let (_, quiet) = harness.add_loopback_socket(B);
    for turn in 0..40 {
        for address in flooded.iter().cycle().take(8 * 150) {
            peer.send_to(b"junk", address).unwrap();
        }
        if turn == 20 {
            peer.send_to(b"hello", quiet).unwrap();
        }
        harness.wait(None).unwrap();
        assert!(harness.record() <= 512, "a turn must be bounded");
    }
    assert_eq!(harness.seen(B).datagrams, [b"hello"]);
}
