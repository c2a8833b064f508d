//! The system daemon's memory budget for each user.

use std::fs;

use mpmosh_testbed::wait_until;
use rustix::process::Signal;

use crate::accounts::Machine;
use crate::fixture::{Daemon, OFFER, assert_fails, ids};
use crate::limits::{HUGE_WINDOW, RawClient, message};
use crate::process::signal;

const BUDGET_MIB: usize = 64;

/// Without a budget, each of these sessions takes over 48 MB.
const SESSIONS: usize = 12;

/// Fills the primary screen and then the alternate one, and goes on changing every row for a client
/// that acknowledges nothing. The reply to a query shows that the daemon has got that far.
const FILL: &str = r#"stty raw -echo; rows=$(stty size | cut -d' ' -f1)
    fill() {
        printf '\033#8'; for row in $(seq $rows); do printf '\033[%sH%s' $row $1; done
        printf '\033[5n'; head -c 4 >/dev/null
    }
    fill 0; printf '\033[?1049h'; fill 1; stty size >"$0"
    for round in 2 3 4 5 6 7; do fill $round; sleep 0.3; done
    touch "$0.done"; exec sleep 600"#;

fn start_daemon(machine: &Machine, mebibytes: usize) -> Daemon {
    let mut daemon = machine.0.command("setpriv");
    daemon.args(["--reuid=nobody", "mpmosh-server", "daemon", "--workers=2"]);
    daemon.arg(format!("--max-memory-per-user={mebibytes}M"));
    Daemon::start(daemon.args(["--socket", "/run/mpmosh/daemon.sock"]))
}

/// The most memory that the process has had resident, in MiB.
fn peak_mib(daemon: &Daemon) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.process.id())).unwrap();
    assert!(status.starts_with("Name:\tmpmosh-server"), "{status}");
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kib = line.unwrap().trim_end_matches("kB").trim();
    kib.parse::<usize>().unwrap() >> 10
}

#[test]
#[ignore = "needs root, mosh and tmux"]
fn a_user_with_huge_windows_stays_within_twice_the_budget_and_others_work() {
    let machine = Machine::new();
    machine.0.sh("install -d -o nobody /run/mpmosh");
    let mut daemon = start_daemon(&machine, BUDGET_MIB);
    let at_start = peak_mib(&daemon);
    let server = |args: &[&str]| machine.server("alice", args);
    let count = |pattern: &str| {
        let count = machine
            .0
            .sh(&format!("find /run/user/alice -name '{pattern}' | wc -l"));
        count.trim().parse::<usize>().unwrap()
    };

    let mut clients = Vec::from_iter((0..SESSIONS).map(|index| {
        let marker = format!("/run/user/alice/size-{index}");
        let session = machine.start("alice", &["-@", OFFER, "--", "sh", "-c", FILL, &marker]);
        machine.0.enter(|| RawClient::new(&session))
    }));
    for (index, client) in clients.iter_mut().enumerate() {
        wait_until("a window to be filled", || {
            client.send_message(&message(1, &HUGE_WINDOW));
            count(&format!("size-{index}")) == 1
        });
    }
    wait_until("all of the output", || count("*.done") == SESSIONS);
    let grown = peak_mib(&daemon) - at_start;
    // The lower bound shows that the windows were really filled.
    assert!(
        (BUDGET_MIB / 4..2 * BUDGET_MIB).contains(&grown),
        "{grown} MiB"
    );
    let cells = |index: usize| -> usize {
        let size = machine.0.sh(&format!("cat /run/user/alice/size-{index}"));
        let numbers = size
            .split_whitespace()
            .map(|it| it.parse::<usize>().unwrap());
        numbers.product()
    };
    assert!((200_000..1_000_000).contains(&cells(0)));
    assert!((80 * 24..10_000).contains(&cells(SESSIONS - 1)));

    let new = || server(&["new", "-@", OFFER]);
    assert_fails(&mut new(), "or have --max-memory-per-user raised");
    let neighbour = machine.start("bob", &["--", "sh", "-c", "stty size; sed 's/^/got /'"]);
    let neighbour = machine.connect_stock(&neighbour);
    neighbour.wait_for_line("30 100");
    neighbour.enter("hello");
    neighbour.wait_for_line("got hello");

    // Every session comes back, even to a daemon that has no room for them.
    signal(daemon.process.id(), Signal::TERM);
    daemon.process.wait().unwrap();
    let _daemon = start_daemon(&machine, 1);
    wait_until("the sessions to resume", || {
        let seen_by_root = ids(&mut machine.server("root", &[]));
        seen_by_root.len() == SESSIONS + 1
    });
    assert_fails(&mut new(), "memory budget of 1M");
    let all = ids(&mut server(&[]));
    assert!(server(&["kill"]).args(all).status().unwrap().success());
    wait_until("room for a session", || {
        new().output().unwrap().status.success()
    });
}
