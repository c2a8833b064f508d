//! Each of our programs with Debian's Mosh at the other end.

use crate::desk::Desk;
use crate::screen::{resize, use_programs};

/// Logs in with `command`, checks who is talking, and works through loss, roaming and resizes.
fn works(command: &str, client: &str, server: &str) {
    let desk = Desk::new();
    if server == "mosh-server" {
        desk.net.server.uninstall("mpmosh-server");
    }
    desk.log_in(command);
    assert!(!desk.net.client.pids(client).is_empty(), "no {client}");
    assert!(!desk.net.server.pids(server).is_empty(), "no {server}");
    let log = std::fs::read_to_string(desk.net.server.folder().join("sshd.log")).unwrap();
    assert_eq!(log.matches("Accepted publickey").count(), 1, "{log}");

    desk.net.link(0).set(|way| way.loss = 0.1);
    use_programs(&desk);
    desk.net.renumber(0, 7);
    desk.assert_shell_works();
    desk.net.unplug(0);
    desk.assert_shell_works();
    resize(&desk);
    desk.enter("exit");
    assert_eq!(desk.status(), 0);
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn mpmosh_with_a_host_that_has_only_mosh() {
    works("mpmosh server", "mpmosh", "mosh-server");
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn mosh_with_our_server() {
    works(
        "mosh --server=mpmosh-server server",
        "mosh-client",
        "mpmosh-server",
    );
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn mosh_with_our_client() {
    works(
        "mosh --client=mpmosh-client server",
        "mpmosh-client",
        "mosh-server",
    );
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn a_stock_client_gets_the_right_picture_and_no_query() {
    let desk = Desk::new();
    desk.log_in("mosh --server=mpmosh-server server");
    desk.enter(
        r"clear; printf 'keep\e[?1049hgone\e[?1049l=\e[6b\e(0lqk\e(B\e[4:3mq\e[m\e[6n\e[c\n'; read -t 1",
    );
    desk.wait_for_line("keep=======┌─┐q");
    desk.wait_for_text("alice@server$");
    desk.press(&["C-^", "."]);
    assert_eq!(desk.status(), 0);
}
