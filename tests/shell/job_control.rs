//! A client that is stopped and sent to the background, or whose terminal takes no output.

use mpmosh_testbed::wait_until;

use crate::fixture::{LOCAL_PROMPT, Laptop};

fn wait_for_local_prompt(laptop: &Laptop) {
    laptop.wait_for("the local prompt", |screen| {
        screen.trim_end().ends_with(LOCAL_PROMPT)
    });
}

/// The client's state as `ps` gives it, or nothing once it has exited.
fn client_state(laptop: &Laptop, client: u32) -> String {
    let state = (laptop.net.client).sh(&format!("ps -o state= -p {client} || true"));
    state.trim().into()
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_client_that_is_stopped_and_sent_to_the_background_resumes_in_the_foreground() {
    let ignoring = "env --ignore-signal=TTIN,TTOU";
    for (backend, wrapper) in [("uring", ""), ("uring", ignoring), ("epoll", ignoring)] {
        let laptop = Laptop::new();
        laptop.enter("stty -g >/tmp/mode-$$");
        laptop.log_in(&format!("MPMOSH_BACKEND={backend} {wrapper} mpmosh server"));
        let (host, client) = (&laptop.net.client, laptop.net.client.pids("mpmosh")[0]);
        for by_signal in [true, false] {
            if by_signal {
                host.sh(&format!("kill -STOP {client}"));
            } else {
                laptop.press(&["C-^", "C-z"]);
            }
            wait_for_local_prompt(&laptop);
            // The client runs in the background while the shell's line editor has set its own mode.
            host.sh(&format!("kill -CONT {client}"));
            wait_until("the client to stop", || {
                client_state(&laptop, client) == "T"
            });
            laptop.enter("clear; bg; echo sent-$((1 + 1))");
            laptop.wait_for_text("sent-2");
            wait_until("the client to stop", || {
                client_state(&laptop, client) == "T"
            });
            laptop.enter("fg");
            laptop.wait_for_text("alice@server$");
            laptop.assert_shell_works();
        }
        laptop.enter("exit");
        wait_for_local_prompt(&laptop);
        laptop.enter("stty -g | cmp - /tmp/mode-$$; echo differs=$?; rm /tmp/mode-$$");
        laptop.wait_for_line("differs=0");
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn ctrl_c_ends_the_wait_for_a_blocked_terminal() {
    for (backend, key) in [("uring", "."), ("epoll", "d"), ("uring", "C-z")] {
        let laptop = Laptop::new();
        laptop.log_in(&format!("MPMOSH_BACKEND={backend} mpmosh server"));
        let (host, client) = (&laptop.net.client, laptop.net.client.pids("mpmosh")[0]);
        let tty = laptop.format("#{pane_tty}");
        host.sh(&format!(
            "perl -MPOSIX -e 'tcflow(0, TCOOFF) or die' <{tty}"
        ));
        laptop.press(&["C-^", key]);
        wait_until("the client to wait for its terminal", || {
            !host.sh(&format!("stty -a -F {tty}")).contains("-isig")
        });
        assert!(["S", "R"].contains(&&*client_state(&laptop, client)));
        laptop.press(&["C-c"]);
        wait_for_local_prompt(&laptop);
        laptop.assert_terminal_restored();
        if key == "C-z" {
            laptop.enter("clear; fg");
            laptop.wait_for_text("alice@server$");
            laptop.assert_shell_works();
        } else {
            assert_eq!(laptop.wait_for_status(), 0);
        }
    }
}
