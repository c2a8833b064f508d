//! A client of one version and a server of another, in tmux, over a real OpenSSH.

use mpmosh_testbed::{Network, Tmux, Topology, output_of};

use crate::loopback::PROMPT;
use crate::version::{Version, current_then_released, released_then_current};

/// Stock Mosh's launcher makes both of our programs speak the stock wire.
const STOCK_LOGIN: &str = "mosh --client=mpmosh-client --server=mpmosh-server server";

#[test]
#[ignore = "needs root, sshd, tmux, and the releases built"]
fn a_released_client_works_with_the_current_server() {
    released_then_current(assert_multipath_session_works);
}

#[test]
#[ignore = "needs root, sshd, tmux, and the releases built"]
fn the_current_client_works_with_a_released_server() {
    current_then_released(assert_multipath_session_works);
}

#[test]
#[ignore = "needs root, sshd, tmux, mosh, and the releases built"]
fn a_released_client_works_with_the_current_server_on_the_stock_wire() {
    released_then_current(assert_stock_session_works);
}

#[test]
#[ignore = "needs root, sshd, tmux, mosh, and the releases built"]
fn the_current_client_works_with_a_released_server_on_the_stock_wire() {
    current_then_released(assert_stock_session_works);
}

fn assert_multipath_session_works(client: Version, server: Version) {
    let net = network(client, server);
    let first = launch(&net, "mpmosh --session work server");
    assert_keys_and_screen_work(&first);

    // Only the multipath wire finds the second link when the first goes silent.
    net.link(0).cut();
    first.enter("seq -f line%.0f 500; answer=42");
    wait_for_numbered_lines(&first, 500);
    net.link(0).restore();
    first.wait_for_line(PROMPT);
    first.press(&["C-^", "d"]);
    assert_eq!(first.wait_for_exit(), 0);

    let listing = output_of(
        net.client
            .command_as("alice", "mpmosh")
            .args(["--list", "server"]),
    );
    assert!(listing.contains(" work "), "{listing}");

    let second = launch(&net, "mpmosh --session work --scheduler=paper server");
    wait_for_numbered_lines(&second, 500);
    second.enter("echo is $answer");
    second.wait_for_line("is 42");

    let third = launch(&net, "mpmosh --session work server");
    assert_eq!(second.wait_for_exit(), 1, "it was taken over");
    third.enter("exit $answer");
    assert_eq!(third.wait_for_exit(), 42);
}

fn assert_stock_session_works(client: Version, server: Version) {
    let net = network(client, server);
    let terminal = launch(&net, STOCK_LOGIN);
    assert!(!net.client.pids("mpmosh-client").is_empty());
    assert_keys_and_screen_work(&terminal);
    terminal.enter("exit 42");
    assert_eq!(terminal.wait_for_exit(), 0, "that wire has no exit status");
}

fn network(client: Version, server: Version) -> Network {
    let net = Network::new(Topology::laptop());
    client.install_on(&net.client);
    server.install_on(&net.server);
    net.start_sshd();
    net
}

/// Runs a command of Alice's on the client, and waits for the server's prompt.
fn launch(net: &Network, command_line: &str) -> Tmux {
    let mut shell = net.client.command_as("alice", "sh");
    let terminal = Tmux::start(shell.args(["-c", &format!("exec {command_line}")]), 80, 24);
    terminal.wait_for_line(PROMPT);
    terminal
}

/// Exercises what both wires carry: keys, resizes, text, styles, the title and modes.
fn assert_keys_and_screen_work(terminal: &Tmux) {
    terminal.type_text("echo $((6 * 7)");
    terminal.press(&["Left", "Right", ")", "Enter"]);
    terminal.wait_for_line("42");

    // Random text does not compress, so it needs several datagrams in each direction.
    let text = String::from_iter((0..3000).map(|_| fastrand::alphanumeric()));
    terminal.enter(&format!("text={text}; clear; echo ${{#text}}"));
    terminal.wait_for_line("3000");
    terminal.enter("clear; echo ${text::1600}");
    terminal.wait_for("the text", |screen| {
        screen.replace('\n', "").starts_with(&text[..1600])
    });

    terminal.resize(100, 30);
    terminal.enter("until [ \"$(stty size)\" = '30 100' ]; do sleep 0.1; done; echo resized$?");
    terminal.wait_for_line("resized0");

    terminal.enter(r"clear; printf '\e]0;pinned\a\e[?1000h\e[1;31m\u65e5\u672c\e[m\n'");
    terminal.wait_for("styled text, the title and the mouse mode", |_| {
        terminal
            .screen_with_escapes()
            .contains("\x1b[1m\x1b[31m日本")
            && terminal.format("#{pane_title}").ends_with("pinned")
            && terminal.format("#{mouse_any_flag}") == "1"
    });
}

/// Waits until the terminal's history has `line1` to `lineLAST`, in order and once each.
#[track_caller]
pub fn wait_for_numbered_lines(terminal: &Tmux, last: u32) {
    terminal.wait_for("every numbered line once", |_| {
        let history = terminal.history();
        let numbers = history
            .lines()
            .filter_map(|line| line.strip_prefix("line")?.trim_end().parse::<u32>().ok());
        numbers.eq(1..=last)
    });
}
