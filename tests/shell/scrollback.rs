//! The local terminal's scrollback, after loss, failover, outages and resizes.

use mpmosh_testbed::wait_until;

use crate::fixture::{Laptop, REMOTE_PROMPT};

/// Waits until the history's lines that start with `n` are `n1` to `n{last}`, once each.
#[track_caller]
fn assert_has_numbers(laptop: &Laptop, last: u32) {
    laptop.wait_for("each line once", |_| {
        let history = laptop.history();
        let numbers = history.lines().filter_map(|line| {
            let word = line.strip_prefix('n')?.split(' ').next()?;
            word.parse::<u32>().ok()
        });
        numbers.eq(1..=last)
    });
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn every_line_comes_once_through_loss_failover_and_an_outage() {
    let laptop = Laptop::logged_in();
    for link in laptop.net.links() {
        link.set(|faults| faults.loss = 0.15);
    }
    laptop.enter(
        "seq -f n%.0f 500; until [ -e go ]; do sleep 0.05; done; seq -f n%.0f 501 900; rm -f go",
    );
    laptop.net.link(0).cut();
    assert_has_numbers(&laptop, 500);

    laptop.cut_all_links();
    let go = laptop.net.server.home("alice").join("go");
    std::fs::write(&go, "").unwrap();
    wait_until("the command to end", || !go.exists());
    laptop.net.link(0).restore();
    laptop.wait_for_line(REMOTE_PROMPT);
    assert_has_numbers(&laptop, 900);
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn a_window_that_shrinks_while_history_lags_repeats_nothing() {
    let laptop = Laptop::logged_in_without_job_control();
    laptop
        .net
        .links()
        .iter()
        .for_each(|link| link.set_rtt_ms(600));
    laptop.enter("seq -f 'n%.0f is a line long enough to make the history slow' 4000");
    laptop.wait_for_text("n4000 is");
    laptop.cut_all_links();
    // By then all history that came has been drawn, so no frame is long enough to be cut in two.
    laptop.wait_for_text("no contact");
    assert!(
        !laptop.history().contains("n3900"),
        "the history did not lag"
    );
    laptop.resize_between_frames(80, 12);
    laptop.wait_for("a new frame", |screen| screen.contains("n4000 is"));
    for link in laptop.net.links() {
        link.set_rtt_ms(20);
        link.restore();
    }
    assert_has_numbers(&laptop, 4000);
}
