//! Handing a stream over to another process without losing or repeating a byte.

use std::io::{Read, Write};
use std::thread;

use mpmosh::backend::Event;

use crate::harness::{A, Harness, random_bytes};
use crate::pty::raw_pty;

on_every_kind_of_stream! {
    a_cancelled_read_takes_no_more_bytes,
    no_byte_is_lost_or_doubled_under_a_racing_writer,
    a_read_is_pending_until_its_own_event_is_taken,
    unwritten_bytes_are_exactly_those_that_the_pty_did_not_take,
    a_secret_is_written_at_once_or_in_its_place_in_the_queue,
}

fn a_cancelled_read_takes_no_more_bytes(mut harness: Harness) {
    let (pty, mut slave) = harness.add_pty(A);
    harness.assert_sleeps();
    assert!(harness.is_read_pending(pty));
    harness.cancel_read(pty);
    assert!(!harness.is_read_pending(pty));
    slave.write_all(b"later").unwrap();
    harness.assert_sleeps();
    harness.set_reading(pty, true);
    harness.run_until(A, |seen| seen.bytes == b"later");
}

/// Each round reads through the backend, cancels, and then reads the pty directly, as the next
/// process would.
fn no_byte_is_lost_or_doubled_under_a_racing_writer(mut harness: Harness) {
    let (mut master, mut slave) = raw_pty();
    let pty = harness.add_nonblocking(master.try_clone().unwrap(), A);
    let sent = random_bytes(1 << 21);
    let pieces = sent.clone();
    let writer = thread::spawn(move || {
        for piece in pieces.chunks(61) {
            slave.write_all(piece).unwrap();
        }
        slave
    });
    let mut rng = fastrand::Rng::with_seed(1);
    while harness.seen(A).bytes.len() < sent.len() {
        harness.set_reading(pty, true);
        harness.wait(Some(mpmosh::backend::now())).unwrap();
        if rng.bool() {
            harness.record();
        }
        harness.cancel_read(pty);
        if harness.is_read_pending(pty) {
            harness.record();
        }
        assert!(!harness.is_read_pending(pty));
        let mut buffer = [0; 512];
        let len = master.read(&mut buffer).unwrap_or(0);
        harness.seen(A).bytes.extend(&buffer[..len]);
        let before = harness.seen(A).bytes.len();
        harness.poll();
        assert_eq!(harness.seen(A).bytes.len(), before);
        if writer.is_finished() && !mpmosh_sys::pty::has_output(&master) {
            break;
        }
    }
    assert!(harness.seen(A).bytes == sent);
    writer.join().unwrap();
}

fn a_read_is_pending_until_its_own_event_is_taken(mut harness: Harness) {
    let (stream, mut far) = harness.add_unix_stream(A);
    far.set_nonblocking(true).unwrap();
    harness.write(stream, &random_bytes(1 << 20));
    while harness.unwritten(stream) > 0 {
        let _ = far.read_to_end(&mut Vec::new());
        harness.wait(Some(mpmosh::backend::now())).unwrap();
    }
    far.write_all(b"input").unwrap();
    harness.wait(None).unwrap();
    harness.cancel_read(stream);
    assert!(matches!(harness.next_event(), Some((A, Event::Drained))));
    let was_pending = harness.is_read_pending(stream);
    assert_eq!(was_pending, harness.next_event().is_some());
    assert!(!harness.is_read_pending(stream));
}

fn unwritten_bytes_are_exactly_those_that_the_pty_did_not_take(mut harness: Harness) {
    let (pty, mut slave) = harness.add_pty(A);
    let sent = random_bytes(1 << 20);
    harness.write(pty, &sent);
    harness.assert_goes_idle();
    let rest = harness.take_unwritten(pty);
    assert!((1..sent.len()).contains(&rest.len()));
    assert_eq!(harness.unwritten(pty), 0);
    let mut received = vec![0; sent.len() - rest.len()];
    slave.read_exact(&mut received).unwrap();
    assert!([received, rest].concat() == sent);

    harness.assert_goes_idle();
    harness.write(pty, b"next");
    harness.poll();
    let mut next = [0; 4];
    slave.read_exact(&mut next).unwrap();
    assert_eq!(&next, b"next");
}

fn a_secret_is_written_at_once_or_in_its_place_in_the_queue(mut harness: Harness) {
    let (stream, mut far) = harness.add_unix_stream(A);
    harness.write_secret(stream, b"first");
    assert_eq!(harness.unwritten(stream), 0);
    let big = random_bytes(1 << 20);
    harness.write_secret(stream, &big);
    harness.write(stream, b"plain");
    harness.write_secret(stream, b"last");
    let expected = [b"first", &big[..], b"plain", b"last"].concat();
    let mut received = vec![0; expected.len()];
    thread::scope(|scope| {
        scope.spawn(|| far.read_exact(&mut received).unwrap());
        harness.run_until(A, |seen| seen.drained == 1);
    });
    assert!(received == expected);
}
