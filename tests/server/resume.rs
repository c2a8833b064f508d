//! Many restarts of a session's host, on each backend, and what they leave in the keeper.

use std::fs;
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use mpmosh_testbed::{EpochKeys, Host, Tmux, output_of, wait_until};
use rustix::process::Signal;

use crate::fixture::{BACKENDS, Daemon, OFFER, SERVER, User};
use crate::keys::{assert_holds_none, wait_until_wiped};
use crate::process::{has_exited, signal};

const ROUNDS: usize = 12;
const LINES_PER_ROUND: usize = 2000;

/// The command reads no input before this round, so the first hosts stop with a full pty.
const FIRST_ROUND_THAT_READS: usize = 4;

/// A command for `mpmosh --local`, whose session runs `script` in the user's home. The file
/// `keeper` there gets the keeper's process ID.
fn launcher(user: &User, script: &str) -> Command {
    let mut mpmosh = user.command(env!("CARGO_BIN_EXE_mpmosh"));
    mpmosh.args(["--local", "-n", "--server", SERVER, "--", "sh", "-c"]);
    mpmosh.arg(format!("cd; echo $PPID >keeper; {script}"));
    mpmosh
}

fn read(user: &User, file: &str) -> String {
    fs::read_to_string(user.home().join(file)).unwrap_or_default()
}

/// Runs `test` in a network of its own, where nothing can take a port between two hosts.
fn in_private_network(test: impl FnOnce() + Send) {
    Host::new("server").enter(test);
}

fn start_daemon(user: &User) -> Daemon {
    Daemon::start(&mut user.server(&["daemon", "--ip", "127.0.0.1"]))
}

/// The process ID of the user's only running standalone host. A killed one leaves its socket.
fn standalone_host(user: &User) -> u32 {
    let mut host = None;
    wait_until("a standalone host", || {
        let mut pids = user.sockets().into_iter().filter_map(|socket| {
            let name = socket.file_stem()?.to_str()?;
            name.strip_prefix("standalone-")?.parse::<u32>().ok()
        });
        let keeper: u32 = read(user, "keeper").trim().parse().unwrap();
        host = pids.find(|&pid| pid != keeper && !has_exited(pid));
        host.is_some()
    });
    host.unwrap()
}

/// Ends the user's standalone host with `ending`, and waits until it has exited.
fn end_standalone_host(user: &User, ending: Signal) {
    let host = standalone_host(user);
    signal(host, ending);
    wait_until("the host to exit", || has_exited(host));
}

/// Restarts the host in good order in each round, while output and input are both under way.
fn assert_restarts_lose_and_repeat_nothing(user: &User, mut restart: impl FnMut()) {
    // Each `seq` prints 20 lines, so that a round's output lasts through the stop.
    let script = format!(
        "stty -icanon -echo; exec 3<&0; echo ready
        for round in $(seq {ROUNDS}); do
            until test -e go$round; do sleep 0.02; done
            test $round = {FIRST_ROUND_THAT_READS} && {{ cat <&3 >keys & }}
            for _ in $(seq 1 20 {LINES_PER_ROUND}); do
                seq $((n + 1)) $((n += 20)); : >started$round
            done
        done
        wait"
    );
    let term = Tmux::start(&launcher(user, &script), 80, 24);
    term.wait_for_line("ready");

    let (mut typed, mut last_key) = (String::new(), 0);
    let mut type_keys = |count| {
        let keys = String::from_iter((last_key..last_key + count).map(|key| format!("k{key} ")));
        term.type_text(&keys);
        typed += &keys;
        last_key += count;
    };
    for round in 1..=ROUNDS {
        fs::write(user.home().join(format!("go{round}")), "").unwrap();
        wait_until("the output to start", || {
            user.home().join(format!("started{round}")).exists()
        });
        type_keys(if round % 3 == 2 { 30_000 } else { 10 });
        restart();
        type_keys(10);
        term.wait_for_line(&(round * LINES_PER_ROUND).to_string());
    }

    wait_until("every key", || read(user, "keys").len() >= typed.len());
    let keys = read(user, "keys");
    let difference = keys.split(' ').zip(typed.split(' ')).find(|(a, b)| a != b);
    assert_eq!((difference, keys.len()), (None, typed.len()));

    let numbers = (1..=ROUNDS * LINES_PER_ROUND).map(|number| number.to_string());
    let expected = Vec::from_iter(numbers);
    let mut lines = Vec::new();
    wait_until("the history", || {
        let history = term.history();
        let after_start = history.trim_end().lines().map(str::trim_end);
        let after_start = after_start.skip_while(|&line| line != "ready").skip(1);
        lines = after_start.map(String::from).collect();
        lines.len() >= expected.len()
    });
    let difference = lines.iter().zip(&expected).find(|(a, b)| a != b);
    assert_eq!((difference, lines.len()), (None, expected.len()));
}

fn assert_daemon_restarts_lose_and_repeat_nothing(backend: &'static str) {
    in_private_network(|| {
        let user = User::with_backend(backend);
        let mut daemon = start_daemon(&user);
        assert_restarts_lose_and_repeat_nothing(&user, || {
            signal(daemon.process.id(), Signal::TERM);
            daemon.process.wait().unwrap();
            daemon = start_daemon(&user);
        });
    });
}

#[test]
#[ignore = "needs root and tmux"]
fn daemon_restarts_lose_and_repeat_nothing_on_the_default_backend() {
    assert_daemon_restarts_lose_and_repeat_nothing(BACKENDS[0]);
}

#[test]
#[ignore = "needs root and tmux"]
fn daemon_restarts_lose_and_repeat_nothing_on_epoll() {
    assert_daemon_restarts_lose_and_repeat_nothing(BACKENDS[1]);
}

#[test]
#[ignore = "needs root and tmux"]
fn standalone_restarts_lose_and_repeat_nothing_on_either_backend() {
    for backend in BACKENDS {
        in_private_network(|| {
            let user = User::with_backend(backend);
            assert_restarts_lose_and_repeat_nothing(&user, || {
                end_standalone_host(&user, Signal::TERM);
            });
        });
    }
}

#[test]
#[ignore = "needs root, tmux and ps"]
fn a_keeper_reaps_the_hosts_that_it_started() {
    in_private_network(|| {
        let user = User::new();
        let term = Tmux::start(&launcher(&user, "stty -echo; echo ready; cat"), 80, 24);
        term.wait_for_line("ready");
        for (round, ending) in (1..).zip([Signal::TERM, Signal::KILL].repeat(2)) {
            end_standalone_host(&user, ending);
            wait_for_echo(&term, round);
        }
        let mut children = Command::new("ps");
        children.args(["-o", "comm=", "--ppid", read(&user, "keeper").trim()]);
        wait_until("only the shell and one host to be left", || {
            let names = output_of(&mut children);
            names.matches("mpmosh-server").count() == 1 && names.lines().count() == 2
        });
    });
}

/// Types a line into `cat` until it comes back, since a crash drops what is typed during it.
fn wait_for_echo(term: &Tmux, round: u32) {
    let line = format!("round {round}");
    term.wait_for("an echo", |screen| {
        term.enter(&line);
        screen.contains(&line)
    });
}

#[test]
#[ignore = "needs root, tmux and prlimit"]
fn only_the_shell_has_the_logins_core_limit_and_it_lacks_the_keepers_variable() {
    let core_limit = |pid: &str| {
        let mut prlimit = Command::new("prlimit");
        prlimit.args(["--core", "--noheadings", "--raw", "-o", "SOFT", "-p", pid]);
        output_of(&mut prlimit)
    };
    for has_daemon in [true, false] {
        in_private_network(|| {
            let user = User::new();
            let _daemon = has_daemon.then(|| start_daemon(&user));
            let mpmosh = launcher(
                &user,
                "echo $$ >shell; env >env; stty -echo; echo ready; cat",
            );
            let mut login = user.command("prlimit");
            login.arg("--core=4096:").arg(mpmosh.get_program());
            let term = Tmux::start(login.args(mpmosh.get_args()), 80, 24);
            term.wait_for_line("ready");

            assert_eq!(core_limit(read(&user, "shell").trim()), "4096\n");
            assert_eq!(core_limit(read(&user, "keeper").trim()), "0\n");
            let environment = read(&user, "env");
            assert!(environment.contains("TERM=") && !environment.contains("MPMOSH_KEEPER"));
            if !has_daemon {
                end_standalone_host(&user, Signal::TERM);
                wait_for_echo(&term, 1);
                assert_eq!(core_limit(&standalone_host(&user).to_string()), "0\n");
            }
        });
    }
}

#[test]
#[ignore = "needs root and tmux"]
fn a_keeper_holds_nothing_that_opens_past_traffic() {
    in_private_network(|| {
        let user = User::new();
        let mut daemon = start_daemon(&user);
        let offer = format!("{OFFER},with=reattach,with=rekey,with=resume");
        let script = "stty -echo; echo ready; cat";
        let session = user.start(&["-@", &offer, "--", "sh", "-c", script]);
        let term = session.connect();
        term.wait_for_line("ready");
        let assert_holds_no_epoch = || {
            for epoch in EpochKeys::all(&session.key).take(3) {
                for key in [epoch.secret, epoch.client, epoch.server] {
                    assert_holds_none(session.keeper, &STANDARD_NO_PAD.encode(key));
                }
            }
        };
        assert_holds_no_epoch();

        signal(daemon.process.id(), Signal::TERM);
        daemon.process.wait().unwrap();
        assert_holds_no_epoch();
        let _daemon = start_daemon(&user);
        wait_for_echo(&term, 1);

        // With a recording of the handshake, the first secret would give the present key.
        let (key, mut secret) = (STANDARD_NO_PAD.decode(&session.key).unwrap(), [0; 16]);
        let hkdf = hkdf::Hkdf::<sha2::Sha256>::new(Some(b"mpmosh"), &key);
        hkdf.expand(b"resumption secret\0", &mut secret).unwrap();
        for pid in [session.keeper, term.pid()] {
            wait_until_wiped(pid, &STANDARD_NO_PAD.encode(secret));
        }
    });
}
