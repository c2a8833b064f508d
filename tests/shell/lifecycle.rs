//! How a session ends or pauses, and what it leaves behind.

use std::fs;

use mpmosh_testbed::wait_until;

use crate::fixture::{LOCAL_PROMPT, Laptop, REMOTE_PROMPT};

/// Turns on modes that must not outlast the session.
fn set_terminal_modes(laptop: &Laptop) {
    laptop.enter(r"printf '\e[?1049h\e[?25l\e[?1000h'");
    wait_until("the modes", || {
        laptop.format("#{cursor_flag} #{mouse_any_flag}") == "0 1"
    });
}

fn assert_server_ends(laptop: &Laptop) {
    wait_until("the server to end", || {
        laptop.net.server.pids("mpmosh-server").is_empty()
    });
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_short_commands_output_and_status_outlast_the_session() {
    let laptop = Laptop::new();
    laptop.launch("mpmosh server -- sh -c 'echo last $0; exit 7' words");
    assert_eq!(laptop.wait_for_status(), 7);
    laptop.wait_for_line("last words");
    assert_server_ends(&laptop);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn the_session_ends_with_the_shell() {
    let laptop = Laptop::logged_in();
    set_terminal_modes(&laptop);
    laptop.press(&["C-d"]);
    assert_eq!(laptop.wait_for_status(), 0);
    assert_server_ends(&laptop);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn the_escape_key_lists_its_commands_and_quits() {
    for (variable, key) in [("", "C-^"), ("MOSH_ESCAPE_KEY='~'", "~")] {
        let laptop = Laptop::new();
        laptop.log_in(&format!("{variable} mpmosh server"));
        set_terminal_modes(&laptop);
        laptop.press(&[key]);
        laptop.wait_for_text(". quits");
        laptop.press(&["."]);
        assert_eq!(laptop.wait_for_status(), 0);
        assert_server_ends(&laptop);
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn every_signal_restores_the_terminal() {
    for signal in ["TERM", "INT", "HUP", "QUIT", "USR1"] {
        let laptop = Laptop::logged_in();
        set_terminal_modes(&laptop);
        let client = &laptop.net.client;
        client.sh(&format!("kill -{signal} {}", client.pids("mpmosh")[0]));
        // Bash abandons a command line only if SIGINT kills, which it must not.
        assert_eq!(laptop.wait_for_status(), 0, "{signal}");
        assert_server_ends(&laptop);
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn closing_the_terminal_ends_the_session() {
    let laptop = Laptop::logged_in();
    laptop.run(&["respawn-pane", "-k", "cat"]);
    assert_server_ends(&laptop);
    wait_until("the client to end", || {
        laptop.net.client.pids("mpmosh").is_empty()
    });
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_suspended_client_restores_the_terminal_and_resumes() {
    for backend in ["uring", "epoll"] {
        let laptop = Laptop::new();
        laptop.enter(&format!("MPMOSH_BACKEND={backend} mpmosh server"));
        laptop.wait_for_line(REMOTE_PROMPT);
        set_terminal_modes(&laptop);
        laptop.press(&["C-^", "C-z"]);
        laptop.wait_for("the local prompt", |screen| {
            screen.trim_end().ends_with(LOCAL_PROMPT)
        });
        laptop.assert_terminal_restored();
        laptop.enter("echo on $(hostname)");
        laptop.wait_for_line("on client");
        laptop.enter("fg");
        wait_until("the modes again", || {
            laptop.format("#{mouse_any_flag}") == "1"
        });
        laptop.assert_shell_works();
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn the_status_bar_shows_only_while_contact_is_lost() {
    let laptop = Laptop::logged_in();
    laptop.cut_all_links();
    laptop.enter("echo typed $((1 + 1))");
    let screen = laptop.wait_for_text("mpmosh: no contact for");
    assert!(screen.trim_end().ends_with("To quit: Ctrl-^ ."), "{screen}");
    laptop.net.link(1).restore();
    laptop.wait_for_line("typed 2");
    laptop.wait_for("the bar to go", |screen| !screen.contains("mpmosh:"));

    laptop.cut_all_links();
    laptop.press(&["C-^", "."]);
    assert_eq!(laptop.wait_for_status(), 1);
    laptop.wait_for_text("may still be running");
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_large_paste_that_is_echoed_arrives_byte_for_byte() {
    let mut rng = fastrand::Rng::with_seed(1);
    let paste: Vec<u8> = (0..256 << 10).map(|_| rng.u8(b' '..=b'~')).collect();
    for login in ["mpmosh server", "mpmosh --server=mosh-server server"] {
        let laptop = Laptop::new();
        laptop.log_in(login);
        // With a stock server only our client is under test, so there the paste is not echoed.
        let echo = if login.contains("mosh-server") {
            ">"
        } else {
            "| tee"
        };
        laptop.enter(&format!(
            "stty raw -echo; echo go$?; head -c {} {echo} got; stty sane; echo; echo done$?",
            paste.len()
        ));
        laptop.wait_for_line("go0");
        laptop.paste(&paste);
        laptop.wait_for_line("done0");
        assert!(fs::read(laptop.net.server.home("alice").join("got")).unwrap() == paste);
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn ctrl_c_stops_a_flood() {
    let laptop = Laptop::logged_in();
    laptop.enter("base64 /dev/urandom");
    laptop.wait_for("the flood", |screen| {
        screen.lines().filter(|line| line.len() == 76).count() > 20
    });
    laptop.press(&["C-c"]);
    laptop.wait_for_text(REMOTE_PROMPT);
    laptop.assert_shell_works();
}
