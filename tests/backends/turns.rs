//! Deadlines, watches, signals, removal and dropping.

use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;
use std::{env, process, thread};

use mpmosh::backend::{Path, Time, Token, now};
use mpmosh_sys::udp;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::rig::{A, B, Rig, datagram, noise, peer, receive};

on_every_backend! {
    deadlines_of_any_distance_are_kept,
    a_watch_fires_once_a_turn_until_it_is_read,
    events_that_were_not_taken_wait_for_the_next_turn,
    removal_in_mid_turn_silences_a_source_and_no_other,
    a_removed_handle_does_nothing_though_its_slot_is_reused,
    removal_sends_what_was_queued_and_closes,
    dropping_does_so_too_with_io_in_flight,
    a_stop_and_continue_is_harmless,
    more_ready_sources_than_a_queue_holds_are_all_served,
    a_removed_socket_frees_its_port_at_once,
}

/// Runs the calling test again in a process of its own, unless this is that process. Tells which.
fn is_alone() -> bool {
    const MARK: &str = "MPMOSH_TEST_ALONE";
    if env::var_os(MARK).is_some() {
        return true;
    }
    let mut test = Command::new(env::current_exe().unwrap());
    test.args([
        "--include-ignored",
        "--exact",
        thread::current().name().unwrap(),
    ]);
    let report = String::from_utf8(test.env(MARK, "").output().unwrap().stdout).unwrap();
    assert!(report.contains(" 1 passed;"), "{report}");
    false
}

fn deadlines_of_any_distance_are_kept(mut rig: Rig) {
    rig.wait(Some(Time::ZERO)).unwrap();
    rig.assert_sleeps();
    let (_, mut far) = rig.pair(A);
    for deadline in [Some(now() + Duration::MAX), None] {
        far.write_all(b"x").unwrap();
        rig.wait(deadline).unwrap();
        assert_eq!(rig.record(), 1);
    }
}

fn a_watch_fires_once_a_turn_until_it_is_read(mut rig: Rig) {
    let (mut near, mut far) = UnixStream::pair().unwrap();
    let watch = rig.add_watch(near.try_clone().unwrap().into(), A).unwrap();
    rig.assert_sleeps();
    far.write_all(b"x").unwrap();
    for turn in 1..=3 {
        rig.wait(None).unwrap();
        rig.record();
        assert_eq!(rig.seen(A).readable, turn);
    }
    near.read_exact(&mut [0]).unwrap();
    rig.assert_sleeps();

    rig.remove(watch);
    far.write_all(b"x").unwrap();
    rig.assert_settles();
    assert_eq!(rig.seen(A).readable, 3);
}

fn events_that_were_not_taken_wait_for_the_next_turn(mut rig: Rig) {
    let (_, address) = rig.socket(A);
    let (near, mut far) = UnixStream::pair().unwrap();
    rig.add_watch(near.into(), B).unwrap();
    peer().0.send_to(b"kept", address).unwrap();
    far.write_all(b"x").unwrap();
    for _ in 0..3 {
        rig.wait(None).unwrap();
    }
    rig.record();
    assert_eq!(rig.seen(B).readable, 1);
    rig.run_until(A, |seen| seen.datagrams == [b"kept"]);
}

fn removal_in_mid_turn_silences_a_source_and_no_other(mut rig: Rig) {
    let (peer, _) = peer();
    let (kept, kept_address) = rig.socket(A);
    // Enough rounds to use up every buffer, if those of a removed source were lost.
    for round in 1..=150 {
        let (socket, address) = rig.socket(B);
        let (stream, mut far) = rig.pair(B);
        far.write_all(b"bytes").unwrap();
        for address in [address, address, kept_address] {
            peer.send_to(b"datagram", address).unwrap();
        }
        rig.send(
            socket,
            datagram(Path::to((address.ip(), 0).into()), b"fails", B),
        );
        rig.wait(None).unwrap();
        if round % 2 == 0 {
            rig.send(kept, datagram(Path::to(address), b"late", A));
        }
        rig.remove(socket);
        rig.remove(stream);
        rig.run_until(A, |seen| seen.datagrams.len() == round);
    }
    let seen = rig.seen(B);
    assert!(seen.datagrams.is_empty() && seen.failures.is_empty() && seen.bytes.is_empty());
    let (_, mut far) = rig.pair(A);
    far.write_all(b"bytes").unwrap();
    rig.run_until(A, |seen| seen.bytes == b"bytes");
}

fn a_removed_handle_does_nothing_though_its_slot_is_reused(mut rig: Rig) {
    let (old, _far) = rig.pair(A);
    rig.remove(old);
    let (new, mut far) = rig.pair(B);
    assert_ne!(old, new);
    rig.write(old, b"stale");
    rig.send(old, datagram(peer().1, b"stale", A));
    rig.set_reading(old, false);
    rig.remove(old);
    assert_eq!((rig.unwritten(old), rig.unwritten(new)), (0, 0));
    far.write_all(b"alive").unwrap();
    rig.run_until(B, |seen| seen.bytes == b"alive");
}

fn removal_sends_what_was_queued_and_closes(mut rig: Rig) {
    let (socket, _) = rig.socket(A);
    let (stream, mut far) = rig.pair(B);
    let (peer, path) = peer();
    rig.poll();
    rig.send(socket, datagram(path, b"farewell", A));
    rig.write(stream, b"goodbye");
    rig.remove(socket);
    rig.remove(stream);
    assert_eq!(receive(&peer), b"farewell");
    assert_eq!(io::read_to_string(&mut far).unwrap(), "goodbye");
}

fn dropping_does_so_too_with_io_in_flight(mut rig: Rig) {
    let (socket, address) = rig.socket(A);
    let (blocked, mut far) = rig.pair(B);
    let (_, _idle) = rig.pty(B);
    let (peer, path) = peer();
    let sent = noise(1 << 20);
    rig.write(blocked, &sent);
    rig.assert_settles();
    peer.send_to(b"unread", address).unwrap();
    rig.wait(None).unwrap();
    rig.send(socket, datagram(path, b"farewell", A));
    drop(rig);

    assert_eq!(receive(&peer), b"farewell");
    let mut taken = Vec::new();
    far.read_to_end(&mut taken).unwrap();
    assert!(!taken.is_empty() && sent.starts_with(&taken));
}

fn a_stop_and_continue_is_harmless(mut rig: Rig) {
    if !is_alone() {
        return;
    }
    let (_, far) = rig.pair(A);
    let script =
        "for i in 1 2 3; do kill -STOP $0; sleep 0.1; kill -CONT $0; sleep 0.1; echo; done";
    let mut shell = Command::new("sh");
    shell.args(["-c", script, &process::id().to_string()]);
    let mut shell = shell.stdout(OwnedFd::from(far)).spawn().unwrap();
    rig.run_until(A, |seen| seen.bytes == b"\n\n\n");
    assert!(shell.wait().unwrap().success());
}

fn more_ready_sources_than_a_queue_holds_are_all_served(mut rig: Rig) {
    if !is_alone() {
        return;
    }
    let limit = getrlimit(Resource::Nofile);
    let current = limit.current.map(|current| current.max(1024));
    setrlimit(Resource::Nofile, Rlimit { current, ..limit }).unwrap();

    let (near, mut far) = UnixStream::pair().unwrap();
    far.write_all(b"x").unwrap();
    let tokens = (10..900).map(Token);
    for token in tokens.clone() {
        rig.add_watch(near.try_clone().unwrap().into(), token)
            .unwrap();
    }
    // Last, so that io_uring has no room to report this socket's first datagram.
    let (_, address) = rig.socket(A);
    let (peer, _) = peer();
    for round in 1..=3 {
        peer.send_to(b"datagram", address).unwrap();
        rig.run_until(A, |seen| seen.datagrams.len() == round);
    }
    for token in tokens {
        rig.run_until(token, |seen| seen.readable >= 3);
    }
}

fn a_removed_socket_frees_its_port_at_once(mut rig: Rig) {
    if !is_alone() {
        return;
    }
    let (socket, address) = rig.socket(A);
    rig.poll();
    rig.remove(socket);
    rig.adopt(udp::bind(address).unwrap(), A);
    rig.poll();
    drop(rig);
    udp::bind(address).unwrap();
}
