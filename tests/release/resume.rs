//! What a connected client does when its host restarts or its session is killed, in mixed versions.

use mpmosh_testbed::{Tmux, output_of, wait_until};

use crate::daemon::start_named_session;
use crate::loopback::{DAEMON_PORT, Daemon, LoopbackHost};
use crate::version::{Version, current_then_released, released_then_current};

const RESTARTING: &str = "for the server to restart";

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn no_session_of_a_released_daemon_resumes_but_all_survive_an_upgrade() {
    released_then_current(|released, _| assert_all_mixes_survive(released, released));
}

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn the_current_daemons_session_resumes_only_with_the_current_client_and_keeper() {
    released_then_current(assert_all_mixes_survive);
}

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn a_released_client_is_told_when_the_current_standalone_host_stops() {
    released_then_current(|released, current| {
        let host = LoopbackHost::with(current);
        released.install_program_on(&host, "mpmosh");
        let first = start_named_session(&host);
        let is_host = |pid: &u32| {
            let command_line = std::fs::read_to_string(format!("/proc/{pid}/cmdline"));
            command_line.is_ok_and(|words| words.contains("(standalone)"))
        };
        let pid = host.pids("mpmosh-server").into_iter().find(is_host);
        host.sh(&format!("kill {}", pid.unwrap()));
        assert_told_to_reattach(&first);
        assert_same_shell(&attach(&host));
    });
}

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn after_a_downgrade_the_client_waits_and_a_login_attaches() {
    current_then_released(|current, released| {
        let (host, _daemon, first) = downgrade_under_a_client(current, released);
        assert_same_shell(&attach(&host));
        first.press(&["C-^", "."]);
        assert_eq!(first.wait_for_exit(), 1);
    });
}

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn a_client_that_waits_through_a_downgrade_resumes_at_the_next_upgrade() {
    current_then_released(|current, released| {
        let (host, daemon, terminal) = downgrade_under_a_client(current, released);
        let _daemon = replace_daemon(&host, daemon, current);
        terminal.wait_for("the bar to go", |screen| !screen.contains(RESTARTING));
        terminal.wait_for_line("set0");
        assert_same_shell(&terminal);
    });
}

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn a_released_client_fails_when_the_current_server_kills_its_session() {
    released_then_current(|released, current| {
        let host = LoopbackHost::with(current);
        released.install_program_on(&host, "mpmosh");
        let terminal = start_named_session(&host);
        terminal.enter("echo sleeping$?; sleep 600");
        terminal.wait_for_line("sleeping0");
        output_of(&mut host.alice("mpmosh-server kill work"));
        assert_ne!(terminal.wait_for_exit(), 0);
        wait_until("the command to end", || host.pids("sleep").is_empty());
    });
}

fn assert_all_mixes_survive(released: Version, daemon: Version) {
    for client in [released, Version::Current] {
        for keeper in [released, Version::Current] {
            println!("client: {client:?}, keeper: {keeper:?}");
            assert_survives_a_restart(client, keeper, daemon);
        }
    }
}

/// Replaces the daemon with the current one. The client must resume, or else say how to attach.
fn assert_survives_a_restart(client: Version, keeper: Version, daemon: Version) {
    let can_resume = [client, keeper, daemon].iter().all(|it| it.is_current());
    let host = LoopbackHost::with(daemon);
    let first_daemon = host.start_daemon();
    keeper.install_on(&host);
    client.install_program_on(&host, "mpmosh");
    let mut terminal = start_named_session(&host);

    Version::Current.install_on(&host);
    let session = host.sessions().remove(0);
    assert_eq!(session["resumable"], can_resume);
    let daemon = replace_daemon(&host, first_daemon, Version::Current);
    if !can_resume {
        assert_told_to_reattach(&terminal);
        terminal = attach(&host);
    }
    assert_same_shell(&terminal);
    assert_eq!(host.sessions()[0]["id"], session["id"]);

    // The client and the daemon are now current, so the keeper alone decides.
    assert_eq!(host.sessions()[0]["resumable"], keeper.is_current());
    let _daemon = replace_daemon(&host, daemon, Version::Current);
    if keeper.is_current() {
        assert_same_shell(&terminal);
    } else {
        assert_told_to_reattach(&terminal);
    }
}

/// Starts a session that can resume, and then gives it to a daemon that knows nothing of that.
fn downgrade_under_a_client(current: Version, released: Version) -> (LoopbackHost, Daemon, Tmux) {
    let host = LoopbackHost::with(current);
    let daemon = host.start_daemon();
    let terminal = start_named_session(&host);
    let daemon = replace_daemon(&host, daemon, released);
    host.wait_for_session("the daemon to have it", |it| it["port"] == DAEMON_PORT);
    terminal.wait_for_text(RESTARTING);
    (host, daemon, terminal)
}

/// Installs `version`, stops `daemon` in good order, and starts the next.
fn replace_daemon(host: &LoopbackHost, daemon: Daemon, version: Version) -> Daemon {
    version.install_on(host);
    daemon.stop("TERM");
    host.start_next_daemon(version)
}

/// Attaches to `work`, and waits for its screen.
fn attach(host: &LoopbackHost) -> Tmux {
    host.wait_for_session("the session", |it| it["name"] == "work");
    let terminal = host.launch("--session work");
    terminal.wait_for_line("set0");
    terminal
}

#[track_caller]
fn assert_told_to_reattach(terminal: &Tmux) {
    assert_eq!(terminal.wait_for_exit(), 1);
    terminal.wait_for_text("the server has stopped, but the shell");
    terminal.wait_for_text("mpmosh --session work");
}

#[track_caller]
fn assert_same_shell(terminal: &Tmux) {
    let number = fastrand::u32(..);
    terminal.enter(&format!("echo {number}:$answer"));
    terminal.wait_for_line(&format!("{number}:42"));
}
