//! The daemon, as one user sees it.

use std::collections::HashSet;
use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::{fs, thread};

use hex_literal::hex;
use mpmosh_testbed::{output_of, wait_until};
use rustix::process::Signal;

use crate::fixture::{Daemon, OFFER, SERVER, User, assert_fails};
use crate::process::{is_stopped, signal, suspend};

#[test]
fn multipath_sessions_share_the_port_and_stock_ones_get_their_own() {
    let user = User::new();
    let daemon = user.daemon(&[]);
    let sessions = [
        user.start(&["-@", OFFER]),
        user.start(&["-@", OFFER]),
        user.start(&[]),
    ];
    assert_eq!(
        sessions.each_ref().map(|s| s.port == daemon.port),
        [true, true, false]
    );
    let terms = sessions[0].terms.as_ref().unwrap();
    assert!(terms.contains(&format!("session={}", sessions[0].id)));
    assert_eq!(user.sockets().len(), 0, "a standalone host was started");

    output_of(&mut user.server(&["kill", &sessions[0].id, &sessions[2].id]));
    assert_eq!(user.ids(), [sessions[1].id.as_str()]);
}

#[test]
fn the_daemon_in_mpmosh_socket_is_preferred_to_the_users_own_and_both_are_listed() {
    let user = User::new();
    let standalone = user.start(&["-@", OFFER]);
    let own = Daemon::start(user.daemon_command(&[]).env("MPMOSH_SOCKET", ""));
    let in_own = user.start(&["-@", OFFER]);
    let named = user.daemon(&[]);
    let in_named = user.start(&["-@", OFFER]);
    assert_eq!((in_own.port, in_named.port), (own.port, named.port));

    let mut listed = user.ids();
    let mut started = [standalone.id, in_own.id, in_named.id];
    listed.sort();
    started.sort();
    assert_eq!(listed, started);
}

#[test]
fn a_user_at_the_limit_is_refused_until_a_session_ends() {
    let user = User::new();
    let _daemon = user.daemon(&["--max-sessions-per-user", "2"]);
    let [first, _] = [user.start(&[]), user.start(&[])];
    assert_fails(&mut user.new_command(&[]), "limit of 2 sessions a user");
    output_of(&mut user.server(&["kill", &first.id]));
    wait_until("the quota to be freed", || {
        user.new_command(&[]).output().unwrap().status.success()
    });
}

#[test]
fn a_daemon_out_of_descriptors_refuses_and_still_lists() {
    let user = User::new();
    let script = r#"ulimit -n 64; exec "$0" daemon --ip 127.0.0.1 --port 0"#;
    let _daemon = Daemon::start(user.command("sh").args(["-c", script, SERVER]));
    let starts = || user.new_command(&[]).output().unwrap().status.success();
    let started = (0..64).take_while(|_| starts()).count();
    assert_fails(&mut user.new_command(&[]), "out of file descriptors");
    assert!(started > 0);
    assert_eq!(user.ids().len(), started);
}

#[test]
#[ignore = "needs 25 s"]
fn a_daemon_gives_up_on_a_port_that_stays_busy() {
    let (user, other) = (User::new(), User::new());
    let daemon = user.daemon(&[]);
    let port = daemon.port.to_string();
    assert_fails(
        &mut other.server(&["daemon", "-i", "127.0.0.1", "-p", &port]),
        "is in use\nChoose another with -p.",
    );
}

#[test]
fn a_daemon_does_not_start_on_a_live_socket_or_a_file() {
    let (user, other) = (User::new(), User::new());
    let _daemon = user.daemon(&[]);
    assert_fails(&mut user.daemon_command(&[]), "a daemon is there already");

    fs::write(other.socket(), "precious").unwrap();
    assert_fails(&mut other.daemon_command(&[]), "not a socket");
    assert_eq!(fs::read(other.socket()).unwrap(), b"precious");
    fs::remove_file(other.socket()).unwrap();
}

#[test]
fn a_dead_daemons_socket_is_skipped_and_then_reused() {
    let user = User::new();
    drop(user.daemon(&[]));
    assert_eq!(user.start(&[]).warnings, "");
    assert_eq!(user.sockets().len(), 1);
    let daemon = user.daemon(&[]);
    assert_eq!(user.start(&["-@", OFFER]).port, daemon.port);
}

#[test]
fn sigterm_ends_the_sessions_and_then_the_daemon() {
    let user = User::new();
    let mut daemon = user.daemon(&[]);
    user.start(&[]);
    signal(daemon.process.id(), Signal::TERM);
    assert!(daemon.process.wait().unwrap().success());
    assert!(!user.socket().exists());
}

#[test]
fn a_daemon_of_another_version_is_skipped_with_a_warning() {
    let user = User::new();
    let listener = UnixListener::bind(user.socket()).unwrap();
    let mock = thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        stream.write_all(&hex!("0002 0807")).unwrap();
        stream.read_to_end(&mut Vec::new())
    });
    assert!(user.start(&[]).warnings.contains("it speaks version 7"));
    mock.join().unwrap().unwrap();
}

#[test]
fn bad_requests_are_refused_and_a_silent_connection_holds_up_no_other() {
    let user = User::new();
    let _daemon = user.daemon(&[]);
    let ask = |request: &[u8]| {
        let mut silent = UnixStream::connect(user.socket()).unwrap();
        let mut stream = UnixStream::connect(user.socket()).unwrap();
        stream.write_all(request).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();

        // Had the daemon served the earlier connection first, it would have timed out by now.
        silent.set_nonblocking(true).unwrap();
        let still_waits = silent.read(&mut [0]).map_err(|error| error.kind());
        assert_eq!(still_waits, Err(ErrorKind::WouldBlock));
        String::from_utf8_lossy(&answer).into_owned()
    };
    assert!(ask(&hex!("ffff")).contains("over the limit"));
    assert!(ask(&hex!("0002 ffff")).contains("cannot read the request"));
    assert!(ask(&hex!("0009 0801")).contains("cannot read the request"));
    assert!(ask(&hex!("0004 0801 1200")).contains("no terminal came"));
    assert_eq!(ask(&hex!("0004 0809 1a00")).as_bytes(), hex!("0002 0801"));
    assert_eq!(user.ids().len(), 0);
    user.start(&[]);
    assert_eq!(user.ids().len(), 1);
}

#[test]
#[ignore = "needs mosh, ps and tmux"]
fn a_flood_unread_input_and_a_stopped_keeper_hold_up_no_other_session() {
    /// An echo needs one frame, so it must come before the flooded client has shown this many.
    const MAX_FLOOD_FRAMES: usize = 100;

    let user = User::new();
    let _daemon = user.daemon(&[]);
    let flood = user
        .start(&["--", "sh", "-c", "yes flood | cat -n"])
        .connect_stock();
    flood.wait_for_text("flood");
    let not_reading = user
        .start_script("stty raw -echo; echo ready; exec sleep 600")
        .connect_stock();
    not_reading.wait_for_line("ready");
    not_reading.paste("x".repeat(200_000));
    let session = user.start(&["--", "sed", "s/^/got /"]);
    let term = session.connect_stock();
    let assert_answers_during_flood = |word| {
        let mut frames = HashSet::new();
        term.enter(word);
        term.wait_for("the answer", |screen| {
            assert!(frames.len() < MAX_FLOOD_FRAMES, "the flood went first");
            frames.insert(flood.screen());
            screen.contains(&format!("got {word}"))
        });
        let frame = flood.screen();
        flood.wait_for("the flood to go on", |screen| screen != frame);
    };
    assert_answers_during_flood("one");

    suspend(session.keeper);
    assert_answers_during_flood("two");
    assert!(is_stopped(session.keeper));
    signal(session.keeper, Signal::CONT);
    flood.press(&["C-c"]);
    assert_eq!(flood.wait_for_exit(), 0);
    assert_eq!(user.ids().len(), 2);
}

#[test]
#[ignore = "needs tmux"]
fn no_descriptor_of_the_daemon_or_another_session_reaches_a_shell() {
    let user = User::new();
    let _daemon = user.daemon(&[]);
    let _other = user.start(&["-@", OFFER, "--", "cat"]).connect();
    // The only one beyond the standard three is the directory that `ls` reads.
    let session = user.start(&["-@", OFFER, "--", "ls", "-m", "/dev/fd/"]);
    session.connect().wait_for_line("0, 1, 2, 3");
}

#[test]
#[ignore = "needs tmux"]
fn workers_each_get_their_own_sessions_datagrams() {
    let user = User::new();
    let daemon = user.daemon(&["--workers", "3"]);
    let terminals = Vec::from_iter((0..8).map(|n| {
        let session = user.start(&["-@", OFFER, "--", "sed", &format!("s/^/{n} got /")]);
        assert_eq!(session.port, daemon.port);
        session.connect()
    }));
    for (n, term) in terminals.iter().enumerate() {
        term.enter("this");
        term.wait_for_line(&format!("{n} got this"));
    }
    assert_eq!(user.ids().len(), terminals.len());
}
