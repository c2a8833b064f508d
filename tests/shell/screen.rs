//! Real programs and escape sequences, from the remote pty to the user's terminal.

use std::thread::sleep;
use std::time::{Duration, Instant};

use mpmosh_testbed::{Direction, SessionKey, Verdict, assert_in_some_run, wait_until};

use crate::fixture::{Laptop, REMOTE_PROMPT};

const BOTH_WAYS: [Direction; 2] = [Direction::ToServer, Direction::ToClient];

/// Prints `text` with `printf` on a clear screen, and returns the first row with its escapes.
#[track_caller]
fn show(laptop: &Laptop, text: &str) -> String {
    let mark = fastrand::u16(..);
    laptop.enter(&format!(r"clear; printf '{text}\n'; echo end-{mark}"));
    laptop.wait_for_line(&format!("end-{mark}"));
    laptop.screen_with_escapes().lines().next().unwrap().into()
}

/// Vim, less, htop and tmux, each opened, used and closed.
pub fn use_full_screen_programs(laptop: &Laptop) {
    let wait_for_prompt = || {
        laptop.wait_for("the prompt", |screen| {
            screen.trim_end().ends_with(REMOTE_PROMPT)
        });
    };
    laptop.enter("seq -f 'line %g' 200 >text; vim -u NONE -N text");
    laptop.wait_for_line("line 23");
    laptop.press(&["G", "Up", "A"]);
    laptop.type_text(" 漢字é");
    laptop.wait_for_line("line 199 漢字é");
    laptop.press(&["Escape"]);
    laptop.enter(":wq");
    wait_for_prompt();

    laptop.enter("clear; less text");
    laptop.wait_for_line("line 23");
    laptop.press(&["Space", "Down"]);
    let screen = laptop.wait_for_line("line 47");
    assert!(screen.starts_with("line 25\nline 26\n"), "{screen}");
    laptop.press(&["G"]);
    laptop.wait_for_line("line 199 漢字é");
    laptop.press(&["q"]);
    wait_for_prompt();

    laptop.enter("htop -u alice");
    laptop.wait_for_text("F10Quit");
    laptop.press(&["F10"]);
    wait_for_prompt();

    laptop.enter(r"clear; tmux -L inner new 'echo left; cat' \; split-window -h 'echo right; cat'");
    laptop.wait_for_text("│right");
    laptop.press(&["C-d"]);
    laptop.wait_for("one pane", |screen| !screen.contains('│'));
    laptop.press(&["C-d"]);
    laptop.wait_for_line("[exited]");
}

/// Shrinks and grows the window under a shell.
pub fn shrink_and_grow(laptop: &Laptop) {
    for (columns, rows) in [(50, 12), (120, 40)] {
        laptop.resize(columns, rows);
        laptop.enter(&format!(
            "until [ \"$(stty size)\" = '{rows} {columns}' ]; do sleep 0.1; done; \
             clear; printf '%{columns}s\\n' edge"
        ));
        laptop.wait_for_line(&format!("{:>1$}", "edge", columns.into()));
    }
}

/// Cuts link 0 and types a key. The first payload that each end then sends must be lost on that
/// link and arrive by the other, so that neither end has to wait for a time-out.
fn cut_first_link_and_type(laptop: &Laptop) -> Result<(), String> {
    let (net, key) = (&laptop.net, SessionKey::of_last_login(&laptop.net, "alice"));
    net.link(0).restore();
    laptop.assert_shell_works();
    laptop.wait_for("the prompt", |screen| {
        screen.trim_end().ends_with(REMOTE_PROMPT)
    });
    // Both ends' acknowledgements go first. They are not copied, and would be taken for the key.
    wait_until("the session to be idle", || {
        let start = Instant::now();
        sleep(Duration::from_millis(250));
        BOTH_WAYS
            .iter()
            .all(|&way| key.data_packets(net, way, start).is_empty())
    });

    net.link(0).cut();
    let cut = Instant::now();
    laptop.type_text("#");
    laptop.wait_for_line(&format!("{REMOTE_PROMPT} #"));
    laptop.press(&["BSpace"]);
    // What shows may be a prediction.
    wait_until("the server's answer", || {
        !key.data_packets(net, Direction::ToClient, cut).is_empty()
    });
    for direction in BOTH_WAYS {
        let mut packets = key.data_packets(net, direction, cut);
        let first = packets[0].number;
        packets.retain(|packet| packet.number == first);
        let has = |verdict| packets.iter().any(|packet| packet.verdict == verdict);
        if !(has(Verdict::Dropped) && has(Verdict::Delivered)) {
            return Err(format!(
                "{direction:?}, the first payload took one link: {packets:?}"
            ));
        }
    }
    Ok(())
}

#[test]
#[ignore = "needs root, sshd, tmux, vim, less and htop"]
fn full_screen_programs_are_usable_while_a_link_is_lost() {
    let laptop = Laptop::new();
    SessionKey::record_logins(&laptop.net);
    laptop.log_in("mpmosh server");
    assert_in_some_run(|| cut_first_link_and_type(&laptop));
    use_full_screen_programs(&laptop);
    shrink_and_grow(&laptop);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn sequences_that_stock_mosh_gets_wrong() {
    let laptop = Laptop::logged_in();
    assert_eq!(show(&laptop, r"keep\e[?1049hgone\e[?1049l"), "keep");
    assert_eq!(show(&laptop, r"=\e[6b"), "=======");
    assert_eq!(show(&laptop, r"\e(0lqk\e(Bq"), "┌─┐q");
    assert_eq!(
        show(&laptop, r"\u263a\ufe0f\e[5GX").replace(' ', ""),
        "\u{263a}\u{fe0f}X"
    );
    let styled = show(
        &laptop,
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
    let laptop = Laptop::logged_in();
    laptop.run(&["set", "-s", "set-clipboard", "on"]);
    laptop.enter(r"printf '\e]52;;b2s=\a'");
    wait_until("the copy", || {
        laptop.run(&["list-buffers"]).contains("\"ok\"")
    });

    laptop.enter(r"stty -echo; printf '\e]52;c;?\a'; read -d $'\a' answer; stty echo; echo answer=${#answer}");
    // The answer is empty: `ESC ] 52 ; c ;` and nothing of the clipboard.
    laptop.wait_for_line("answer=7");

    // tmux takes no sequence this long, so look at the bytes that it is sent.
    let record = laptop.net.client.folder().join("record");
    laptop.run(&["pipe-pane", &format!("cat >{}", record.display())]);
    laptop.enter(r"head -c 1M /dev/urandom | base64 -w0 >big; printf '\e]52;c;%s\a' $(cat big)");
    wait_until("the large copy", || {
        let big = std::fs::read_to_string(laptop.net.server.home("alice").join("big"));
        let record = std::fs::read_to_string(&record).unwrap_or_default();
        big.is_ok_and(|big| big.len() > 1 << 20 && record.contains(&format!(";{big}\x07")))
    });
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn the_cursor_shape_and_links_reach_the_terminal() {
    let laptop = Laptop::logged_in();
    let path = laptop.net.client.folder().join("record");
    laptop.run(&["pipe-pane", &format!("cat >{}", path.display())]);
    let has = |text: &str| std::fs::read_to_string(&path).is_ok_and(|all| all.contains(text));

    show(&laptop, r"\e[6 q\e]8;;https://a.test\e\\L\e]8;;\e\\M");
    wait_until("the bar cursor", || has("\x1b[6 q"));
    wait_until("the link", || has(";https://a.test\x1b\\L\x1b]8;;\x1b\\M"));
    laptop.enter("exit");
    wait_until("the usual cursor", || has("\x1b[0 q"));
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn an_application_learns_the_local_background() {
    let laptop = Laptop::new();
    laptop.run(&["set", "-p", "window-style", "bg=#123456"]);
    let ask = r#"stty -echo; printf "\e]11;?\a"; read -rd "$(printf "\a")" a; echo "${a#*;}""#;
    laptop.launch(&format!("mpmosh server -- bash -c '{ask}'"));
    laptop.wait_for_line("rgb:1212/3434/5656");
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn shrinking_the_window_leaves_no_panel_in_the_history_and_hides_no_prompt() {
    let laptop = Laptop::logged_in_without_job_control();
    laptop.enter(
        "seq 100; echo end$?; until [ $(tput lines) = 18 ]; do sleep 0.1; done; echo shrunk$?",
    );
    laptop.wait_for_line("end0");
    laptop.press(&["C-^", "p"]);
    laptop.wait_for_text("in use");
    laptop.resize_between_frames(80, 18);
    laptop.wait_for_line("shrunk0");
    laptop.press(&["C-^", "p"]);
    laptop.wait_for("the panel to go", |screen| !screen.contains("in use"));
    let numbers: String = (1..=100).map(|number| format!("\n{number}")).collect();
    let history = laptop.history();
    assert!(
        history.contains(&numbers) && !history.contains("in use"),
        "{history}"
    );

    laptop.cut_all_links();
    laptop.wait_for_text("no contact");
    laptop.resize_between_frames(50, 10);
    laptop.wait_for("the bar and the prompt", |screen| {
        screen.contains(&format!("{REMOTE_PROMPT}\nmpmosh: no contact"))
    });
    laptop.net.link(0).restore();
    laptop.assert_shell_works();
    let history = laptop.history();
    assert!(
        history.contains(&numbers) && !history.contains("no contact"),
        "{history}"
    );
}
