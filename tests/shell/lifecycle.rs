//! How a session ends or pauses, and what it leaves behind.

use std::fs;

use mpmosh_testbed::wait_until;

use crate::desk::{Desk, LOCAL_PROMPT, REMOTE_PROMPT};

/// Turns on modes that must not outlast the session.
fn meddle(desk: &Desk) {
    desk.enter(r"printf '\e[?1049h\e[?25l\e[?1000h'");
    wait_until("the modes", || {
        desk.format("#{cursor_flag} #{mouse_any_flag}") == "0 1"
    });
}

fn assert_server_ends(desk: &Desk) {
    wait_until("the server to end", || {
        desk.net.server.pids("mpmosh-server").is_empty()
    });
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_short_commands_output_and_status_outlast_the_session() {
    let desk = Desk::new();
    desk.launch("mpmosh server -- sh -c 'echo last $0; exit 7' words");
    assert_eq!(desk.status(), 7);
    desk.wait_for_line("last words");
    assert_server_ends(&desk);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn the_session_ends_with_the_shell() {
    let desk = Desk::logged_in();
    meddle(&desk);
    desk.press(&["C-d"]);
    assert_eq!(desk.status(), 0);
    assert_server_ends(&desk);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn the_escape_key_lists_its_commands_and_quits() {
    for (variable, key) in [("", "C-^"), ("MOSH_ESCAPE_KEY='~'", "~")] {
        let desk = Desk::new();
        desk.log_in(&format!("{variable} mpmosh server"));
        meddle(&desk);
        desk.press(&[key]);
        desk.wait_for_text(". quits");
        desk.press(&["."]);
        assert_eq!(desk.status(), 0);
        assert_server_ends(&desk);
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn every_signal_restores_the_terminal() {
    for signal in ["TERM", "INT", "HUP", "QUIT", "USR1"] {
        let desk = Desk::logged_in();
        meddle(&desk);
        let client = &desk.net.client;
        client.sh(&format!("kill -{signal} {}", client.pids("mpmosh")[0]));
        // Bash abandons a command line only if SIGINT kills, which it must not.
        assert_eq!(desk.status(), 0, "{signal}");
        assert_server_ends(&desk);
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn closing_the_terminal_ends_the_session() {
    let desk = Desk::logged_in();
    desk.run(&["respawn-pane", "-k", "cat"]);
    assert_server_ends(&desk);
    wait_until("the client to end", || {
        desk.net.client.pids("mpmosh").is_empty()
    });
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_suspended_client_lends_the_terminal_and_takes_it_back() {
    for backend in ["uring", "epoll"] {
        let desk = Desk::new();
        desk.enter(&format!("MPMOSH_BACKEND={backend} mpmosh server"));
        desk.wait_for_line(REMOTE_PROMPT);
        meddle(&desk);
        desk.press(&["C-^", "C-z"]);
        desk.wait_for("the local prompt", |screen| {
            screen.trim_end().ends_with(LOCAL_PROMPT)
        });
        desk.assert_restored();
        desk.enter("echo on $(hostname)");
        desk.wait_for_line("on client");
        desk.enter("fg");
        wait_until("the modes again", || {
            desk.format("#{mouse_any_flag}") == "1"
        });
        desk.assert_shell_works();
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn the_bar_comes_and_goes_with_contact() {
    let desk = Desk::logged_in();
    desk.cut_all();
    desk.enter("echo typed $((1 + 1))");
    let screen = desk.wait_for_text("mpmosh: no contact for");
    assert!(screen.trim_end().ends_with("To quit: Ctrl-^ ."), "{screen}");
    desk.net.link(1).restore();
    desk.wait_for_line("typed 2");
    desk.wait_for("the bar to go", |screen| !screen.contains("mpmosh:"));

    desk.cut_all();
    desk.press(&["C-^", "."]);
    assert_eq!(desk.status(), 1);
    desk.wait_for_text("may still be running");
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_large_paste_that_is_echoed_arrives_byte_for_byte() {
    let mut rng = fastrand::Rng::with_seed(1);
    let paste: Vec<u8> = (0..256 << 10).map(|_| rng.u8(b' '..=b'~')).collect();
    for login in ["mpmosh server", "mpmosh --server=mosh-server server"] {
        let desk = Desk::new();
        desk.log_in(login);
        // With a stock server only our client is under test, so there the paste is not echoed.
        let echo = if login.contains("mosh-server") {
            ">"
        } else {
            "| tee"
        };
        desk.enter(&format!(
            "stty raw -echo; echo go$?; head -c {} {echo} got; stty sane; echo; echo done$?",
            paste.len()
        ));
        desk.wait_for_line("go0");
        desk.paste(&paste);
        desk.wait_for_line("done0");
        assert!(fs::read(desk.net.server.home("alice").join("got")).unwrap() == paste);
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn ctrl_c_stops_a_flood() {
    let desk = Desk::logged_in();
    desk.enter("base64 /dev/urandom");
    desk.wait_for("the flood", |screen| {
        screen.lines().filter(|line| line.len() == 76).count() > 20
    });
    desk.press(&["C-c"]);
    desk.wait_for_text(REMOTE_PROMPT);
    desk.assert_shell_works();
}
