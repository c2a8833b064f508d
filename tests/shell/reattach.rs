//! Leaving a shell running, and coming back to it.

use std::process::{Child, Stdio};

use mpmosh_testbed::{output_of, wait_until};
use serde_json::Value;

use crate::desk::{Desk, REMOTE_PROMPT, open_terminal};

/// Alice's sessions on the server.
fn sessions(desk: &Desk) -> Vec<Value> {
    let mut list = desk.net.server.command_as("alice", "mpmosh-server");
    serde_json::from_str(&output_of(list.args(["list", "--json"]))).unwrap()
}

fn only_id(desk: &Desk) -> String {
    let [session] = &sessions(desk)[..] else {
        panic!("not one session: {:?}", sessions(desk))
    };
    session["id"].as_str().unwrap().into()
}

/// Starts a daemon as root, which every user's sessions go to.
fn start_daemon(desk: &Desk) -> Child {
    let mut command = desk.net.server.command("mpmosh-server");
    let mut daemon = command
        .arg("daemon")
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // Its first word is that it listens.
    std::io::Read::read_exact(daemon.stderr.as_mut().unwrap(), &mut [0]).unwrap();
    daemon
}

fn stop(desk: &Desk, mut daemon: Child, signal: &str) {
    desk.net
        .server
        .sh(&format!("kill -{signal} {}", daemon.id()));
    daemon.wait().unwrap();
}

/// Gives the remote shell something to be known by.
fn mark(desk: &Desk) {
    desk.enter("mark=6; echo marked$?");
    desk.wait_for_line("marked0");
}

#[track_caller]
fn assert_is_marked(desk: &Desk) {
    let number = fastrand::u16(..);
    desk.enter(&format!("echo {number} is $((mark * 7))"));
    desk.wait_for_line(&format!("{number} is 42"));
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_named_session_outlives_its_terminal_with_screen_modes_and_history() {
    for with_daemon in [false, true] {
        let mut desk = Desk::new();
        let daemon = with_daemon.then(|| start_daemon(&desk));
        desk.log_in("mpmosh --session work server");
        mark(&desk);
        desk.enter(r"seq 100; printf '\e]52;c;b2s=\a\e[?1000h'; echo last$?");
        desk.wait_for_line("last0");
        assert_eq!(
            sessions(&desk)[0]["port"],
            if with_daemon { 60000 } else { 60001 }
        );

        desk.reopen(100, 30);
        wait_until("the first client to go", || {
            desk.net.client.pids("mpmosh").is_empty()
        });
        desk.run(&["set", "-s", "set-clipboard", "on"]);
        desk.log_in("mpmosh --session work server");
        desk.wait_for_line("last0");
        let numbers: String = (1..=100).map(|number| format!("\n{number}")).collect();
        wait_until("the history", || desk.history().contains(&numbers));
        wait_until("the mouse mode", || desk.format("#{mouse_any_flag}") == "1");
        assert_eq!(
            desk.run(&["list-buffers"]),
            "",
            "an old copy was made again"
        );
        assert_is_marked(&desk);
        desk.enter("stty size");
        desk.wait_for_line("30 100");

        // A terminal that has hung up has no size to pass on.
        desk.enter("clear; printf '\\e[?1049h\\e[28;95Hfar'; read _; exit 5");
        desk.wait_for_text("  far");
        desk.reopen(100, 30);
        wait_until("the second client to go", || {
            desk.net.client.pids("mpmosh").is_empty()
        });
        desk.launch("mpmosh --session work server");
        desk.wait_for_text("  far");
        desk.enter("");
        assert_eq!(desk.status(), 5);
        daemon
            .into_iter()
            .for_each(|daemon| stop(&desk, daemon, "TERM"));
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_detached_session_is_listed_mentioned_and_only_its_owners() {
    let desk = Desk::new();
    let daemon = start_daemon(&desk);
    desk.log_in("mpmosh server");
    mark(&desk);
    let id = only_id(&desk);
    desk.press(&["C-^", "d"]);
    assert_eq!(desk.status(), 0);
    desk.wait_for_text(&format!("mpmosh --attach {id} server"));

    desk.launch("mpmosh --list server | grep bash | grep -vc ' 0B '");
    desk.wait_for_line("1");
    for user in ["bob", "root"] {
        desk.launch(&format!(
            "echo as {user}; mpmosh --attach {id} {user}@server"
        ));
        desk.wait_for_line(&format!("as {user}"));
        assert_eq!(desk.status(), 1);
        desk.wait_for_text(&format!("you have no session {id}"));
    }

    desk.log_in("mpmosh server");
    desk.wait_for_text("You have 1 detached mpmosh session");
    desk.wait_for_text(&id);
    desk.enter("exit");
    desk.status();
    desk.log_in(&format!("mpmosh --attach {id} server"));
    assert_is_marked(&desk);
    stop(&desk, daemon, "TERM");
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn a_client_that_is_taken_over_is_told_when_it_wakes_and_its_keys_do_nothing() {
    for (login, client, status) in [
        ("mpmosh server", "mpmosh", 1),
        ("mosh --server=mpmosh-server server", "mosh-client", 0),
    ] {
        let desk = Desk::new();
        // With no job control, the shell goes on waiting for a client that is stopped.
        desk.log_in(&format!("set +m; {login}"));
        mark(&desk);
        let first = desk.net.client.pids(client)[0];
        desk.net.client.sh(&format!("kill -STOP {first}"));

        let second = open_terminal(&desk.net, 80, 24);
        second.enter(&format!("mpmosh --attach {} server", only_id(&desk)));
        second.wait_for_line("marked0");
        desk.enter("mark=0");
        desk.net.client.sh(&format!("kill -CONT {first}"));
        assert_eq!(desk.status(), status);
        assert_eq!(
            desk.screen().contains("taken the session over"),
            client == "mpmosh"
        );
        second.enter("echo $((mark * 7))");
        second.wait_for_line("42");
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_shell_outlives_its_daemon_however_that_ends() {
    let mut desk = Desk::new();
    let daemon = start_daemon(&desk);
    desk.log_in("mpmosh --session work server");
    mark(&desk);
    let id = only_id(&desk);

    // An upgrade: a new file in the old one's place, and a restart.
    desk.net.server.sh(
        "cd /usr/local/bin; cp mpmosh-server new; umount -l mpmosh-server; mv new mpmosh-server",
    );
    stop(&desk, daemon, "TERM");
    assert_eq!(desk.status(), 1);
    desk.wait_for_text("mpmosh --session work server");
    let daemon = start_daemon(&desk);
    desk.log_in("mpmosh --session work server");
    assert_is_marked(&desk);
    assert_eq!(
        (only_id(&desk), &sessions(&desk)[0]["port"]),
        (id.clone(), &60000.into())
    );

    // A crash, with no daemon to come back to.
    stop(&desk, daemon, "KILL");
    desk.reopen(80, 24);
    wait_until("the keeper to answer", || sessions(&desk).len() == 1);
    assert_eq!(sessions(&desk)[0]["port"], Value::Null);
    desk.launch(&format!("mpmosh --attach {id} server"));
    desk.wait_for_text(REMOTE_PROMPT);
    assert_is_marked(&desk);
    desk.enter("exit 3");
    assert_eq!(desk.status(), 3);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_daemon_that_stops_leaves_the_screen_modes_and_history_with_the_keeper() {
    let mut desk = Desk::new();
    let daemon = start_daemon(&desk);
    desk.log_in("mpmosh --session work server");
    // More history than the keeper's connection takes at once, under a program that never redraws.
    desk.enter(r"seq -f %070.0f 4000; printf '\e[?1049h\e[?1000hdrawn\n'; read; tput rmcup");
    desk.wait_for_line("drawn");
    stop(&desk, daemon, "TERM");

    desk.reopen(100, 30);
    wait_until("the keeper to answer", || sessions(&desk).len() == 1);
    desk.launch("mpmosh --session work server");
    desk.wait_for_line("drawn");
    wait_until("the modes", || {
        desk.format("#{alternate_on} #{mouse_any_flag}") == "1 1"
    });
    desk.enter("");
    let numbers = String::from_iter((1..=4000).map(|number| format!("\n{number:070}")));
    wait_until("the history", || {
        desk.history()
            .contains(&format!("{numbers}\n{REMOTE_PROMPT}"))
    });
}

#[test]
#[ignore = "needs root, sshd, tmux and less"]
fn after_a_crash_a_full_screen_program_redraws_and_has_its_modes() {
    let mut desk = Desk::new();
    let daemon = start_daemon(&desk);
    desk.log_in("mpmosh --session work server");
    desk.enter("seq -f row%.0f 99 | less");
    desk.wait_for_line("row23");
    stop(&desk, daemon, "KILL");

    desk.reopen(80, 24);
    wait_until("the keeper to answer", || sessions(&desk).len() == 1);
    desk.launch("mpmosh --session work server");
    desk.wait_for_line("row23");
    desk.press(&["Down"]);
    desk.wait_for_line("row24");
    desk.press(&["q"]);
    desk.wait_for_line(REMOTE_PROMPT);
    assert!(!desk.history().contains("row"));
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn the_time_without_contact_goes_on_counting_without_a_host() {
    for signal in ["TERM", "KILL"] {
        let desk = Desk::new();
        let daemon = start_daemon(&desk);
        desk.log_in("mpmosh server");
        desk.press(&["C-^", "d"]);
        desk.status();
        let silence = || sessions(&desk).first()?["last_contact_seconds"].as_f64();
        wait_until("a second to pass", || silence() > Some(1.0));
        stop(&desk, daemon, signal);
        let mut first = None;
        wait_until("the keeper to answer", || {
            first = silence();
            first.is_some()
        });
        assert!(first > Some(0.9), "{signal}: {first:?}");
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_session_without_a_host_can_be_killed() {
    let desk = Desk::new();
    let daemon = start_daemon(&desk);
    desk.log_in("mpmosh server");
    let id = only_id(&desk);
    stop(&desk, daemon, "KILL");
    wait_until("the keeper to answer", || sessions(&desk).len() == 1);
    output_of(
        desk.net
            .server
            .command_as("alice", "mpmosh-server")
            .args(["kill", &id]),
    );
    wait_until("the shell to end", || {
        desk.net.server.pids("bash").is_empty()
    });
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn a_stock_server_cannot_keep_a_session_and_says_so() {
    let desk = Desk::new();
    desk.launch("mpmosh --session work --server=mosh-server server");
    assert_eq!(desk.status(), 1);
    desk.wait_for_text("cannot keep a session");
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn logins_that_race_for_a_name_make_one_session() {
    let desk = Desk::new();
    let new = "mpmosh-server new -@ mpmosh,wire=1,with=reattach,name=work";
    let script = format!("for i in 1 2 3 4 5 6; do {new} & done; wait");
    output_of(
        desk.net
            .server
            .command_as("alice", "sh")
            .args(["-c", &script]),
    );
    only_id(&desk);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_mistake_does_not_throw_out_the_client_that_has_the_session() {
    let desk = Desk::new();
    desk.log_in("mpmosh --session work server");
    mark(&desk);
    desk.enter("mpmosh --local --session work");
    desk.wait_for_text("inside that session already");

    let second = open_terminal(&desk.net, 80, 24);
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
    assert_is_marked(&desk);
}
