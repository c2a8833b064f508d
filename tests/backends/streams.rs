//! Ptys, terminals, Unix sockets, pipes and files.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread;

use mpmosh::backend::Token;

use crate::pty::raw_pty;
use crate::rig::{A, B, Rig, noise};

on_every_backend! {
    a_write_that_is_taken_at_once_ends_no_sleep,
    a_big_write_waits_for_the_pty_and_keeps_its_order,
    a_pty_closes_only_after_all_its_output,
    a_hang_up_ends_a_sleep,
    a_paused_stream_keeps_its_input_and_its_end_for_later,
    a_hang_up_under_a_blocked_write_loses_no_output_and_does_not_spin,
    a_terminal_used_for_writing_keeps_its_input,
    a_write_only_stream_closes_when_its_reader_goes,
    a_half_closed_socket_still_takes_an_answer,
    files_that_never_block_serve_as_streams,
    a_blocking_stream_is_refused,
    flooding_streams_starve_no_other,
}

/// More than any pty, pipe or Unix socket holds.
const BIG: usize = 1 << 20;

fn read_exactly(mut from: impl Read, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    from.read_exact(&mut bytes).unwrap();
    bytes
}

fn a_write_that_is_taken_at_once_ends_no_sleep(mut rig: Rig) {
    let (pty, slave) = rig.pty(A);
    let (socket, far) = rig.pair(B);
    for key in [b"a", b"b"] {
        rig.write(pty, key);
        rig.write(socket, key);
        assert_eq!(rig.unwritten(pty), 1);
        rig.assert_sleeps();
        assert_eq!((rig.unwritten(pty), rig.unwritten(socket)), (0, 0));
        assert_eq!([read_exactly(&slave, 1), read_exactly(&far, 1)], [key, key]);
    }
}

fn a_big_write_waits_for_the_pty_and_keeps_its_order(mut rig: Rig) {
    let (pty, mut slave) = rig.pty(A);
    let sent = noise(BIG);
    for piece in sent.chunks(BIG / 8) {
        rig.write(pty, piece);
        rig.poll();
    }
    rig.assert_settles();
    assert!((1..BIG).contains(&rig.unwritten(pty)));

    slave.write_all(b"still heard").unwrap();
    rig.run_until(A, |seen| seen.bytes == b"still heard");
    thread::scope(|scope| {
        let reader = scope.spawn(|| read_exactly(&slave, BIG));
        rig.run_until(A, |seen| seen.drained == 1);
        assert!(reader.join().unwrap() == sent);
    });
    assert_eq!(rig.unwritten(pty), 0);
    rig.assert_settles();
}

fn a_pty_closes_only_after_all_its_output(mut rig: Rig) {
    let (_, mut slave) = rig.pty(A);
    let writer = thread::spawn(move || slave.write_all(&noise(BIG)).unwrap());
    assert!(rig.run_until(A, |seen| seen.closed).bytes == noise(BIG));
    writer.join().unwrap();
    rig.assert_settles();
}

fn a_hang_up_ends_a_sleep(mut rig: Rig) {
    let (_, slave) = rig.pty(A);
    let (master, terminal) = raw_pty();
    rig.stream(terminal, B);
    for (token, other_end) in [(A, slave), (B, master)] {
        rig.assert_settles();
        drop(other_end);
        rig.run_until(token, |seen| seen.closed);
    }
}

fn a_paused_stream_keeps_its_input_and_its_end_for_later(mut rig: Rig) {
    let (stream, mut far) = rig.pair(A);
    far.write_all(b"one ").unwrap();
    rig.run_until(A, |seen| !seen.bytes.is_empty());
    rig.set_reading(stream, false);
    far.write_all(b"two").unwrap();
    drop(far);
    rig.assert_sleeps();
    rig.set_reading(stream, true);
    assert_eq!(rig.run_until(A, |seen| seen.closed).bytes, b"one two");
}

fn a_hang_up_under_a_blocked_write_loses_no_output_and_does_not_spin(mut rig: Rig) {
    let (pty, mut slave) = rig.pty(A);
    rig.set_reading(pty, false);
    rig.write(pty, &noise(BIG));
    rig.assert_settles();
    slave.write_all(b"last words").unwrap();
    drop(slave);
    rig.run_until(A, |seen| seen.drained == 1);
    rig.assert_settles();
    rig.set_reading(pty, true);
    assert_eq!(rig.run_until(A, |seen| seen.closed).bytes, b"last words");
}

fn a_terminal_used_for_writing_keeps_its_input(mut rig: Rig) {
    let (mut master, terminal) = raw_pty();
    master.write_all(b"typed").unwrap();
    let output = rig.stream(terminal.try_clone().unwrap(), A);
    rig.set_reading(output, false);
    rig.write(output, b"shown");
    rig.assert_sleeps();
    assert_eq!(read_exactly(&master, 5), b"shown");
    rig.stream(terminal, B);
    rig.run_until(B, |seen| seen.bytes == b"typed");
}

fn a_write_only_stream_closes_when_its_reader_goes(mut rig: Rig) {
    for (token, unread) in [(A, 10), (B, BIG)] {
        let (reader, writer) = io::pipe().unwrap();
        let output = rig.stream(writer, token);
        rig.set_reading(output, false);
        rig.write(output, &noise(unread));
        rig.assert_settles();
        drop(reader);
        // A child that another test is starting may hold the pipe open for a moment.
        while !rig.seen(token).closed {
            rig.write(output, b"more");
            rig.poll();
        }
        rig.write(output, b"later");
        assert_eq!(rig.unwritten(output), 0);
    }
}

fn a_half_closed_socket_still_takes_an_answer(mut rig: Rig) {
    let (stream, far) = rig.pair(A);
    far.shutdown(Shutdown::Write).unwrap();
    rig.run_until(A, |seen| seen.closed);
    rig.write(stream, b"answer");
    rig.assert_sleeps();
    assert_eq!(read_exactly(&far, 6), b"answer");
}

fn files_that_never_block_serve_as_streams(mut rig: Rig) {
    let mut file = tempfile::tempfile().unwrap();
    let output = rig.stream(file.try_clone().unwrap(), A);
    rig.set_reading(output, false);
    for piece in noise(BIG).chunks(BIG / 4) {
        rig.write(output, piece);
        rig.poll();
    }
    rig.remove(output);
    file.rewind().unwrap();
    rig.stream(file, B);
    assert!(rig.run_until(B, |seen| seen.closed).bytes == noise(BIG));
    rig.assert_settles();
}

fn a_blocking_stream_is_refused(mut rig: Rig) {
    let null = File::open("/dev/null").unwrap();
    let error = rig.add_stream(null.into(), A).unwrap_err();
    assert!(error.to_string().contains("O_NONBLOCK"));
}

fn flooding_streams_starve_no_other(mut rig: Rig) {
    // More of them than either backend serves in a turn.
    let floods: Vec<UnixStream> = (10..80).map(|n| rig.pair(Token(n)).1).collect();
    let (_, mut quiet) = rig.pair(A);
    for turn in 0..30 {
        for mut flood in &floods {
            flood.set_nonblocking(true).unwrap();
            while flood.write(&[0; 32 * 1024]).is_ok() {}
        }
        if turn == 15 {
            quiet.write_all(b"key").unwrap();
        }
        rig.wait(None).unwrap();
        rig.record();
    }
    assert_eq!(rig.seen(A).bytes, b"key");
    for token in (10..80).map(Token) {
        assert!((1..=30 * 16 * 1024).contains(&rig.seen(token).bytes.len()));
    }
}
