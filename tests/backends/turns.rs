//! What one turn (an iteration of the event loop) guarantees: deadlines, watches, signals, removal
//! and dropping.

use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;
use std::{env, process, thread};

use mpmosh::backend::{Path, Time, Token, now};
use mpmosh_sys::udp;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::harness::{A, B, Harness, datagram, peer, random_bytes, receive};

on_every_backend! {
    past_near_far_and_absent_deadlines_all_work,
    a_watch_fires_once_a_turn_until_it_is_read,
    events_that_were_not_taken_wait_for_the_next_turn,
    removal_in_mid_turn_drops_only_that_descriptors_events,
    a_removed_handle_does_nothing_though_its_slot_is_reused,
    removal_sends_what_was_queued_and_closes,
    drop_sends_what_was_queued_and_closes_with_io_in_flight,
    sigstop_and_sigcont_are_harmless,
    more_ready_descriptors_than_a_queue_holds_are_all_served,
    a_removed_socket_frees_its_port_at_once,
}

/// For tests that affect, or are affected by, the whole process. Runs the calling test in a child
/// process and returns true. In that child, returns false, so that the test's body runs.
fn rerun_in_own_process() -> bool {
    const IS_CHILD: &str = "MPMOSH_TEST_CHILD";
    if env::var_os(IS_CHILD).is_some() {
        return false;
    }
    let mut test = Command::new(env::current_exe().unwrap());
    test.args([
        "--include-ignored",
        "--exact",
        thread::current().name().unwrap(),
    ]);
    let report = String::from_utf8(test.env(IS_CHILD, "").output().unwrap().stdout).unwrap();
    assert!(report.contains(" 1 passed;"), "{report}");
    true
}

fn past_near_far_and_absent_deadlines_all_work(mut harness: Harness) {
    harness.wait(Some(Time::ZERO)).unwrap();
    harness.assert_sleeps();
    let (_, mut far) = harness.add_unix_stream(A);
    for deadline in [Some(now() + Duration::MAX), None] {
        far.write_all(b"x").unwrap();
        harness.wait(deadline).unwrap();
        assert_eq!(harness.record(), 1);
    }
}

fn a_watch_fires_once_a_turn_until_it_is_read(mut harness: Harness) {
    let (mut near, mut far) = UnixStream::pair().unwrap();
    let watch = harness
        .add_watch(near.try_clone().unwrap().into(), A)
        .unwrap();
    harness.assert_sleeps();
    far.write_all(b"x").unwrap();
    for turn in 1..=3 {
        harness.wait(None).unwrap();
        harness.record();
        assert_eq!(harness.seen(A).readable, turn);
    }
    near.read_exact(&mut [0]).unwrap();
    harness.assert_sleeps();

    harness.remove(watch);
    far.write_all(b"x").unwrap();
    harness.assert_goes_idle();
    assert_eq!(harness.seen(A).readable, 3);
}

fn events_that_were_not_taken_wait_for_the_next_turn(mut harness: Harness) {
    let (_, address) = harness.add_loopback_socket(A);
    let (near, mut far) = UnixStream::pair().unwrap();
    harness.add_watch(near.into(), B).unwrap();
    peer().0.send_to(b"kept", address).unwrap();
    far.write_all(b"x").unwrap();
    for _ in 0..3 {
        harness.wait(None).unwrap();
    }
    harness.record();
    assert_eq!(harness.seen(B).readable, 1);
    harness.run_until(A, |seen| seen.datagrams == [b"kept"]);
}

fn removal_in_mid_turn_drops_only_that_descriptors_events(mut harness: Harness) {
    let (peer, _) = peer();
    let (kept, kept_address) = harness.add_loopback_socket(A);
    // Enough rounds to use up every buffer, if those of a removed descriptor were leaked.
    for round in 1..=150 {
        let (socket, address) = harness.add_loopback_socket(B);
        let (stream, mut far) = harness.add_unix_stream(B);
        far.write_all(b"bytes").unwrap();
        for address in [address, address, kept_address] {
            peer.send_to(b"datagram", address).unwrap();
        }
        harness.send(
            socket,
            datagram(Path::to((address.ip(), 0).into()), b"fails", B),
        );
        harness.wait(None).unwrap();
        if round % 2 == 0 {
            harness.send(kept, datagram(Path::to(address), b"late", A));
        }
        harness.remove(socket);
        harness.remove(stream);
        harness.run_until(A, |seen| seen.datagrams.len() == round);
    }
    let seen = harness.seen(B);
    assert!(seen.datagrams.is_empty() && seen.failures.is_empty() && seen.bytes.is_empty());
    let (_, mut far) = harness.add_unix_stream(A);
    far.write_all(b"bytes").unwrap();
    harness.run_until(A, |seen| seen.bytes == b"bytes");
}

fn a_removed_handle_does_nothing_though_its_slot_is_reused(mut harness: Harness) {
    let (old, _far) = harness.add_unix_stream(A);
    harness.remove(old);
    let (new, mut far) = harness.add_unix_stream(B);
    assert_ne!(old, new);
    harness.write(old, b"stale");
    harness.send(old, datagram(peer().1, b"stale", A));
    harness.set_reading(old, false);
    harness.remove(old);
    assert_eq!((harness.unwritten(old), harness.unwritten(new)), (0, 0));
    far.write_all(b"alive").unwrap();
    harness.run_until(B, |seen| seen.bytes == b"alive");
}

fn removal_sends_what_was_queued_and_closes(mut harness: Harness) {
    let (socket, _) = harness.add_loopback_socket(A);
    let (stream, mut far) = harness.add_unix_stream(B);
    let (peer, path) = peer();
    harness.poll();
    harness.send(socket, datagram(path, b"last datagram", A));
    harness.write(stream, b"goodbye");
    harness.remove(socket);
    harness.remove(stream);
    assert_eq!(receive(&peer), b"last datagram");
    assert_eq!(io::read_to_string(&mut far).unwrap(), "goodbye");
}

fn drop_sends_what_was_queued_and_closes_with_io_in_flight(mut harness: Harness) {
    let (socket, address) = harness.add_loopback_socket(A);
    let (blocked, mut far) = harness.add_unix_stream(B);
    let (_, _idle) = harness.add_pty(B);
    let (peer, path) = peer();
    let sent = random_bytes(1 << 20);
    harness.write(blocked, &sent);
    harness.assert_goes_idle();
    peer.send_to(b"unread", address).unwrap();
    harness.wait(None).unwrap();
    harness.send(socket, datagram(path, b"last datagram", A));
    drop(harness);

    assert_eq!(receive(&peer), b"last datagram");
    let mut taken = Vec::new();
    far.read_to_end(&mut taken).unwrap();
    assert!(!taken.is_empty() && sent.starts_with(&taken));
}

fn sigstop_and_sigcont_are_harmless(mut harness: Harness) {
    if rerun_in_own_process() {
        return;
    }
    let (_, far) = harness.add_unix_stream(A);
    let script =
        "for i in 1 2 3; do kill -STOP $0; sleep 0.1; kill -CONT $0; sleep 0.1; echo; done";
    let mut shell = Command::new("sh");
    shell.args(["-c", script, &process::id().to_string()]);
    let mut shell = shell.stdout(OwnedFd::from(far)).spawn().unwrap();
    harness.run_until(A, |seen| seen.bytes == b"\n\n\n");
    assert!(shell.wait().unwrap().success());
}

fn more_ready_descriptors_than_a_queue_holds_are_all_served(mut harness: Harness) {
    if rerun_in_own_process() {
        return;
    }
    let limit = getrlimit(Resource::Nofile);
    let current = limit.current.map(|current| current.max(1024));
    setrlimit(Resource::Nofile, Rlimit { current, ..limit }).unwrap();

    let (near, mut far) = UnixStream::pair().unwrap();
    far.write_all(b"x").unwrap();
    let tokens = (10..900).map(Token);
    for token in tokens.clone() {
        harness
            .add_watch(near.try_clone().unwrap().into(), token)
            .unwrap();
    }
    // Added last, so that its first completion overflows io_uring's completion queue.
    let (_, address) = harness.add_loopback_socket(A);
    let (peer, _) = peer();
    for round in 1..=3 {
        peer.send_to(b"datagram", address).unwrap();
        harness.run_until(A, |seen| seen.datagrams.len() == round);
    }
    for token in tokens {
        harness.run_until(token, |seen| seen.readable >= 3);
    }
}

fn a_removed_socket_frees_its_port_at_once(mut harness: Harness) {
    if rerun_in_own_process() {
        return;
    }
    let (socket, address) = harness.add_loopback_socket(A);
    harness.poll();
    harness.remove(socket);
    harness.add_bound_socket(udp::bind(address).unwrap(), A);
    harness.poll();
    drop(harness);
    udp::bind(address).unwrap();
}
