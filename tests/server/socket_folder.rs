//! Sessions can be listed and attached whatever becomes of the user's socket folder.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use mpmosh_testbed::{output_of, wait_until};
use rustix::process::Signal;

use crate::fixture::{Daemon, OFFER, StartedSession, User};
use crate::process::signal;

const MISHAPS: [fn(&Path); 3] = [
    |folder| {
        fs::create_dir_all(folder).unwrap();
        fs::set_permissions(folder, Permissions::from_mode(0o770)).unwrap();
    },
    |folder| drop(fs::remove_dir_all(folder)),
    |folder| {
        drop(fs::remove_dir_all(folder));
        fs::write(folder, "not a folder").unwrap();
    },
];

fn offer() -> String {
    format!("{OFFER},with=reattach,name=w")
}

/// Starts the session `w`, and leaves it with a running shell and no client.
fn start_and_leave(user: &User) -> StartedSession {
    let session = user.start(&["-@", &offer(), "--", "sed", "s/^/got /"]);
    let term = session.connect();
    term.enter("one");
    term.wait_for_line("got one");
    term.press(&["C-^", "d"]);
    term.wait_for_exit();
    session
}

#[track_caller]
fn assert_can_be_listed_attached_and_killed(user: &User, mut session: StartedSession) {
    wait_until("the session to be listed", || {
        user.ids() == [session.id.as_str()]
    });
    let printed = output_of(&mut user.new_command(&["-@", &offer()]));
    let after = |prefix| printed.lines().find_map(|line| line.strip_prefix(prefix));
    let (port, key) = after("MOSH CONNECT ").unwrap().split_once(' ').unwrap();
    (session.port, session.key) = (port.parse().unwrap(), key.into());
    session.terms = after("MPMOSH TERMS ").map(Into::into);
    let term = session.connect();
    term.wait_for_line("got one");
    term.enter("two");
    term.wait_for_line("got two");

    assert_eq!(user.ids(), [session.id]);
    output_of(&mut user.server(&["kill", "w"]));
    term.wait_for_exit();
}

fn stop(mut daemon: Daemon) {
    signal(daemon.process.id(), Signal::TERM);
    assert!(daemon.process.wait().unwrap().success());
}

#[test]
#[ignore = "needs tmux"]
fn a_keeper_is_orphaned_after_the_folder_is_lost() {
    for mishap in MISHAPS {
        let user = User::new();
        let daemon = user.daemon(&[]);
        let session = start_and_leave(&user);
        mishap(&user.home().join("mpmosh"));
        stop(daemon);
        assert_can_be_listed_attached_and_killed(&user, session);
    }
}

#[test]
#[ignore = "needs tmux"]
fn the_folder_is_lost_while_an_orphaned_keeper_listens() {
    for mishap in MISHAPS {
        let user = User::new();
        let daemon = user.daemon(&[]);
        let session = start_and_leave(&user);
        stop(daemon);
        wait_until("the keeper to listen", || !user.sockets().is_empty());
        mishap(&user.home().join("mpmosh"));
        assert_can_be_listed_attached_and_killed(&user, session);
    }
}

#[test]
#[ignore = "needs tmux"]
fn the_folder_is_lost_while_a_standalone_host_or_the_users_daemon_listens() {
    for (mishap, has_daemon) in MISHAPS.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let user = User::new();
        let own_daemon = || Daemon::start(user.daemon_command(&[]).env("MPMOSH_SOCKET", ""));
        let _daemon = has_daemon.then(own_daemon);
        let session = start_and_leave(&user);
        mishap(&user.home().join("mpmosh"));
        assert_can_be_listed_attached_and_killed(&user, session);
    }
}
