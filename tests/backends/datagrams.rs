//! Datagrams on IPv4 loopback.

use std::net::{Ipv4Addr, Ipv6Addr};

use mpmosh::backend::{MAX_DATAGRAM, Path, Token};
use mpmosh_sys::SendFailure;
use socket2::SockRef;

use crate::rig::{A, B, Rig, datagram, noise, peer, receive};

on_every_backend! {
    a_reply_takes_the_path_that_its_request_came_by,
    every_size_up_to_the_limit_arrives_and_larger_ones_do_not,
    bursts_of_mixed_sizes_keep_their_bounds_and_order,
    a_failure_goes_to_its_sender_and_spares_the_rest,
    each_datagram_of_a_failed_burst_is_reported,
    a_datagram_that_cannot_be_right_is_refused,
    a_closed_port_does_the_socket_no_harm,
    a_backlog_beyond_all_buffers_arrives_whole,
    reception_resumes_after_the_socket_overflows,
    a_flooded_socket_starves_no_other,
}

fn a_reply_takes_the_path_that_its_request_came_by(mut rig: Rig) {
    let (socket, address) = rig.socket(A);
    let (peer, to_peer) = peer();
    peer.send_to(b"ping", address).unwrap();
    let seen = rig.run_until(A, |seen| !seen.datagrams.is_empty());
    assert_eq!(seen.datagrams, [b"ping"]);
    let (path, _) = seen.arrivals[0];
    assert_eq!((path.local, path.remote), (address.ip(), to_peer.remote));
    assert!(path.interface.is_some());

    rig.send(socket, datagram(path, b"pong", A));
    rig.assert_sleeps();
    assert_eq!(receive(&peer), b"pong");
}

fn every_size_up_to_the_limit_arrives_and_larger_ones_do_not(mut rig: Rig) {
    let (_, address) = rig.socket(A);
    let (peer, _) = peer();
    for len in [0, 1, MAX_DATAGRAM + 1, MAX_DATAGRAM, 0, 5000, 2] {
        peer.send_to(&noise(len), address).unwrap();
    }
    let seen = rig.run_until(A, |seen| seen.datagrams.len() >= 5);
    assert_eq!(seen.datagrams, [0, 1, MAX_DATAGRAM, 0, 2].map(noise));
}

fn bursts_of_mixed_sizes_keep_their_bounds_and_order(mut rig: Rig) {
    let (socket, _) = rig.socket(A);
    let (peer, path) = peer();
    SockRef::from(&peer).set_recv_buffer_size(200_000).unwrap();
    let mixed = vec![1200, 1200, 1200, 70, 70, 1200, 0, 0, 9, 10, 10, 10, 1];
    // The long runs pass the kernel's limits on a burst's segments and on its bytes.
    for sizes in [mixed, vec![20; 150], vec![MAX_DATAGRAM; 35]] {
        let sent: Vec<_> = (0..)
            .zip(sizes)
            .map(|(mark, len)| vec![mark; len])
            .collect();
        for payload in &sent {
            rig.send(socket, datagram(path, payload, A));
        }
        rig.poll();
        for payload in &sent {
            assert_eq!(&receive(&peer), payload);
        }
    }
}

/// No system sends to port 0.
fn nowhere() -> Path {
    Path::to((Ipv4Addr::LOCALHOST, 0).into())
}

fn a_failure_goes_to_its_sender_and_spares_the_rest(mut rig: Rig) {
    let (socket, _) = rig.socket(A);
    let (peer, path) = peer();
    // Several times what the outbox holds.
    let senders = (10..700).map(Token);
    for token in senders.clone() {
        let path = if token.0 % 10 == 0 { path } else { nowhere() };
        rig.send(socket, datagram(path, &token.0.to_be_bytes(), token));
    }
    rig.run_until(Token(699), |seen| !seen.failures.is_empty());
    for token in senders {
        let failed: Vec<_> = rig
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
            assert_eq!(failed, [nowhere()]);
        }
    }
}

fn each_datagram_of_a_failed_burst_is_reported(mut rig: Rig) {
    let (socket, _) = rig.socket(A);
    for _ in 0..5 {
        rig.send(socket, datagram(nowhere(), b"lost", B));
    }
    assert_eq!(
        rig.run_until(B, |seen| !seen.failures.is_empty())
            .failures
            .len(),
        5
    );
}

fn a_datagram_that_cannot_be_right_is_refused(mut rig: Rig) {
    let (socket, _) = rig.socket(A);
    let (_peer, path) = peer();
    let mixed = Path {
        local: Ipv6Addr::LOCALHOST.into(),
        ..path
    };
    rig.send(socket, datagram(path, &noise(MAX_DATAGRAM + 1), B));
    rig.send(socket, datagram(mixed, b"x", B));
    let failures = &rig.run_until(B, |seen| seen.failures.len() == 2).failures;
    let kinds: Vec<_> = failures
        .iter()
        .map(|(_, error)| SendFailure::from(error))
        .collect();
    assert_eq!(kinds, [SendFailure::TooBig, SendFailure::Unusable]);
}

fn a_closed_port_does_the_socket_no_harm(mut rig: Rig) {
    let (socket, address) = rig.socket(A);
    // Being connected elsewhere, this refuses our datagrams, yet keeps the port from other tests.
    let (refuser, path) = peer();
    refuser.connect(path.remote).unwrap();
    rig.send(socket, datagram(path, b"anyone?", A));
    rig.assert_sleeps();
    rig.send(socket, datagram(Path::to(address), b"me", A));
    assert_eq!(
        rig.run_until(A, |seen| !seen.datagrams.is_empty())
            .datagrams,
        [b"me"]
    );
}

fn a_backlog_beyond_all_buffers_arrives_whole(mut rig: Rig) {
    let (peer, _) = peer();
    let sockets: Vec<_> = (0..12)
        .map(|n| (Token(n), rig.socket(Token(n)).1))
        .collect();
    let sent: Vec<_> = (0..100).map(|n| vec![n]).collect();
    rig.poll();
    for (payload, (_, address)) in sent
        .iter()
        .flat_map(|p| sockets.iter().map(move |s| (p, s)))
    {
        peer.send_to(payload, address).unwrap();
    }
    for (token, _) in sockets {
        assert_eq!(
            rig.run_until(token, |seen| seen.datagrams.len() >= 100)
                .datagrams,
            sent
        );
    }
    rig.assert_settles();
}

fn reception_resumes_after_the_socket_overflows(mut rig: Rig) {
    let (socket, _) = peer();
    SockRef::from(&socket).set_recv_buffer_size(16_000).unwrap();
    let (_, address) = rig.adopt(socket, A);
    let (peer, _) = peer();
    rig.poll();
    for _ in 0..1000 {
        peer.send_to(&[0; 1000], address).unwrap();
    }
    rig.assert_settles();
    assert!((1..1000).contains(&rig.seen(A).datagrams.len()));
    peer.send_to(b"after", address).unwrap();
    rig.run_until(A, |seen| seen.datagrams.last().unwrap() == b"after");
}

fn a_flooded_socket_starves_no_other(mut rig: Rig) {
    let (peer, _) = peer();
    let flooded: Vec<_> = (0..8).map(|_| rig.socket(A).1).collect();
    let (_, quiet) = rig.socket(B);
    for turn in 0..40 {
        for address in flooded.iter().cycle().take(8 * 150) {
            peer.send_to(b"junk", address).unwrap();
        }
        if turn == 20 {
            peer.send_to(b"hello", quiet).unwrap();
        }
        rig.wait(None).unwrap();
        assert!(rig.record() <= 512, "a turn must be bounded");
    }
    assert_eq!(rig.seen(B).datagrams, [b"hello"]);
}
