//! Ptys, terminals, Unix sockets, pipes and files.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread;

use mpmosh::backend::Token;
use mpmosh_sys::pty::Pty;
use rustix::termios::{self, OptionalActions, SpecialCodeIndex};

use crate::harness::{A, B, Harness, random_bytes};
use crate::pty::raw_pty;

on_every_kind_of_stream! {
    a_write_that_does_not_block_causes_no_wake_up,
    a_big_write_waits_for_the_pty_and_keeps_its_order,
    a_pty_closes_only_after_all_its_output,
    a_hang_up_wakes_the_backend,
    an_empty_read_from_a_live_terminal_is_no_hang_up,
    a_paused_stream_delivers_input_and_eof_on_resuming,
    a_pause_in_mid_turn_loses_no_wake_up,
    input_left_by_a_short_read_is_delivered,
    a_hang_up_under_a_blocked_write_loses_no_output_and_does_not_spin,
    a_terminal_used_for_writing_keeps_its_input,
    a_write_only_stream_closes_when_its_reader_goes,
    a_half_closed_socket_can_still_be_written,
    files_that_never_block_serve_as_streams,
    a_blocking_stream_is_refused,
    flooding_streams_starve_no_other,
}

/// More than any pty, pipe or Unix socket holds.
const OVERSIZED_LEN: usize = 1 << 20;

fn read_exactly(mut from: impl Read, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    from.read_exact(&mut bytes).unwrap();
    bytes
}

fn a_write_that_does_not_block_causes_no_wake_up(mut harness: Harness) {
    let (pty, slave) = harness.add_pty(A);
    let (socket, far) = harness.add_unix_stream(B);
    for key in [b"a", b"b"] {
        harness.write(pty, key);
        harness.write(socket, key);
        assert_eq!(harness.unwritten(pty), 1);
        harness.assert_sleeps();
        assert_eq!((harness.unwritten(pty), harness.unwritten(socket)), (0, 0));
        assert_eq!([read_exactly(&slave, 1), read_exactly(&far, 1)], [key, key]);
    }
}

fn a_big_write_waits_for_the_pty_and_keeps_its_order(mut harness: Harness) {
    let (pty, mut slave) = harness.add_pty(A);
    let sent = random_bytes(OVERSIZED_LEN);
    for piece in sent.chunks(OVERSIZED_LEN / 8) {
        harness.write(pty, piece);
        harness.poll();
    }
    harness.assert_goes_idle();
    assert!((1..OVERSIZED_LEN).contains(&harness.unwritten(pty)));

    slave.write_all(b"still heard").unwrap();
    harness.run_until(A, |seen| seen.bytes == b"still heard");
    thread::scope(|scope| {
        let reader = scope.spawn(|| read_exactly(&slave, OVERSIZED_LEN));
        harness.run_until(A, |seen| seen.drained == 1);
        assert!(reader.join().unwrap() == sent);
    });
    assert_eq!(harness.unwritten(pty), 0);
    harness.assert_goes_idle();
}

fn a_pty_closes_only_after_all_its_output(mut harness: Harness) {
    let (_, mut slave) = harness.add_pty(A);
    let writer = thread::spawn(move || slave.write_all(&random_bytes(OVERSIZED_LEN)).unwrap());
    assert!(harness.run_until(A, |seen| seen.closed).bytes == random_bytes(OVERSIZED_LEN));
    writer.join().unwrap();
    harness.assert_goes_idle();
}

fn a_hang_up_wakes_the_backend(mut harness: Harness) {
    let (_, slave) = harness.add_pty(A);
    let (master, terminal) = raw_pty();
    harness.add_nonblocking(terminal, B);
    for (token, other_end) in [(A, slave), (B, master)] {
        harness.assert_goes_idle();
        drop(other_end);
        harness.run_until(token, |seen| seen.closed);
    }
}

/// A shell leaves the terminal in a mode of its own while the client is stopped.
fn an_empty_read_from_a_live_terminal_is_no_hang_up(mut harness: Harness) {
    let Pty { master, slave } = Pty::open().unwrap();
    harness.add_nonblocking(slave.try_clone().unwrap(), A);
    rustix::io::write(&master, b"\x04line\n").unwrap();
    let seen = harness.run_until(A, |seen| seen.closed || seen.bytes == b"line\n");
    assert_eq!(seen.closed, !cfg!(target_os = "linux"));

    let mut modes = termios::tcgetattr(&slave).unwrap();
    modes.make_raw();
    modes.special_codes[SpecialCodeIndex::VMIN] = 0;
    termios::tcsetattr(&slave, OptionalActions::Now, &modes).unwrap();
    harness.assert_goes_idle();
    drop(master);
    harness.run_until(A, |seen| seen.closed);
}

fn a_paused_stream_delivers_input_and_eof_on_resuming(mut harness: Harness) {
    let (stream, mut far) = harness.add_unix_stream(A);
    far.write_all(b"one ").unwrap();
    harness.run_until(A, |seen| !seen.bytes.is_empty());
    harness.set_reading(stream, false);
    far.write_all(b"two").unwrap();
    drop(far);
    harness.assert_sleeps();
    harness.set_reading(stream, true);
    assert_eq!(harness.run_until(A, |seen| seen.closed).bytes, b"one two");
}

fn a_pause_in_mid_turn_loses_no_wake_up(mut harness: Harness) {
    let (stream, mut far) = harness.add_unix_stream(A);
    far.write_all(b"early").unwrap();
    harness.wait(None).unwrap();
    harness.set_reading(stream, false);
    harness.record();
    harness.set_reading(stream, true);
    harness.run_until(A, |seen| seen.bytes == b"early");
}

/// A terminal in canonical mode returns one line for each read, however many are waiting.
fn input_left_by_a_short_read_is_delivered(mut harness: Harness) {
    let Pty { master, slave } = Pty::open().unwrap();
    rustix::io::write(&master, b"one\ntwo\nthree\n").unwrap();
    harness.add_nonblocking(slave, A);
    harness.run_until(A, |seen| seen.bytes == b"one\ntwo\nthree\n");
    harness.assert_goes_idle();
}

fn a_hang_up_under_a_blocked_write_loses_no_output_and_does_not_spin(mut harness: Harness) {
    let (pty, mut slave) = harness.add_pty(A);
    harness.set_reading(pty, false);
    harness.write(pty, &random_bytes(OVERSIZED_LEN));
    harness.assert_goes_idle();
    slave.write_all(b"final output").unwrap();
    drop(slave);
    harness.run_until(A, |seen| seen.drained == 1);
    harness.assert_goes_idle();
    harness.set_reading(pty, true);
    assert_eq!(
        harness.run_until(A, |seen| seen.closed).bytes,
        b"final output"
    );
}

fn a_terminal_used_for_writing_keeps_its_input(mut harness: Harness) {
    let (mut master, terminal) = raw_pty();
    master.write_all(b"typed").unwrap();
    let output = harness.add_nonblocking(terminal.try_clone().unwrap(), A);
    harness.set_reading(output, false);
    harness.write(output, b"shown");
    harness.assert_sleeps();
    assert_eq!(read_exactly(&master, 5), b"shown");
    harness.add_nonblocking(terminal, B);
    harness.run_until(B, |seen| seen.bytes == b"typed");
}

fn a_write_only_stream_closes_when_its_reader_goes(mut harness: Harness) {
    for (token, unread) in [(A, 10), (B, OVERSIZED_LEN)] {
        let (reader, writer) = io::pipe().unwrap();
        let output = harness.add_nonblocking(writer, token);
        harness.set_reading(output, false);
        harness.write(output, &random_bytes(unread));
        harness.assert_goes_idle();
        drop(reader);
        // A child that another test is starting may hold the pipe open for a moment.
        while !harness.seen(token).closed {
            harness.write(output, b"more");
            harness.poll();
        }
        harness.write(output, b"later");
        assert_eq!(harness.unwritten(output), 0);
    }
}

fn a_half_closed_socket_can_still_be_written(mut harness: Harness) {
    let (stream, far) = harness.add_unix_stream(A);
    far.shutdown(Shutdown::Write).unwrap();
    harness.run_until(A, |seen| seen.closed);
    harness.write(stream, b"answer");
    harness.assert_sleeps();
    assert_eq!(read_exactly(&far, 6), b"answer");
}

fn files_that_never_block_serve_as_streams(mut harness: Harness) {
    let mut file = tempfile::tempfile().unwrap();
    let output = harness.add_nonblocking(file.try_clone().unwrap(), A);
    harness.set_reading(output, false);
    for piece in random_bytes(OVERSIZED_LEN).chunks(OVERSIZED_LEN / 4) {
        harness.write(output, piece);
        harness.poll();
    }
    harness.remove(output);
    file.rewind().unwrap();
    harness.add_nonblocking(file, B);
    assert!(harness.run_until(B, |seen| seen.closed).bytes == random_bytes(OVERSIZED_LEN));
    harness.assert_goes_idle();
}

fn a_blocking_stream_is_refused(mut harness: Harness) {
    let null = File::open("/dev/null").unwrap();
    let error = harness.add_stream(null.into(), A).unwrap_err();
    assert!(error.to_string().contains("O_NONBLOCK"));
}

fn flooding_streams_starve_no_other(mut harness: Harness) {
    // More of them than either backend serves in a turn.
    let floods: Vec<UnixStream> = (10..80)
        .map(|n| harness.add_unix_stream(Token(n)).1)
        .collect();
    let (_, mut quiet) = harness.add_unix_stream(A);
    for turn in 0..30 {
        for mut flood in &floods {
            flood.set_nonblocking(true).unwrap();
            while flood.write(&[0; 32 * 1024]).is_ok() {}
        }
        if turn == 15 {
            quiet.write_all(b"key").unwrap();
        }
        harness.wait(None).unwrap();
        harness.record();
    }
    assert_eq!(harness.seen(A).bytes, b"key");
    for token in (10..80).map(Token) {
        assert!((1..=30 * 16 * 1024).contains(&harness.seen(token).bytes.len()));
    }
}
