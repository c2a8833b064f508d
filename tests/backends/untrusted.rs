//! Streams whose other holder makes them block.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use mpmosh::backend::Token;
use rustix::io::ioctl_fionbio;

use crate::harness::{A, B, Harness, random_bytes};
use crate::pty::raw_pty;

on_every_backend! {
    a_write_that_blocks_closes_only_its_own_stream,
    a_read_that_blocks_closes_only_its_own_stream,
    toggling_the_flag_in_a_loop_holds_up_no_other_stream,
    a_lingering_socket_sent_along_blocks_neither_read_nor_close,
}

fn assert_other_streams_work(harness: &mut Harness) {
    let (_, mut far) = harness.add_unix_stream(B);
    far.write_all(b"key").unwrap();
    harness.run_until(B, |seen| seen.bytes == b"key");
}

fn a_write_that_blocks_closes_only_its_own_stream(harness: Harness) {
    let mut harness = harness.untrusting();
    let (master, _slave) = raw_pty();
    let pty = harness.add_nonblocking(master.try_clone().unwrap(), A);
    ioctl_fionbio(&master, false).unwrap();
    harness.write(pty, &random_bytes(1 << 20));
    harness.run_until(A, |seen| seen.closed);
    harness.write(pty, b"later");
    assert_eq!(harness.unwritten(pty), 0);
    assert_other_streams_work(&mut harness);
    harness.assert_goes_idle();
}

fn a_read_that_blocks_closes_only_its_own_stream(harness: Harness) {
    let mut harness = harness.untrusting();
    let (mut master, mut slave) = raw_pty();
    harness.add_nonblocking(master.try_clone().unwrap(), A);
    ioctl_fionbio(&master, false).unwrap();
    slave.write_all(b"x").unwrap();
    harness.wait(None).unwrap();
    // The other holder takes the byte between the report of readiness and the read.
    master.read_exact(&mut [0]).unwrap();
    harness.record();
    assert!(harness.seen(A).closed);
    assert_other_streams_work(&mut harness);
    harness.assert_goes_idle();
}

fn toggling_the_flag_in_a_loop_holds_up_no_other_stream(harness: Harness) {
    let mut harness = harness.untrusting();
    for token in (10..20).map(Token) {
        let (master, _slave) = raw_pty();
        let pty = harness.add_nonblocking(master.try_clone().unwrap(), token);
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    ioctl_fionbio(&master, fastrand::bool()).unwrap();
                }
            });
            while !harness.seen(token).closed {
                harness.take_unwritten(pty);
                harness.write(pty, &[0; 1 << 16]);
                harness.poll();
            }
            is_done.store(true, Ordering::Relaxed);
        });
    }
    assert_other_streams_work(&mut harness);
}

fn a_lingering_socket_sent_along_blocks_neither_read_nor_close(harness: Harness) {
    let mut harness = harness.untrusting();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    // Closing the last descriptor of this socket waits for a peer that never reads.
    let send_lingering_socket = |through: &UnixStream| {
        let mut socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        socket.set_nonblocking(true).unwrap();
        while socket.write(&[0; 1 << 16]).is_ok() {}
        rustix::net::sockopt::set_socket_linger(&socket, Some(Duration::from_secs(3600))).unwrap();
        mpmosh_sys::unix::send_with_fd(through, b"x", socket.as_fd()).unwrap();
    };
    let (_, far) = harness.add_unix_stream(A);
    send_lingering_socket(&far);
    harness.run_until(A, |seen| seen.closed);

    let (unread, far) = harness.add_unix_stream(Token(3));
    send_lingering_socket(&far);
    harness.remove(unread);
    assert_other_streams_work(&mut harness);
}
