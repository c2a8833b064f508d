//! Detaching from a session and attaching to it again.

use std::process::{Child, Stdio};

use mpmosh_testbed::{output_of, wait_until};
use serde_json::Value;

use crate::fixture::{Laptop, REMOTE_PROMPT, open_terminal};

/// Alice's sessions on the server.
fn sessions(laptop: &Laptop) -> Vec<Value> {
    let mut list = laptop.net.server.command_as("alice", "mpmosh-server");
    serde_json::from_str(&output_of(list.args(["list", "--json"]))).unwrap()
}

fn only_session_id(laptop: &Laptop) -> String {
    let [session] = &sessions(laptop)[..] else {
        panic!("not one session: {:?}", sessions(laptop))
    };
    session["id"].as_str().unwrap().into()
}

/// Starts a daemon as root, which every user's sessions go to.
fn start_daemon(laptop: &Laptop) -> Child {
    let mut command = laptop.net.server.command("mpmosh-server");
    let mut daemon = command
        .arg("daemon")
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // Its first output says that it is listening.
    std::io::Read::read_exact(daemon.stderr.as_mut().unwrap(), &mut [0]).unwrap();
    daemon
}

fn stop_daemon(laptop: &Laptop, mut daemon: Child, signal: &str) {
    laptop
        .net
        .server
        .sh(&format!("kill -{signal} {}", daemon.id()));
    daemon.wait().unwrap();
}

/// Waits until the only session, whose host has stopped, is listed again by its keeper.
#[track_caller]
fn wait_for_keeper(laptop: &Laptop) {
    wait_until("the keeper to answer", || sessions(laptop).len() == 1);
}

/// Sets a variable in the remote shell, by which [`assert_same_shell`] recognises it.
fn mark_shell(laptop: &Laptop) {
    laptop.enter("mark=6; echo marked$?");
    laptop.wait_for_line("marked0");
}

#[track_caller]
fn assert_same_shell(laptop: &Laptop) {
    let number = fastrand::u16(..);
    laptop.enter(&format!("echo {number} is $((mark * 7))"));
    laptop.wait_for_line(&format!("{number} is 42"));
}

/// Starts a daemon, and logs in to a session on it that is called `work`.
fn named_session_on_daemon() -> (Laptop, Child) {
    let laptop = Laptop::new();
    let daemon = start_daemon(&laptop);
    laptop.log_in("mpmosh --session work server");
    (laptop, daemon)
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_named_session_outlives_its_terminal_with_screen_modes_and_history() {
    for with_daemon in [false, true] {
        let mut laptop = Laptop::new();
        let daemon = with_daemon.then(|| start_daemon(&laptop));
        laptop.log_in("mpmosh --session work server");
        mark_shell(&laptop);
        laptop.enter(r"seq 100; printf '\e]52;c;b2s=\a\e[?1000h'; echo last$?");
        laptop.wait_for_line("last0");
        assert_eq!(
            sessions(&laptop)[0]["port"],
            if with_daemon { 60000 } else { 60001 }
        );

        laptop.reopen(100, 30);
        wait_until("the first client to go", || {
            laptop.net.client.pids("mpmosh").is_empty()
        });
        laptop.run(&["set", "-s", "set-clipboard", "on"]);
        laptop.log_in("mpmosh --session work server");
        laptop.wait_for_line("last0");
        let numbers: String = (1..=100).map(|number| format!("\n{number}")).collect();
        wait_until("the history", || laptop.history().contains(&numbers));
        wait_until("the mouse mode", || {
            laptop.format("#{mouse_any_flag}") == "1"
        });
        assert_eq!(
            laptop.run(&["list-buffers"]),
            "",
            "an old clipboard copy was replayed"
        );
        assert_same_shell(&laptop);
        laptop.enter("stty size");
        laptop.wait_for_line("30 100");

        // A terminal that has hung up has no size to pass on.
        laptop.enter("clear; printf '\\e[?1049h\\e[28;95Hfar'; read _; exit 5");
        laptop.wait_for_text("  far");
        laptop.reopen(100, 30);
        wait_until("the second client to go", || {
            laptop.net.client.pids("mpmosh").is_empty()
        });
        laptop.launch("mpmosh --session work server");
        laptop.wait_for_text("  far");
        laptop.enter("");
        assert_eq!(laptop.wait_for_status(), 5);
        daemon
            .into_iter()
            .for_each(|daemon| stop_daemon(&laptop, daemon, "TERM"));
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_detached_session_is_listed_shown_at_login_and_closed_to_other_users() {
    let laptop = Laptop::new();
    let daemon = start_daemon(&laptop);
    laptop.log_in("mpmosh server");
    mark_shell(&laptop);
    let id = only_session_id(&laptop);
    laptop.press(&["C-^", "d"]);
    assert_eq!(laptop.wait_for_status(), 0);
    laptop.wait_for_text(&format!("mpmosh --attach {id} server"));

    laptop.launch("mpmosh --list server | grep bash | grep -vc ' 0B '");
    laptop.wait_for_line("1");
    for user in ["bob", "root"] {
        laptop.launch(&format!(
            "echo as {user}; mpmosh --attach {id} {user}@server"
        ));
        laptop.wait_for_line(&format!("as {user}"));
        assert_eq!(laptop.wait_for_status(), 1);
        laptop.wait_for_text(&format!("you have no session {id}"));
    }

    laptop.log_in("mpmosh server");
    laptop.wait_for_text("You have 1 detached mpmosh session");
    laptop.wait_for_text(&id);
    laptop.enter("exit");
    laptop.wait_for_status();
    laptop.log_in(&format!("mpmosh --attach {id} server"));
    assert_same_shell(&laptop);
    stop_daemon(&laptop, daemon, "TERM");
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn a_client_that_is_taken_over_is_told_when_it_wakes_and_its_keys_do_nothing() {
    for (login, client, status) in [
        ("mpmosh server", "mpmosh", 1),
        ("mosh --server=mpmosh-server server", "mosh-client", 0),
    ] {
        let laptop = Laptop::new();
        // With no job control, the shell goes on waiting for a client that is stopped.
        laptop.log_in(&format!("set +m; {login}"));
        mark_shell(&laptop);
        let first = laptop.net.client.pids(client)[0];
        laptop.net.client.sh(&format!("kill -STOP {first}"));

        let second = open_terminal(&laptop.net, 80, 24);
        second.enter(&format!(
            "mpmosh --attach {} server",
            only_session_id(&laptop)
        ));
        second.wait_for_line("marked0");
        laptop.enter("mark=0");
        laptop.net.client.sh(&format!("kill -CONT {first}"));
        assert_eq!(laptop.wait_for_status(), status);
        assert_eq!(
            laptop.screen().contains("taken the session over"),
            client == "mpmosh"
        );
        second.enter("echo $((mark * 7))");
        second.wait_for_line("42");
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_shell_outlives_its_daemon_however_that_ends() {
    let (mut laptop, daemon) = named_session_on_daemon();
    mark_shell(&laptop);
    let id = only_session_id(&laptop);

    // An upgrade: a new file in the old one's place, and a restart.
    laptop.net.server.sh(
        "cd /usr/local/bin; cp mpmosh-server new; umount -l mpmosh-server; mv new mpmosh-server",
    );
    stop_daemon(&laptop, daemon, "TERM");
    laptop.wait_for_text("for the server to restart");
    let daemon = start_daemon(&laptop);
    assert_same_shell(&laptop);
    assert_eq!(
        (only_session_id(&laptop), &sessions(&laptop)[0]["port"]),
        (id.clone(), &60000.into())
    );

    // A crash, with no daemon to come back to.
    stop_daemon(&laptop, daemon, "KILL");
    laptop.reopen(80, 24);
    wait_for_keeper(&laptop);
    assert_eq!(sessions(&laptop)[0]["port"], Value::Null);
    laptop.launch(&format!("mpmosh --attach {id} server"));
    laptop.wait_for_text(REMOTE_PROMPT);
    assert_same_shell(&laptop);
    laptop.enter("exit 3");
    assert_eq!(laptop.wait_for_status(), 3);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_daemon_that_stops_leaves_the_screen_modes_and_history_with_the_keeper() {
    let (mut laptop, daemon) = named_session_on_daemon();
    // More history than the keeper's connection takes at once, under a program that never redraws.
    laptop.enter(r"seq -f %070.0f 4000; printf '\e[?1049h\e[?1000hdrawn\n'; read; tput rmcup");
    laptop.wait_for_line("drawn");
    stop_daemon(&laptop, daemon, "TERM");

    laptop.reopen(100, 30);
    wait_for_keeper(&laptop);
    laptop.launch("mpmosh --session work server");
    laptop.wait_for_line("drawn");
    wait_until("the modes", || {
        laptop.format("#{alternate_on} #{mouse_any_flag}") == "1 1"
    });
    laptop.enter("");
    let numbers = String::from_iter((1..=4000).map(|number| format!("\n{number:070}")));
    wait_until("the history", || {
        laptop
            .history()
            .contains(&format!("{numbers}\n{REMOTE_PROMPT}"))
    });
}

#[test]
#[ignore = "needs root, sshd, tmux and less"]
fn after_a_crash_a_full_screen_program_redraws_and_has_its_modes() {
    let (mut laptop, daemon) = named_session_on_daemon();
    laptop.enter("seq -f row%.0f 99 | less");
    laptop.wait_for_line("row23");
    stop_daemon(&laptop, daemon, "KILL");

    laptop.reopen(80, 24);
    wait_for_keeper(&laptop);
    laptop.launch("mpmosh --session work server");
    laptop.wait_for_line("row23");
    laptop.press(&["Down"]);
    laptop.wait_for_line("row24");
    laptop.press(&["q"]);
    laptop.wait_for_line(REMOTE_PROMPT);
    assert!(!laptop.history().contains("row"));
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn the_time_without_contact_goes_on_counting_without_a_host() {
    for signal in ["TERM", "KILL"] {
        let laptop = Laptop::new();
        let daemon = start_daemon(&laptop);
        laptop.log_in("mpmosh server");
        laptop.press(&["C-^", "d"]);
        laptop.wait_for_status();
        let last_contact = || sessions(&laptop).first()?["last_contact_seconds"].as_f64();
        wait_until("a second to pass", || last_contact() > Some(1.0));
        stop_daemon(&laptop, daemon, signal);
        let mut first = None;
        wait_until("the keeper to answer", || {
            first = last_contact();
            first.is_some()
        });
        assert!(first > Some(0.9), "{signal}: {first:?}");
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_session_without_a_host_can_be_killed() {
    let laptop = Laptop::new();
    let daemon = start_daemon(&laptop);
    laptop.log_in("mpmosh server");
    let id = only_session_id(&laptop);
    stop_daemon(&laptop, daemon, "KILL");
    wait_for_keeper(&laptop);
    output_of(
        laptop
            .net
            .server
            .command_as("alice", "mpmosh-server")
            .args(["kill", &id]),
    );
    wait_until("the shell to end", || {
        laptop.net.server.pids("bash").is_empty()
    });
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn a_stock_server_cannot_keep_a_session_and_says_so() {
    let laptop = Laptop::new();
    laptop.launch("mpmosh --session work --server=mosh-server server");
    assert_eq!(laptop.wait_for_status(), 1);
    laptop.wait_for_text("cannot keep a session");
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn logins_that_race_for_a_name_make_one_session() {
    let laptop = Laptop::new();
    let new = "mpmosh-server new -@ mpmosh,wire=1,with=reattach,name=work";
    let script = format!("for i in 1 2 3 4 5 6; do {new} & done; wait");
    output_of(
        laptop
            .net
            .server
            .command_as("alice", "sh")
            .args(["-c", &script]),
    );
    only_session_id(&laptop);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_failed_attach_does_not_disconnect_the_current_client() {
    let laptop = Laptop::new();
    laptop.log_in("mpmosh --session work server");
    mark_shell(&laptop);
    laptop.enter("mpmosh --local --session work");
    laptop.wait_for_text("inside that session already");

    let second = open_terminal(&laptop.net, 80, 24);
    for (round, mistake) in [
        "mpmosh --only etho",
        "mpmosh --log /no/such/folder",
        "MPMOSH_BACKEND=kqueue mpmosh",
        "MOSH_PREDICTION_DISPLAY=sometimes mpmosh",
    ]
    .iter()
    .enumerate()
    {
        second.enter(&format!(
            "{mistake} --session work server; echo {round} ends $?"
        ));
        second.wait_for_line(&format!("{round} ends 1"));
    }
    assert_same_shell(&laptop);
}
