//! What a new user meets first: hints, the path panel, managing sessions, and slowly typed keys.

use mpmosh_testbed::wait_until;

use crate::fixture::{Laptop, REMOTE_PROMPT};

fn detach(laptop: &Laptop) {
    laptop.press(&["C-^", "d"]);
    assert_eq!(laptop.wait_for_status(), 0);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn the_panel_leaves_the_prompt_visible_says_how_to_close_and_has_no_figures_for_a_dead_link() {
    let laptop = Laptop::logged_in();
    laptop.enter("clear");
    laptop.press(&["C-^", "p"]);
    laptop.wait_for_text("in use");
    laptop.type_text("echo typed");
    laptop.wait_for_line(&format!("{REMOTE_PROMPT} echo typed"));
    laptop.wait_for_text("To close: Ctrl-^ p");
    laptop.wait_for_text(" ms ");
    laptop.cut_all_links();
    laptop.wait_for("the figures to go", |screen| {
        screen.contains("eth0") && !screen.contains(" ms ") && !screen.contains('%')
    });
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn the_hint_after_a_detach_keeps_the_options() {
    let mut laptop = Laptop::new();
    laptop.reopen(120, 24);
    laptop.log_in("mpmosh --ssh 'ssh -p 22' --session work --only 'eth*' server -- bash -l");
    detach(&laptop);
    let hint = "mpmosh --session work --ssh='ssh -p 22' --only='eth*' server";
    laptop.wait_for_text(&format!("`{hint}`"));
    laptop.log_in(hint);
    laptop.assert_shell_works();
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_session_is_attached_and_killed_by_name() {
    let laptop = Laptop::new();
    // This name is also a hexadecimal number.
    laptop.log_in("mpmosh --session db server");
    laptop.enter("echo marked$?");
    laptop.wait_for_line("marked0");
    detach(&laptop);
    laptop.launch("echo second; mpmosh --attach db server");
    laptop.wait_for("the same shell", |screen| {
        screen.contains("marked0") && !screen.contains("status=")
    });
    laptop.assert_shell_works();
    detach(&laptop);

    laptop.launch("mpmosh --kill db server; echo killed$?");
    laptop.wait_for_line("killed0");
    wait_until("the shell to end", || {
        laptop.net.server.pids("bash").is_empty()
    });
    for flag in ["--attach", "--kill"] {
        laptop.launch(&format!("mpmosh {flag} work server; echo {flag} ends $?"));
        laptop.wait_for_line(&format!("{flag} ends 1"));
        laptop.wait_for_text("you have no session work");
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_command_for_a_session_that_exists_is_reported_as_not_run() {
    let laptop = Laptop::new();
    let login = "mpmosh --session work server -- bash -l";
    laptop.log_in(login);
    assert!(!laptop.history().contains("not run"));
    detach(&laptop);
    laptop.log_in(login);
    laptop.wait_for_text("session work already exists, so the command was not run");
    laptop.assert_shell_works();
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn detaching_from_a_stock_server_is_refused_and_types_nothing() {
    let laptop = Laptop::new();
    laptop.log_in("mpmosh --server=mosh-server server");
    laptop.press(&["C-^", "d"]);
    laptop.wait_for_text("cannot detach");
    laptop.assert_shell_works();
    assert!(!laptop.screen().contains("cannot detach"));
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn slowly_typed_keys_are_neither_held_nor_taken_for_a_cursor_key() {
    let laptop = Laptop::logged_in();
    laptop.enter("clear; stty raw -echo; echo reading$?; cat -v");
    laptop.wait_for_text("reading0");
    for (key, shown) in [
        ("Escape", "^["),
        ("O", "^[O"),
        ("H", "^[OH"),
        ("Up", "^[OH^[[A"),
    ] {
        laptop.press(&[key]);
        laptop.wait_for_text(shown);
    }
}
