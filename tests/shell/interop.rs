//! Each of our programs with Debian's Mosh at the other end.

use crate::fixture::Laptop;
use crate::screen::{shrink_and_grow, use_full_screen_programs};

/// Logs in with `command`, checks which programs run, and uses them through loss, roaming and
/// resizes.
fn assert_interoperates(command: &str, client: &str, server: &str) {
    let laptop = Laptop::new();
    if server == "mosh-server" {
        laptop.net.server.uninstall("mpmosh-server");
    }
    laptop.log_in(command);
    assert!(!laptop.net.client.pids(client).is_empty(), "no {client}");
    assert!(!laptop.net.server.pids(server).is_empty(), "no {server}");
    let log = std::fs::read_to_string(laptop.net.server.folder().join("sshd.log")).unwrap();
    assert_eq!(log.matches("Accepted publickey").count(), 1, "{log}");

    laptop.net.link(0).set(|faults| faults.loss = 0.1);
    use_full_screen_programs(&laptop);
    laptop.net.renumber(0, 7);
    laptop.assert_shell_works();
    laptop.net.unplug(0);
    laptop.assert_shell_works();
    shrink_and_grow(&laptop);
    laptop.enter("exit");
    assert_eq!(laptop.wait_for_status(), 0);
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn mpmosh_with_a_host_that_has_only_mosh() {
    assert_interoperates("mpmosh server", "mpmosh", "mosh-server");
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn mosh_with_our_server() {
    assert_interoperates(
        "mosh --server=mpmosh-server server",
        "mosh-client",
        "mpmosh-server",
    );
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn mosh_with_our_client() {
    assert_interoperates(
        "mosh --client=mpmosh-client server",
        "mpmosh-client",
        "mosh-server",
    );
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn a_stock_client_gets_the_right_screen_and_no_query() {
    let laptop = Laptop::new();
    laptop.log_in("mosh --server=mpmosh-server server");
    laptop.enter(
        r"clear; printf 'keep\e[?1049hgone\e[?1049l=\e[6b\e(0lqk\e(B\e[4:3mq\e[m\e[6n\e[c\n'; read -t 1",
    );
    laptop.wait_for_line("keep=======┌─┐q");
    laptop.wait_for_text("alice@server$");
    laptop.press(&["C-^", "."]);
    assert_eq!(laptop.wait_for_status(), 0);
}
