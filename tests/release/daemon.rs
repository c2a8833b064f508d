//! The daemon, the keeper and the subcommands of `mpmosh-server`, in mixed versions.

use mpmosh_testbed::{Tmux, output_of, wait_until};
use serde_json::Value;

use crate::loopback::{DAEMON_PORT, Daemon, LoopbackHost, PROMPT};
use crate::sessions::wait_for_numbered_lines;
use crate::version::{Version, current_then_released, released_then_current};

/// More history than the keeper's connection takes in one write.
const HISTORY_LINES: u32 = 4000;

/// A full-screen program that never redraws, so only a snapshot can bring its screen back. It sets
/// the alternate screen, mouse reports and application cursor keys, and draws in red.
/// One Enter makes it print `$answer`, and a second ends it.
const FULL_SCREEN: &str = concat!(
    r"printf '\e[?1049h\e[?1000h\e[?1h\e[5;3H\e[31mdrawn'; ",
    r"read; echo $answer; read; printf '\e[m\e[?1049l'"
);

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn a_released_daemon_serves_the_current_subcommands_and_keeper() {
    released_then_current(assert_daemon_serves);
}

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn the_current_daemon_serves_released_subcommands_and_keepers() {
    current_then_released(assert_daemon_serves);
}

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn a_released_standalone_host_serves_the_current_subcommands() {
    released_then_current(|before, after| {
        let host = LoopbackHost::with(before);
        let first = start_named_session(&host);
        after.install_on(&host);
        assert_attach_and_kill_work(&host, &first);
    });
}

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn a_session_survives_an_upgrade_whole() {
    // The second restart has the current daemon leave its snapshot with the released keeper.
    released_then_current(|old, new| assert_survives_orderly_stops(old, &[new, new]));
}

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn a_session_survives_a_downgrade_whole() {
    // The second restart has the released daemon leave its snapshot with the current keeper.
    current_then_released(|new, old| assert_survives_orderly_stops(new, &[old, old]));
}

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn a_released_keeper_whose_daemon_was_killed_opens_in_the_current_programs() {
    released_then_current(assert_survives_a_crash);
}

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn the_current_keeper_whose_daemon_was_killed_opens_in_released_programs() {
    current_then_released(assert_survives_a_crash);
}

fn assert_daemon_serves(daemon: Version, subcommands: Version) {
    let host = LoopbackHost::with(daemon);
    let _daemon = host.start_daemon();
    subcommands.install_on(&host);

    let first = start_named_session(&host);
    assert_eq!(host.sessions()[0]["port"], DAEMON_PORT);
    assert_attach_and_kill_work(&host, &first);

    // The exit status goes from the keeper to the daemon.
    let terminal = start_named_session(&host);
    terminal.enter("exit $answer");
    assert_eq!(terminal.wait_for_exit(), 42);
}

/// Takes the session over from the `first` client, and then ends it by name.
fn assert_attach_and_kill_work(host: &LoopbackHost, first: &Tmux) {
    let session = host.wait_for_session("the session", |it| it["name"] == "work");
    assert_eq!(session["user"], "alice");
    let second = host.launch(&format!("--attach {}", session["id"].as_str().unwrap()));
    assert_eq!(first.wait_for_exit(), 1, "it was taken over");
    second.wait_for_line("set0");
    second.enter("echo is $answer");
    second.wait_for_line("is 42");

    output_of(&mut host.alice("mpmosh-server kill work"));
    second.wait_for_exit();
    wait_until("the session and its shell to end", || {
        host.sessions().is_empty() && host.pids("bash").is_empty()
    });
}

/// Passes a session through daemons of these versions in turn, stopping each in good order. Its
/// keeper has the first version throughout.
fn assert_survives_orderly_stops(first: Version, later: &[Version]) {
    let host = LoopbackHost::with(first);
    let mut daemon = host.start_daemon();
    let mut terminal = start_named_session(&host);
    terminal.enter(&format!(
        "seq -f line%070.0f {HISTORY_LINES}; {FULL_SCREEN}"
    ));
    terminal.wait_for_line("  drawn");

    let mut keeper_reopens = first.is_current();
    for &version in later {
        (daemon, terminal) = restart_and_attach(&host, daemon, "TERM", version, keeper_reopens);
        keeper_reopens &= version.is_current();
        terminal.wait_for("the screen and the cursor", |screen| {
            screen.lines().nth(4) == Some("  drawn")
                && terminal.format("#{cursor_x} #{cursor_y}") == "7 4"
        });
        assert!(terminal.screen_with_escapes().contains("\x1b[31mdrawn"));
        wait_for_full_screen_modes(&terminal);
    }
    terminal.enter("");
    terminal.wait_for_line("42");
    terminal.enter("");
    terminal.wait_for_line(PROMPT);
    wait_for_numbered_lines(&terminal, HISTORY_LINES);
    terminal.enter("exit $answer");
    assert_eq!(terminal.wait_for_exit(), 42);
}

/// A crash loses the screen and the history, but not the shell or a full-screen program's modes.
fn assert_survives_a_crash(before: Version, after: Version) {
    let host = LoopbackHost::with(before);
    let daemon = host.start_daemon();
    let first = start_named_session(&host);
    first.enter(FULL_SCREEN);
    first.wait_for_line("  drawn");

    let (_daemon, terminal) = restart_and_attach(&host, daemon, "KILL", after, before.is_current());
    wait_for_full_screen_modes(&terminal);
    terminal.enter("");
    terminal.wait_for_line("42");
    terminal.enter("");
    terminal.enter("exit $answer");
    assert_eq!(terminal.wait_for_exit(), 42);
}

/// Starts the session `work`, and sets `answer` to 42 in its shell.
pub fn start_named_session(host: &LoopbackHost) -> Tmux {
    // Without `--server`, the launcher would be its own server, and their versions could not
    // differ.
    let terminal = host.launch("--server=mpmosh-server --session work");
    terminal.wait_for_line(PROMPT);
    terminal.enter("answer=42; echo set$?");
    terminal.wait_for_line("set0");
    terminal
}

/// Installs `version`, stops the daemon with `signal`, starts another and attaches to `work`. The
/// session must keep its identity, both while only its keeper holds it and in the new daemon.
///
/// `keeper_reopens` says that the keeper will give the session to the new daemon by itself.
fn restart_and_attach(
    host: &LoopbackHost,
    daemon: Daemon,
    signal: &str,
    version: Version,
    keeper_reopens: bool,
) -> (Daemon, Tmux) {
    let identity = |session: &Value| ["id", "name", "user", "command"].map(|k| session[k].clone());
    let expected = identity(&host.sessions()[0]);
    version.install_on(host);
    daemon.stop(signal);
    let kept = host.wait_for_session("the keeper to answer", |it| it["port"].is_null());
    assert_eq!(identity(&kept), expected);

    let daemon = host.start_next_daemon(version);
    let hosted = || host.wait_for_session("the daemon to have it", |it| it["port"] == DAEMON_PORT);
    if keeper_reopens {
        // A released login misses a session that moves while it searches.
        assert_eq!(identity(&hosted()), expected);
    }
    let terminal = host.launch("--session work");
    assert_eq!(identity(&hosted()), expected);
    (daemon, terminal)
}

#[track_caller]
fn wait_for_full_screen_modes(terminal: &Tmux) {
    terminal.wait_for("the full-screen program's modes", |_| {
        terminal.format("#{alternate_on} #{mouse_any_flag} #{keypad_cursor_flag}") == "1 1 1"
    });
}
