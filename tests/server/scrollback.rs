//! tmux's history of a session, against its history of the same commands run without one.

use std::process::Command;

use mpmosh_testbed::{Tmux, wait_until};

use crate::fixture::{SERVER, User};

/// A local shell script that prints a line, runs its arguments, and prints their exit status.
const LOCAL_SCRIPT: &str = r#"echo before; "$@"; echo "after $?""#;

const SHELL: [&str; 4] = ["env", "PS1=$ ", "sh", "-i"];

/// Prints coloured lines of many lengths, up to several rows.
const PRINT_LINES: &str = r#"awk 'BEGIN { for (i = 1; i <= 70; i++) {
    s = s i "-"; printf "\033[3%dm%s\033[m\n", i % 6 + 1, s } }'"#;

/// Runs `command` in tmux, behind the words of `prefix`.
fn local(user: &User, prefix: &[&str], command: &[&str]) -> Tmux {
    let mut shell: Command = user.command("sh");
    shell
        .args(["-c", LOCAL_SCRIPT, "sh"])
        .args(prefix)
        .args(command);
    Tmux::start(&shell, 60, 12)
}

/// Runs `command` in tmux, in a session that `mpmosh` starts with `flags`.
fn remote(user: &User, flags: &[&str], command: &[&str]) -> Tmux {
    let mpmosh = [
        env!("CARGO_BIN_EXE_mpmosh"),
        "--local",
        "-p0",
        "--server",
        SERVER,
    ];
    local(user, &[&mpmosh, flags, &["--"]].concat(), command)
}

/// The history with its colours, without trailing blanks or the server's messages at login.
fn history(terminal: &Tmux) -> String {
    let text = terminal.run(&["capture-pane", "-p", "-e", "-J", "-S", "-"]);
    let lines = text.lines().map(str::trim_end);
    let text = Vec::from_iter(lines).join("\n");
    let (before, rest) = text.split_once("begin\n").unwrap_or(("", &text));
    format!(
        "{}\n{}",
        before.lines().next().unwrap_or(""),
        rest.trim_end()
    )
}

/// The same interactive shell, with and without mpmosh.
struct ShellPair {
    terminals: [Tmux; 2],
    steps: u32,
    _user: User,
}

impl ShellPair {
    fn new() -> Self {
        let user = User::new();
        let shell = [&["sh", "-c", r#"echo begin; exec "$@""#, "sh"], &SHELL[..]].concat();
        let terminals = [local(&user, &[], &shell), remote(&user, &["-a"], &shell)];
        terminals.iter().for_each(|it| drop(it.wait_for_line("$")));
        Self {
            terminals,
            steps: 0,
            _user: user,
        }
    }

    /// Runs `command` in both, and waits until their histories agree.
    #[track_caller]
    fn run(&mut self, command: &str) {
        self.start(command);
        self.finish();
    }

    /// Enters `command` in both, followed by a marker that `finish` waits for.
    fn start(&mut self, command: &str) {
        self.steps += 1;
        for terminal in &self.terminals {
            terminal.enter(&format!("{command}; echo step {}", self.steps));
        }
    }

    #[track_caller]
    fn finish(&self) {
        for terminal in &self.terminals {
            terminal.wait_for_text(&format!("\nstep {}\n$", self.steps));
        }
        self.assert_same();
    }

    fn resize(&self, columns: u16, rows: u16) {
        for terminal in &self.terminals {
            terminal.resize(columns, rows);
            // tmux may resize the pty well after the screen, and keys must not be drawn between.
            wait_until("the pty to be resized", || {
                let mut stty = Command::new("stty");
                stty.args(["-F", &terminal.format("#{pane_tty}"), "size"]);
                mpmosh_testbed::output_of(&mut stty).trim() == format!("{rows} {columns}")
            });
        }
    }

    #[track_caller]
    fn assert_same(&self) {
        let [direct, remote] = &self.terminals;
        let expected = history(direct);
        let what = format!("this history:\n{expected}\n");
        remote.wait_for(&what, |_| history(remote) == expected);
    }
}

#[test]
#[ignore = "needs tmux"]
fn a_command_leaves_all_its_lines_and_its_status() {
    let user = User::new();
    let script = format!("echo begin; seq 3000; {PRINT_LINES}; exit 3");
    let command = ["sh", "-c", &script];
    let (direct, remote) = (local(&user, &[], &command), remote(&user, &[], &command));
    assert_eq!((direct.wait_for_exit(), remote.wait_for_exit()), (0, 0));
    assert!(history(&direct).ends_with("after 3"));
    assert_eq!(history(&remote), history(&direct));
}

#[test]
#[ignore = "needs tmux"]
fn a_shell_has_the_history_that_it_would_have_locally() {
    let mut pair = ShellPair::new();
    pair.run("true");
    pair.run("seq 500");
    pair.run(&PRINT_LINES.replace('\n', ""));
    pair.run("for i in $(seq 30); do printf %050d $i; sleep 0.02; done; echo");
    // On switching screens, tmux splits a line that wraps from the history onto the screen. Wait
    // in the alternate screen, so that both terminals do switch.
    pair.start(r"printf '\033[?1049h'; seq 99; read x; printf '\033[?1049l'");
    for terminal in &pair.terminals {
        terminal.wait_for_line("99");
        terminal.enter("");
    }
    pair.finish();
    pair.run(r"printf '\033[H\033[2J'; echo");
    pair.run("clear; seq 20");
    assert!(!pair.terminals[1].history().contains("before"));
}

#[test]
#[ignore = "needs tmux"]
fn resizing_loses_and_repeats_nothing() {
    let mut pair = ShellPair::new();
    for (columns, rows) in [(60, 7), (60, 20), (35, 20), (90, 9), (50, 30)] {
        pair.run("seq -s, 60; seq 12; seq -s, 18; seq -s, 40");
        pair.resize(columns, rows);
        pair.run("true");
    }
}

#[test]
#[ignore = "needs tmux"]
fn a_window_that_shrinks_leaves_no_status_bar_in_the_history() {
    let mut pair = ShellPair::new();
    for (columns, rows) in [(60, 8), (45, 8), (30, 5)] {
        pair.run("seq -s, 60; seq 12; seq -s, 19");
        pair.terminals[1].press(&["C-^"]);
        pair.terminals[1].wait_for_text("$\nmpmosh:");
        pair.resize(columns, rows);
        pair.terminals[1].wait_for_text("$\nmpmosh:");
        // `^` completes the escape command and sends a Ctrl-^, which Ctrl-U erases.
        pair.terminals[1].press(&["^", "C-u"]);
        pair.run("true");
    }
}

#[test]
#[ignore = "needs tmux"]
fn the_status_bar_and_the_path_panel_leave_nothing_in_the_history() {
    let mut pair = ShellPair::new();
    pair.run("seq 20");
    let [direct, remote] = &pair.terminals;
    remote.press(&["C-^"]);
    remote.wait_for_text("mpmosh:");
    remote.press(&["p"]);
    remote.wait_for_text("127.0.0.1");
    for terminal in [direct, remote] {
        terminal.enter("for i in 1 2 3 4 5; do seq 4; sleep 0.05; done; exit");
        terminal.wait_for_exit();
    }
    pair.assert_same();
}

#[test]
#[ignore = "needs tmux"]
fn a_session_keeps_the_size_of_its_backlog_until_a_login_gives_another() {
    let user = User::new();
    let command = ["sh", "-c", "seq 511; exec cat"];
    let log_in = |flag| remote(&user, &["--session=work", flag], &command);
    log_in("--scrollback=300").wait_for_line("511");
    for (flag, skipped) in [("-n", 200), ("--scrollback=100", 400)] {
        let rest = String::from_iter((skipped + 1..=511).map(|number| format!("\n{number}")));
        let (terminal, expected) = (
            log_in(flag),
            format!("[mpmosh: {skipped} lines skipped]{rest}"),
        );
        terminal.wait_for(&expected, |_| terminal.history().contains(&expected));
    }
}

#[test]
#[ignore = "needs tmux"]
fn without_scrollback_only_the_last_screen_is_left() {
    let user = User::new();
    for (count, first) in [(2, 1), (100, 90)] {
        let remote = remote(&user, &["--no-scrollback"], &["seq", &count.to_string()]);
        remote.wait_for_exit();
        let history = remote.history();
        let numbers = history
            .lines()
            .filter_map(|line| line.trim().parse::<u32>().ok());
        assert!(numbers.eq(first..=count), "{history}");
        assert!(
            history.contains(&format!("\n{count}\nafter 0")),
            "{history}"
        );
        assert_eq!(remote.screen().contains("before"), count == 2);
    }
}
