//! `new`, `list` and `kill` with no daemon and no client.

use std::fs::{self, Permissions};
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;

use mpmosh_testbed::output_of;
use rustix::process::Signal;

use crate::fixture::{OFFER, StartedSession, User, assert_fails};
use crate::process::signal;

#[test]
fn a_session_is_listed_until_it_is_killed() {
    let user = User::new();
    let session = user.start(&["--", "vi", "a b\x1b"]);
    assert_eq!((session.key.len(), session.warnings.as_str()), (22, ""));
    assert!(UdpSocket::bind(("127.0.0.1", session.port)).is_err());

    let [listed] = &user.list()[..] else { panic!() };
    assert_eq!(listed["id"], session.id);
    assert_eq!(listed["port"], session.port);
    assert_eq!(listed["command"], r"vi 'a b\u{1b}'");
    assert!(listed["last_contact_seconds"].is_null());
    assert!(output_of(&mut user.server(&["list"])).contains(&session.id));

    output_of(&mut user.server(&["kill", &session.id]));
    user.wait_until_sessions_end();
    assert_fails(
        &mut user.server(&["kill", &session.id]),
        "you have no session",
    );
}

#[test]
fn a_session_can_be_killed_by_its_name() {
    let user = User::new();
    let start = |name| user.start(&["-@", &format!("{OFFER},with=reattach,name={name}")]);
    let [_, kept] = ["cafe", "work"].map(start);
    output_of(&mut user.server(&["kill", "cafe"]));
    assert_eq!(user.ids(), [kept.id]);
}

#[test]
fn terms_are_printed_only_for_an_offer() {
    let user = User::new();
    assert_eq!(user.start(&[]).terms, None);
    assert_eq!(user.start(&["-@", "something else"]).terms, None);
    assert!(
        !user
            .start(&["-@", OFFER])
            .terms
            .unwrap()
            .contains("session=")
    );
}

#[test]
fn a_busy_port_is_reported_and_leaves_no_session() {
    let user = User::new();
    let busy = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = busy.local_addr().unwrap().port().to_string();
    let cause = format!("UDP port {port} is in use\nChoose another with -p.");
    assert_fails(&mut user.new_command(&["-p", &port]), &cause);
    user.wait_until_sessions_end();
}

#[test]
fn bad_settings_are_explained() {
    let user = User::new();
    assert_fails(&mut user.new_command(&["-p", "9:8"]), "a rising range");
    assert_fails(&mut user.new_command(&["-l", "LANG"]), "LANG=C.UTF-8");
    assert_fails(
        &mut user.server(&["kill", "xyz"]),
        "you have no session xyz",
    );
    assert_fails(&mut user.server(&["lst"]), "one of new, daemon, list");
    assert_fails(
        user.new_command(&[]).env("MPMOSH_BACKEND", "abacus"),
        "abacus",
    );
    let session =
        StartedSession::start(user.new_command(&[]).env("MOSH_SERVER_NETWORK_TMOUT", "1h"));
    assert!(session.warnings.contains("whole number of seconds"));
}

#[test]
fn signals_to_the_keeper_end_the_session() {
    let user = User::new();
    for fatal in [Signal::TERM, Signal::INT, Signal::USR1, Signal::KILL] {
        signal(user.start(&[]).keeper, fatal);
        user.wait_until_sessions_end();
    }
}

#[test]
#[ignore = "needs a minute"]
fn a_session_ends_if_no_client_ever_connects() {
    let user = User::new();
    user.start(&[]);
    // The timeout is 60 s, and so is the longest wait. This keeps the two apart.
    std::thread::sleep(std::time::Duration::from_secs(30));
    user.wait_until_sessions_end();
}

#[test]
fn a_directory_that_others_may_write_to_is_not_used() {
    let user = User::new();
    let directory = user.home().join("mpmosh");
    fs::create_dir(&directory).unwrap();
    fs::set_permissions(&directory, Permissions::from_mode(0o777)).unwrap();
    let session = user.start(&[]);
    assert_eq!(user.sockets().len(), 0);
    assert_eq!(user.ids(), [session.id]);
}

#[test]
fn the_socket_of_a_dead_host_is_removed() {
    let user = User::new();
    user.start(&[]);
    let stale = user.sockets()[0].with_file_name(format!("standalone-{}.sock", i32::MAX));
    drop(std::os::unix::net::UnixListener::bind(&stale).unwrap());
    assert_eq!((user.ids().len(), user.sockets().len()), (1, 1));
}
