//! Predictive echo on both wires. What shows while the link is cut can only be a prediction.

use mpmosh_testbed::Families::V4;
use mpmosh_testbed::{Network, Tmux, Topology, wait_until};

use crate::session::network;

const SERVERS: [&str; 2] = ["mpmosh-server", "mosh-server"];
const PROMPT: &str = "alice@server$";
const ESCAPE_HELP: &str = "shows paths";

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn typing_shows_underlined_before_its_echo() {
    for server in SERVERS {
        let (net, term) = log_in(server);
        predict_echo_command(&net, &term);
        term.type_text(" 漢字 okx");
        term.press(&["BSpace", "Left", "Left"]);
        term.type_text("is ");
        let line = format!("{PROMPT} echo 漢字 is ok");
        term.wait_for_line(&line);
        let styled = term.screen_with_escapes();
        assert!(styled.contains("ec\x1b[4mho 漢字 is ok"), "{styled:?}");

        net.link(0).restore();
        term.wait_for("the underline to go", |_| {
            term.screen_with_escapes().lines().any(|row| row == line)
        });
        term.press(&["Enter"]);
        term.wait_for_line("漢字 is ok");
    }
}

#[test]
#[ignore = "needs root, sshd, tmux and mosh"]
fn a_password_does_not_show() {
    for server in SERVERS {
        let (net, term) = log_in(server);
        predict_echo_command(&net, &term);
        net.link(0).restore();
        term.enter(r#"; read -sp 'Password: '; echo "${#REPLY} characters""#);
        term.wait_for_line("Password:");

        net.link(0).cut();
        term.type_text("hunter2");
        assert!(shows_once_keys_are_read(&term, "Password:"));

        net.link(0).restore();
        term.press(&["Enter"]);
        term.wait_for_line("Password: 7 characters");
    }
}

/// A shell over a 300 ms round trip, with its prompt below the row that the client's notices cover.
fn log_in(server: &str) -> (Network, Tmux) {
    let net = network(Topology::laptop().links(&[V4]));
    net.link(0).set_rtt_ms(300);
    let mut mpmosh = net.client.command_as("alice", "mpmosh");
    mpmosh.args(["--server", server, "server", "--"]);
    mpmosh.args(["sh", "-c", "echo; exec bash -l"]);
    let term = Tmux::start(&mpmosh, 80, 24);
    term.wait_for_line(PROMPT);
    (net, term)
}

/// Leaves the link cut, and `echo` at the prompt with its second half predicted.
///
/// A busy machine may echo the first half too late to prove anything, so this may take some tries.
fn predict_echo_command(net: &Network, term: &Tmux) {
    wait_until("a prediction", || {
        term.type_text("ec");
        term.wait_for_line(&format!("{PROMPT} ec"));
        net.link(0).cut();
        term.type_text("ho");
        let predicted = shows_once_keys_are_read(term, &format!("{PROMPT} echo"));
        if !predicted {
            net.link(0).restore();
            term.press(&["C-u"]);
            term.wait_for_line(PROMPT);
        }
        predicted
    });
}

/// Whether `line` is on the screen once the client has handled every key typed so far. The escape
/// key's help marks that moment, since it is drawn after the effect of every earlier key.
fn shows_once_keys_are_read(term: &Tmux, line: &str) -> bool {
    term.press(&["C-^"]);
    let screen = term.wait_for_text(ESCAPE_HELP);
    // Showing and hiding the paths ends the command, and sends nothing.
    term.press(&["p", "C-^", "p"]);
    term.wait_for("the help to go", |screen| !screen.contains(ESCAPE_HELP));
    screen.lines().any(|row| row == line)
}
