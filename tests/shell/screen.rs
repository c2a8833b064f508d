//! Real programs and escape sequences, from the remote pty to the user's terminal.

use mpmosh_testbed::wait_until;

use crate::desk::{Desk, REMOTE_PROMPT};

/// Prints `text` with `printf` on a clear screen, and returns the first row with its escapes.
#[track_caller]
fn show(desk: &Desk, text: &str) -> String {
    let mark = fastrand::u16(..);
    desk.enter(&format!(r"clear; printf '{text}\n'; echo end-{mark}"));
    desk.wait_for_line(&format!("end-{mark}"));
    desk.screen_with_escapes().lines().next().unwrap().into()
}

/// Vim, less, htop and tmux, each opened, used and closed.
pub fn use_programs(desk: &Desk) {
    let wait_for_prompt = || {
        desk.wait_for("the prompt", |screen| {
            screen.trim_end().ends_with(REMOTE_PROMPT)
        });
    };
    desk.enter("seq -f 'line %g' 200 >text; vim -u NONE -N text");
    desk.wait_for_line("line 23");
    desk.press(&["G", "Up", "A"]);
    desk.type_text(" 漢字é");
    desk.wait_for_line("line 199 漢字é");
    desk.press(&["Escape"]);
    desk.enter(":wq");
    wait_for_prompt();

    desk.enter("clear; less text");
    desk.wait_for_line("line 23");
    desk.press(&["Space", "Down"]);
    let screen = desk.wait_for_line("line 47");
    assert!(screen.starts_with("line 25\nline 26\n"), "{screen}");
    desk.press(&["G"]);
    desk.wait_for_line("line 199 漢字é");
    desk.press(&["q"]);
    wait_for_prompt();

    desk.enter("htop -u alice");
    desk.wait_for_text("F10Quit");
    desk.press(&["F10"]);
    wait_for_prompt();

    desk.enter(r"clear; tmux -L inner new 'echo left; cat' \; split-window -h 'echo right; cat'");
    desk.wait_for_text("│right");
    desk.press(&["C-d"]);
    desk.wait_for("one pane", |screen| !screen.contains('│'));
    desk.press(&["C-d"]);
    desk.wait_for_line("[exited]");
}

/// Shrinks and grows the window under a shell.
pub fn resize(desk: &Desk) {
    for (columns, rows) in [(50, 12), (120, 40)] {
        desk.resize(columns, rows);
        desk.enter(&format!(
            "until [ \"$(stty size)\" = '{rows} {columns}' ]; do sleep 0.1; done; \
             clear; printf '%{columns}s\\n' edge"
        ));
        desk.wait_for_line(&format!("{:>1$}", "edge", columns.into()));
    }
}

#[test]
#[ignore = "needs root, sshd, tmux, vim, less and htop"]
fn full_screen_programs_are_usable_while_a_link_is_lost() {
    let desk = Desk::logged_in();
    desk.net.link(0).cut();
    use_programs(&desk);
    resize(&desk);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn sequences_that_stock_mosh_gets_wrong() {
    let desk = Desk::logged_in();
    assert_eq!(show(&desk, r"keep\e[?1049hgone\e[?1049l"), "keep");
    assert_eq!(show(&desk, r"=\e[6b"), "=======");
    assert_eq!(show(&desk, r"\e(0lqk\e(Bq"), "┌─┐q");
    assert_eq!(
        show(&desk, r"\u263a\ufe0f\e[5GX").replace(' ', ""),
        "\u{263a}\u{fe0f}X"
    );
    let styled = show(
        &desk,
        r"\e[2mA\e[22;9mB\e[0;4:3;58;5;1mC\e[0;38;2;1;2;3mD\e[m",
    );
    for sequence in ["[2m", "9m", "[4:3m", "[58;5;1m", "[38;2;1;2;3m"] {
        let plain = sequence.trim_start_matches('[');
        assert!(styled.contains(plain), "no {sequence} in {styled:?}");
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_mebibyte_reaches_the_clipboard_which_cannot_be_read() {
    let desk = Desk::logged_in();
    desk.run(&["set", "-s", "set-clipboard", "on"]);
    desk.enter(r"printf '\e]52;;b2s=\a'");
    wait_until("the copy", || {
        desk.run(&["list-buffers"]).contains("\"ok\"")
    });

    desk.enter(r"printf '\e]52;c;?\a'; read -t 1 -d $'\a' answer; echo answer=${#answer}");
    desk.wait_for_line("answer=0");

    // tmux takes no sequence this long, so look at the bytes that it is sent.
    let record = desk.net.client.folder().join("record");
    desk.run(&["pipe-pane", &format!("cat >{}", record.display())]);
    desk.enter(r"head -c 1M /dev/urandom | base64 -w0 >big; printf '\e]52;c;%s\a' $(cat big)");
    wait_until("the large copy", || {
        let big = std::fs::read_to_string(desk.net.server.home("alice").join("big"));
        let record = std::fs::read_to_string(&record).unwrap_or_default();
        big.is_ok_and(|big| big.len() > 1 << 20 && record.contains(&format!(";{big}\x07")))
    });
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn the_cursor_shape_and_links_reach_the_terminal() {
    let desk = Desk::logged_in();
    let path = desk.net.client.folder().join("record");
    desk.run(&["pipe-pane", &format!("cat >{}", path.display())]);
    let has = |text: &str| std::fs::read_to_string(&path).is_ok_and(|all| all.contains(text));

    show(&desk, r"\e[6 q\e]8;;https://a.test\e\\L\e]8;;\e\\M");
    wait_until("the bar", || has("\x1b[6 q"));
    wait_until("the link", || has(";https://a.test\x1b\\L\x1b]8;;\x1b\\M"));
    desk.enter("exit");
    wait_until("the usual cursor", || has("\x1b[0 q"));
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn an_application_learns_the_local_background() {
    let desk = Desk::new();
    desk.run(&["set", "-p", "window-style", "bg=#123456"]);
    let ask = r#"stty -echo; printf "\e]11;?\a"; read -rd "$(printf "\a")" a; echo "${a#*;}""#;
    desk.launch(&format!("mpmosh server -- bash -c '{ask}'"));
    desk.wait_for_line("rgb:1212/3434/5656");
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn shrinking_the_window_leaves_no_panel_in_the_history_and_hides_no_prompt() {
    let desk = Desk::logged_in_without_job_control();
    desk.enter(
        "seq 100; echo end$?; until [ $(tput lines) = 18 ]; do sleep 0.1; done; echo shrunk$?",
    );
    desk.wait_for_line("end0");
    desk.press(&["C-^", "p"]);
    desk.wait_for_text("in use");
    desk.resize_between_frames(80, 18);
    desk.wait_for_line("shrunk0");
    desk.press(&["C-^", "p"]);
    desk.wait_for("the panel to go", |screen| !screen.contains("in use"));
    let numbers: String = (1..=100).map(|number| format!("\n{number}")).collect();
    let history = desk.history();
    assert!(
        history.contains(&numbers) && !history.contains("in use"),
        "{history}"
    );

    desk.cut_all();
    desk.wait_for_text("no contact");
    desk.resize_between_frames(50, 10);
    desk.wait_for("the bar and the prompt", |screen| {
        screen.contains(&format!("{REMOTE_PROMPT}\nmpmosh: no contact"))
    });
    desk.net.link(0).restore();
    desk.assert_shell_works();
    let history = desk.history();
    assert!(
        history.contains(&numbers) && !history.contains("no contact"),
        "{history}"
    );
}
