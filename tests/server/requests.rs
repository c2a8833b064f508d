//! Logins and other requests that meet a daemon as it stalls, stops or starts.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::UdpSocket;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::{fs, thread};

use hex_literal::hex;
use mpmosh_testbed::{Tmux, output_of, wait_until};
use rustix::process::Signal;

use crate::fixture::{Daemon, OFFER, StartedSession, User, assert_fails};
use crate::process::{has_exited, signal, suspend};

fn named_login(user: &User, script: &str) -> Command {
    let offer = format!("{OFFER},with=reattach,with=scrollback,name=w");
    user.new_command(&["-@", &offer, "--", "sh", "-c", script])
}

/// Starts the session `w` and suspends its keeper. The history does not fit in the keeper's socket,
/// so a daemon that stops now stays in the middle of its stop.
fn start_slow_session(user: &User) -> (StartedSession, Tmux) {
    let script = "base64 /dev/urandom | head -n 9000; echo ready; exec cat";
    let session = StartedSession::start(&mut named_login(user, script));
    let term = session.connect();
    term.wait_for_line("ready");
    suspend(session.keeper);
    (session, term)
}

fn begin_stop(user: &User, daemon: &Daemon) {
    signal(daemon.process.id(), Signal::TERM);
    wait_until("the stop to begin", || user.ids().is_empty());
}

#[test]
#[ignore = "needs ps and tmux"]
fn a_login_gets_a_shell_while_the_daemon_stops() {
    let user = User::new();
    let daemon = user.daemon(&[]);
    let (slow, _term) = start_slow_session(&user);
    begin_stop(&user, &daemon);
    let session = user.start_multipath_script("echo a shell; exec cat");
    signal(slow.keeper, Signal::CONT);
    assert_eq!(session.warnings, "");
    session.connect().wait_for_line("a shell");
}

#[test]
#[ignore = "needs ps and tmux"]
fn an_open_that_races_with_the_stop_is_closed_and_not_refused() {
    let user = User::new();
    let daemon = user.daemon(&[]);
    let (slow, _term) = start_slow_session(&user);
    let mut early = UnixStream::connect(user.socket()).unwrap();
    // Connections are accepted in order, so an answer to a later one shows that this one was.
    assert_eq!(user.ids().len(), 1);
    begin_stop(&user, &daemon);

    // It fails if the daemon has exited, which also closes the connection.
    let _ = early.write_all(&hex!("0004 0801 1200"));
    let mut answer = Vec::new();
    let _ = early.read_to_end(&mut answer);
    signal(slow.keeper, Signal::CONT);
    assert_eq!(String::from_utf8_lossy(&answer), "");
}

#[test]
#[ignore = "needs ps and tmux"]
fn a_named_login_waits_for_a_session_that_is_between_hosts() {
    let user = User::new();
    let daemon = user.daemon(&[]);
    let (session, _term) = start_slow_session(&user);
    begin_stop(&user, &daemon);
    let mut login = named_login(&user, "exec cat");
    let login = login.stdout(Stdio::piped()).spawn().unwrap();
    // This leaves the login time to make a second session, if it would.
    (0..20).for_each(|_| drop(user.ids()));
    signal(session.keeper, Signal::CONT);

    let output = login.wait_with_output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("MOSH CONNECT"));
    assert_eq!(user.ids(), [session.id]);
}

#[test]
#[ignore = "needs ps and tmux"]
fn a_daemon_starts_while_the_last_one_stops_and_keeps_its_socket() {
    let user = User::new();
    let mut old = user.daemon(&[]);
    let (slow, _term) = start_slow_session(&user);
    begin_stop(&user, &old);
    let new = user.daemon(&[]);
    signal(slow.keeper, Signal::CONT);
    assert!(old.process.wait().unwrap().success());
    assert_eq!(user.start(&["-@", OFFER]).port, new.port);
}

#[test]
fn a_daemon_waits_for_its_port_and_logins_do_not_wait_with_it() {
    let user = User::new();
    // Tests are lent ephemeral ports on 127.0.0.1 and on every address, but none on this one alone.
    let clash = UdpSocket::bind("127.0.0.5:0").unwrap();
    let port = clash.local_addr().unwrap().port();
    let mut daemon = user.server(&["daemon", "-i", "127.0.0.5", "-p", &port.to_string()]);
    let mut process = daemon.stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(process.stderr.take().unwrap()).lines();
    let _daemon = Daemon { process, port };
    let mut next_line = || log.next().unwrap().unwrap();
    assert!(next_line().contains("is in use; waiting"));
    assert_eq!(user.start(&[]).warnings, "");

    drop(clash);
    assert!(next_line().contains(&format!("listening on UDP port {port}")));
}

#[test]
#[ignore = "needs ps, tmux and 10 s"]
fn a_login_to_a_stalled_daemon_makes_no_second_session_and_evicts_nobody_later() {
    let user = User::new();
    let daemon = user.daemon(&[]);
    let session = StartedSession::start(&mut named_login(&user, "exec sed 's/^/got /'"));
    let term = session.connect();
    term.enter("one");
    term.wait_for_line("got one");

    suspend(daemon.process.id());
    assert_fails(
        &mut named_login(&user, "exec cat"),
        "did not answer in time",
    );
    signal(daemon.process.id(), Signal::CONT);
    assert_eq!(user.ids(), [session.id]);
    term.enter("two");
    term.wait_for_line("got two");
}

#[test]
#[ignore = "needs ps"]
fn an_abandoned_kill_never_runs() {
    let user = User::new();
    let daemon = user.daemon(&[]);
    let session = user.start(&[]);
    let id = u32::from_str_radix(&session.id, 16).unwrap();
    let kill = [&hex!("0007 0801 25")[..], &id.to_le_bytes()].concat();

    suspend(daemon.process.id());
    let mut requester = UnixStream::connect(user.socket()).unwrap();
    requester.write_all(&kill).unwrap();
    drop(requester);
    signal(daemon.process.id(), Signal::CONT);
    user.ids();
    let threads = format!("/proc/{}/task", daemon.process.id());
    wait_until("every request's thread to end", || {
        let threads = fs::read_dir(&threads).unwrap().flatten();
        let names = threads.flat_map(|thread| fs::read(thread.path().join("comm")));
        names.filter(|name| name == b"mpmosh-server\n").count() == 1
    });
    assert_eq!(user.ids(), [session.id.as_str()]);

    output_of(&mut user.server(&["kill", &session.id]));
    wait_until("the keeper to exit", || has_exited(session.keeper));
}

#[test]
fn logins_that_race_for_a_name_make_one_session_even_without_the_socket_folder() {
    let user = User::new();
    fs::write(user.home().join("mpmosh"), "not a folder").unwrap();
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| output_of(&mut named_login(&user, "exec cat")));
        }
    });
    assert_eq!(user.ids().len(), 1);
}
