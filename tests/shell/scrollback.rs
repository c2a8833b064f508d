//! tmux's history of a session whose links are not kind to it.

use mpmosh_testbed::wait_until;

use crate::desk::{Desk, REMOTE_PROMPT};

/// Waits until the history's lines that start with `n` are `n1` to this one, once each.
#[track_caller]
fn assert_has_numbers(desk: &Desk, last: u32) {
    desk.wait_for("each line once", |_| {
        let history = desk.history();
        let numbers = history.lines().filter_map(|line| {
            let word = line.strip_prefix('n')?.split(' ').next()?;
            word.parse::<u32>().ok()
        });
        numbers.eq(1..=last)
    });
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn every_line_comes_once_through_loss_failover_and_absence() {
    let desk = Desk::logged_in();
    for link in desk.net.links() {
        link.set(|link| link.loss = 0.15);
    }
    desk.enter(
        "seq -f n%.0f 500; until [ -e go ]; do sleep 0.05; done; seq -f n%.0f 501 900; rm -f go",
    );
    desk.net.link(0).cut();
    assert_has_numbers(&desk, 500);

    desk.cut_all();
    let go = desk.net.server.home("alice").join("go");
    std::fs::write(&go, "").unwrap();
    wait_until("the command to end", || !go.exists());
    desk.net.link(0).restore();
    desk.wait_for_line(REMOTE_PROMPT);
    assert_has_numbers(&desk, 900);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_window_that_shrinks_while_history_lags_repeats_nothing() {
    let desk = Desk::logged_in_without_job_control();
    desk.net
        .links()
        .iter()
        .for_each(|link| link.set_rtt_ms(600));
    desk.enter("seq -f 'n%.0f is a line long enough to make the history slow' 4000");
    desk.wait_for_text("n4000 is");
    desk.cut_all();
    // By then all history that came has been drawn, so no frame is long enough to be cut in two.
    desk.wait_for_text("no contact");
    assert!(!desk.history().contains("n3900"), "the history did not lag");
    desk.resize_between_frames(80, 12);
    desk.wait_for("a new frame", |screen| screen.contains("n4000 is"));
    for link in desk.net.links() {
        link.set_rtt_ms(20);
        link.restore();
    }
    assert_has_numbers(&desk, 4000);
}
