//! Starts and stops a daemon's process.

use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use mpmosh_testbed::{Host, WAIT_TIMEOUT};
use rustix::process::{Pid, Signal, kill_process};

/// Short, since restarts are timed from when the daemon listens.
const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Runs `command`, and returns as soon as a daemon listens on `host`.
pub fn start(host: &Host, command: &mut Command) -> Child {
    let daemon = command.stderr(Stdio::null()).spawn().unwrap();
    let (socket, start) = (host.folder().join("run/daemon.sock"), Instant::now());
    // A daemon that was killed leaves its socket's file behind.
    while UnixStream::connect(&socket).is_err() {
        assert!(start.elapsed() < WAIT_TIMEOUT, "the daemon does not listen");
        sleep(POLL_INTERVAL);
    }
    daemon
}

/// Sends `signal`, and waits for the daemon to exit.
pub fn stop(daemon: &mut Child, signal: Signal) {
    assert_eq!(daemon.try_wait().unwrap(), None, "the daemon has died");
    kill_process(Pid::from_child(daemon), signal).unwrap();
    daemon.wait().unwrap();
}
