//! A user who tampers with the pty that they share with the system daemon.

use std::fs;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread;

use mpmosh_testbed::wait_until;
use rustix::io::ioctl_fionbio;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use crate::accounts::Machine;
use crate::fixture::{BACKENDS, Daemon, StartedSession};
use crate::process::Activity;

/// A duplicate of the pty master that a session's keeper holds.
fn master_of(session: &StartedSession) -> OwnedFd {
    let pid = Pid::from_raw(session.keeper as i32).unwrap();
    let keeper = pidfd_open(pid, PidfdFlags::empty()).unwrap();
    let entries = fs::read_dir(format!("/proc/{}/fd", session.keeper)).unwrap();
    let numbers = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    numbers
        .filter_map(|number| pidfd_getfd(&keeper, number, PidfdGetfdFlags::empty()).ok())
        .find(|fd| mpmosh_sys::pty::is_master(fd))
        .expect("the keeper has no pty")
}

#[test]
#[ignore = "needs root, mosh and tmux"]
fn a_user_who_makes_their_pty_block_holds_up_no_other_session() {
    // The daemon must write the replies to these queries, which nothing reads.
    const QUERIES: &str = r#"stty raw -echo; until [ -e "$0.go" ]; do sleep 0.1; done
        yes "$(printf '\033[c')" | head -n 100000 & sleep 1; touch "$0.sent"
        until [ -e "$0.end" ]; do sleep 0.1; done; kill $!; printf '\033cback'; exec sleep 600"#;

    for backend in BACKENDS {
        let machine = Machine::new();
        machine.0.sh("install -d -o nobody /run/mpmosh");
        let mut daemon = machine.0.command("setpriv");
        daemon.args(["--reuid=nobody", "mpmosh-server", "daemon", "--workers=1"]);
        daemon.args(["--socket", "/run/mpmosh/daemon.sock"]);
        let daemon = Daemon::start(daemon.env("MPMOSH_BACKEND", backend));
        let neighbour = machine.start("bob", &["--", "sed", "s/^/got /"]);
        let neighbour = machine.connect_stock(&neighbour);

        for (name, toggles) in [("cleared", false), ("toggled", true)] {
            let marker = format!("/run/user/alice/{name}");
            let session = machine.start("alice", &["--", "sh", "-c", QUERIES, &marker]);
            let client = machine.connect_stock(&session);
            let master = Arc::new(master_of(&session));
            let shared = Arc::downgrade(&master);
            ioctl_fionbio(&master, false).unwrap();
            thread::spawn(move || {
                while toggles && let Some(master) = shared.upgrade() {
                    ioctl_fionbio(&master, fastrand::bool()).unwrap();
                }
            });
            machine.0.sh(&format!("touch {marker}.go"));
            wait_until("the queries", || {
                (machine.0.sh("ls /run/user/alice")).contains(&format!("{name}.sent"))
            });
            for round in 0..3 {
                neighbour.enter(&format!("{name} {round}"));
                neighbour.wait_for_line(&format!("got {name} {round}"));
            }

            // The daemon takes the pty back. How soon depends on how often it has been caught.
            if !toggles {
                machine.0.sh(&format!("touch {marker}.end"));
                client.wait_for_line("back");
                Activity::once_idle(daemon.process.id());
            }
        }
    }
}
