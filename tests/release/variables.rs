//! Every environment variable that a release names must still have its effect.
//!
//! Each check runs on the release too, which shows that it describes what was released.

use std::collections::BTreeSet;
use std::process::Command;

use mpmosh_testbed::{Tmux, output_of, wait_until};

use crate::loopback::{DAEMON_PORT, LoopbackHost, PROMPT};
use crate::version::{Release, Version};

/// Asserts the effect of a variable on the programs that are installed on a host.
type Check = fn(&LoopbackHost);

const CHECKS: [(&str, Check); 12] = [
    ("MOSH_ESCAPE_KEY", escape_key),
    ("MOSH_KEY", key),
    ("MOSH_NO_TERM_INIT", no_term_init),
    ("MOSH_PREDICTION_DISPLAY", prediction_display),
    ("MOSH_PREDICTION_OVERWRITE", prediction_overwrite),
    ("MOSH_SERVER_NETWORK_TMOUT", network_timeout),
    ("MOSH_SERVER_SIGNAL_TMOUT", signal_timeout),
    ("MOSH_TITLE_NOPREFIX", title_without_prefix),
    ("MPMOSH_BACKEND", backend),
    ("MPMOSH_SESSION", session_id),
    ("MPMOSH_SOCKET", socket),
    ("MPMOSH_SYSTEM_SOCKET", system_socket),
];

#[test]
#[ignore = "needs root, tmux, io_uring, and the releases built"]
fn every_released_variable_has_its_effect() {
    for release in Release::all() {
        let variables = variables_of(release);
        assert!(variables.contains("MOSH_KEY"), "{variables:?}");
        for variable in variables {
            let found = CHECKS.iter().find(|(name, _)| *name == variable);
            let (_, check) = found.unwrap_or_else(|| panic!("add a check for {variable}"));
            for version in [Version::Released(release), Version::Current] {
                println!("{variable} in {version:?}");
                check(&LoopbackHost::with(version));
            }
        }
    }
}

/// The string literals in a release's source that are names of its own variables.
fn variables_of(release: Release) -> BTreeSet<String> {
    let mut grep = Command::new("grep");
    grep.current_dir(release.built("source"));
    grep.args(["-rhoE", r#""(MP)?MOSH_[A-Z_]+""#, "src", "sys/src"]);
    let literals = output_of(&mut grep);
    let names = literals.lines().map(|literal| literal.trim_matches('"'));
    // The others are for unit tests.
    let of_programs = names.filter(|name| !name.starts_with("MPMOSH_TEST_"));
    of_programs.map(String::from).collect()
}

/// Runs `env ASSIGNMENTS_AND_COMMAND` as Alice, and waits for the session's prompt.
fn log_in(host: &LoopbackHost, assignments_and_command: &str) -> Tmux {
    let command = host.alice(&format!("env {assignments_and_command}"));
    let terminal = Tmux::start(&command, 80, 24);
    terminal.wait_for_line(PROMPT);
    terminal
}

/// Runs `env ASSIGNMENTS_AND_COMMAND` as Alice, and waits for it to print `complaint`.
fn assert_complains(host: &LoopbackHost, assignments_and_command: &str, complaint: &str) {
    let command = host.alice(&format!("env {assignments_and_command}"));
    Tmux::start(&command, 200, 24).wait_for_text(complaint);
}

fn escape_key(host: &LoopbackHost) {
    let terminal = log_in(host, "MOSH_ESCAPE_KEY=\x01 mpmosh --local");
    terminal.press(&["C-a", "."]);
    assert_eq!(terminal.wait_for_exit(), 0);
}

fn key(host: &LoopbackHost) {
    let reply = output_of(&mut host.alice("mpmosh-server new -i 127.0.0.1"));
    let connect = reply
        .lines()
        .find_map(|it| it.strip_prefix("MOSH CONNECT "));
    let (port, key) = connect.unwrap().split_once(' ').unwrap();
    log_in(
        host,
        &format!("MOSH_KEY={key} mpmosh-client 127.0.0.1 {port}"),
    );
}

fn no_term_init(host: &LoopbackHost) {
    for (assignment, alternate_screen) in [("", "1"), ("MOSH_NO_TERM_INIT=1 ", "0")] {
        let terminal = log_in(host, &format!("{assignment}mpmosh --local --no-scrollback"));
        assert_eq!(terminal.format("#{alternate_on}"), alternate_screen);
    }
}

fn prediction_display(host: &LoopbackHost) {
    assert_predicts(host, "MOSH_PREDICTION_DISPLAY=experimental", "Xabc");
}

fn prediction_overwrite(host: &LoopbackHost) {
    let assignments = "MOSH_PREDICTION_DISPLAY=experimental MOSH_PREDICTION_OVERWRITE=yes";
    assert_predicts(host, assignments, "Xbc");
}

/// Types `X` at the start of `abc` while the server cannot answer, and expects the line
/// `predicted`.
fn assert_predicts(host: &LoopbackHost, assignments: &str, predicted: &str) {
    let terminal = log_in(host, &format!("{assignments} mpmosh --local"));
    terminal.enter(r"printf '\nabc\r'; read");
    terminal.wait_for("the cursor on abc", |screen| {
        screen.lines().nth(2) == Some("abc") && terminal.format("#{cursor_x} #{cursor_y}") == "0 2"
    });
    host.sh("ip link set lo down");
    terminal.type_text("X");
    terminal.wait_for_line(predicted);
}

fn network_timeout(host: &LoopbackHost) {
    let terminal = log_in(host, "MOSH_SERVER_NETWORK_TMOUT=10 mpmosh --local");
    host.sh(&format!("kill -KILL {}", terminal.pid()));
    wait_until("the shell to end", || host.pids("bash").is_empty());
}

/// `SIGUSR1` must spare a session whose client is there.
fn signal_timeout(host: &LoopbackHost) {
    let terminal = log_in(host, "MOSH_SERVER_SIGNAL_TMOUT=1000 mpmosh --local");
    terminal.enter("kill -USR1 $PPID; sleep 1; exit 42");
    assert_eq!(terminal.wait_for_exit(), 42);
}

fn title_without_prefix(host: &LoopbackHost) {
    for (assignment, has_prefix) in [("", true), ("MOSH_TITLE_NOPREFIX=1 ", false)] {
        let terminal = log_in(host, &format!("{assignment}mpmosh --local"));
        terminal.enter(r"printf '\e]0;pinned\a'");
        let title = || terminal.format("#{pane_title}");
        terminal.wait_for("the title", |_| title().ends_with("pinned"));
        assert_eq!(title() != "pinned", has_prefix);
    }
}

fn backend(host: &LoopbackHost) {
    for name in ["auto", "uring", "epoll"] {
        log_in(host, &format!("MPMOSH_BACKEND={name} mpmosh --local"));
    }
    // Linux has no kqueue.
    for command in ["mpmosh --local", "mpmosh-server daemon"] {
        assert_complains(host, &format!("MPMOSH_BACKEND=kqueue {command}"), "kqueue");
    }
}

fn session_id(host: &LoopbackHost) {
    let terminal = log_in(host, "mpmosh --local");
    terminal.enter("echo $MPMOSH_SESSION");
    terminal.wait_for_line(host.sessions()[0]["id"].as_str().unwrap());
}

fn socket(host: &LoopbackHost) {
    // The testbed sets the variable for both the daemon and Alice.
    let _daemon = host.start_daemon();
    let _terminal = log_in(host, "mpmosh --local");
    assert_eq!(host.sessions()[0]["port"], DAEMON_PORT);
}

fn system_socket(host: &LoopbackHost) {
    let _daemon = host.start_daemon();
    let assignment = format!("MPMOSH_SYSTEM_SOCKET={}", host.daemon_socket().display());
    let _terminal = log_in(host, &format!("MPMOSH_SOCKET= {assignment} mpmosh --local"));
    assert_eq!(host.sessions()[0]["port"], DAEMON_PORT);
}
