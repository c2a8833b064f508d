//! What the shell sees and how it ends, mostly through Mosh's own client.

use std::fs;

use mpmosh_testbed::{output_of, wait_until};
use rustix::process::Signal;

use crate::fixture::{OFFER, SERVER, StartedSession, User};
use crate::process::signal;

#[test]
#[ignore = "needs mosh and tmux"]
fn a_login_shell_starts_at_home_with_the_clients_size() {
    let user = User::new();
    let profile = r#"echo "$0 $(stty size) $TERM $NCURSES_NO_UTF8_ACS [$STY$MOSH_KEY] $PWD""#;
    fs::write(user.home().join(".profile"), profile).unwrap();
    let mut new = user.new_command(&["-c", "256"]);
    let term = StartedSession::start(new.env("STY", "1").env("MOSH_KEY", "2")).connect_stock();
    term.wait_for_line(&format!(
        "-sh 30 100 xterm-256color 1 [] {}",
        user.home().display()
    ));

    term.resize(90, 20);
    term.enter("until [ \"$(stty size)\" = '20 90' ]; do sleep 0.1; done; exit");
    assert_eq!(term.wait_for_exit(), 0);
    user.wait_until_sessions_end();
}

#[test]
#[ignore = "needs mosh and tmux"]
fn a_commands_arguments_arrive_unchanged() {
    let user = User::new();
    let session = user.start(&[
        "--", "printf", "<%s>", "a b", "", "$HOME", "'\"", "--", "-v",
    ]);
    session
        .connect_stock()
        .wait_for_text("<a b><><$HOME><'\"><--><-v>");
}

#[test]
#[ignore = "needs mosh and tmux"]
fn a_command_that_cannot_run_says_why() {
    let user = User::new();
    let term = user.start(&["--", "/no/such"]).connect_stock();
    term.wait_for_text("cannot run \"/no/such\": No such file");
    assert_eq!(term.wait_for_exit(), 0);
}

#[test]
#[ignore = "needs mosh and tmux"]
fn a_locale_that_is_not_installed_falls_back_to_utf8() {
    let user = User::new();
    let script = "locale charmap; read line; printf %s $line | wc -m; cat";
    let mut new = user.new_command(&["-l", "LANG=xx_XX.UTF-8", "--", "sh", "-c", script]);
    let term = StartedSession::start(new.env("LC_ALL", "yy_YY.UTF-8")).connect_stock();
    term.wait_for_line("UTF-8");
    term.enter("żółw€\x7f");
    term.wait_for_line("4");
}

#[test]
#[ignore = "needs mosh and tmux"]
fn the_session_ends_with_the_shell_though_a_job_holds_the_terminal() {
    let user = User::new();
    // Each job ends by itself once the terminal is hung up.
    for job in [
        "while [ -t 1 ]; do sleep 0.1; done",
        "yes \"$(printf '\\033[m')\" | tr -d '\\n'",
    ] {
        let script = format!("trap '' HUP; ({job}) & seq 20000");
        let term = user.start_script(&script).connect_stock();
        assert_eq!(term.wait_for_exit(), 0);
        assert!(term.history().contains("20000"), "{}", term.screen());
    }
    user.wait_until_sessions_end();
}

#[test]
#[ignore = "needs mosh and tmux"]
fn killing_a_session_hangs_up_on_the_shell_and_tells_the_client() {
    let user = User::new();
    let session = user.start_script("trap '>hung-up; exit' HUP; echo ready; read line");
    let term = session.connect_stock();
    term.wait_for_line("ready");
    let [listed] = &user.list()[..] else { panic!() };
    assert_eq!(listed["paths"][0]["local"], "127.0.0.1");
    assert!(listed["bytes_sent"].as_u64() > Some(0));

    output_of(&mut user.server(&["kill", &session.id]));
    assert_eq!(term.wait_for_exit(), 0);
    wait_until("the hang-up", || user.home().join("hung-up").exists());
}

#[test]
#[ignore = "needs mosh and tmux"]
fn the_keeper_ignores_sighup_and_an_early_sigusr1() {
    let user = User::new();
    let mut new = user.new_command(&["--", "sed", "s/^/got /"]);
    let session = StartedSession::start(new.env("MOSH_SERVER_SIGNAL_TMOUT", "3600"));
    signal(session.keeper, Signal::HUP);
    signal(session.keeper, Signal::USR1);
    let term = session.connect_stock();
    term.enter("this");
    term.wait_for_line("got this");
}

#[test]
#[ignore = "needs mosh and tmux"]
fn the_shell_inherits_the_logins_limits_but_no_ignored_signal_descriptor_or_key() {
    let user = User::new();
    let report = "ulimit -c; ulimit -n; grep SigIgn /proc/self/status | tail -c 8; \
                  ls /proc/self/fd | xargs; \
                  cat /proc/$PPID/environ /proc/$PPID/cmdline /proc/$$/environ >seen; \
                  echo end; cat";
    let mut login = user.command("sh");
    let new = "trap '' INT HUP; ulimit -Sc 7; ulimit -Sn 200; exec 9</dev/null; \
               exec \"$0\" new -i 127.0.0.1 -p 0 -- sh -c \"$1\"";
    let session = StartedSession::start(login.args(["-c", new, SERVER, report]));
    let screen = session.connect_stock().wait_for_line("end");
    let words: Vec<_> = screen.split_whitespace().collect();
    // Descriptor 3 is the directory that `ls` reads.
    assert_eq!(words.join(" "), "7 200 0000000 0 1 2 3 end");
    let seen = fs::read(user.home().join("seen")).unwrap();
    assert!(!String::from_utf8_lossy(&seen).contains(&session.key));
}

#[test]
#[ignore = "needs mosh and tmux"]
fn the_network_timeout_ends_a_session_whose_client_has_gone() {
    let user = User::new();
    let mut new = user.new_command(&["--", "sh", "-c", "echo ready; cat"]);
    let term = StartedSession::start(new.env("MOSH_SERVER_NETWORK_TMOUT", "10")).connect_stock();
    term.wait_for_line("ready");
    signal(term.pid(), Signal::KILL);
    user.wait_until_sessions_end();
}

#[test]
#[ignore = "needs tmux"]
fn mpmosh_client_exits_with_the_commands_status() {
    let user = User::new();
    for (script, code) in [
        ("exit 7", 7),
        ("kill -9 $$", 137),
        ("exec <&- >&- 2>&-; sleep 1; exit 3", 3),
    ] {
        let term = user.start_multipath_script(script).connect();
        assert_eq!(term.wait_for_exit(), code, "{script}");
    }
    assert_eq!(
        user.start(&["-@", OFFER, "--", "/no/such"])
            .connect()
            .wait_for_exit(),
        127
    );
}
