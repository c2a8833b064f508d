//! Which processes hold a session's key in memory, as base64 text or as its 16 raw bytes.
//!
//! A process may keep a raw key only while it needs it, and only on the heap. None may keep the
//! text.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use mpmosh_testbed::{EpochKeys, Tmux, output_of, wait_until};
use rustix::process::Signal;

use crate::fixture::{OFFER, SERVER, StartedSession, User};
use crate::process::{Activity, signal};

/// Writes the shell's process ID to the file `pid`, and waits for a line.
const SCRIPT: &str = "echo $$ >pid; echo ready; read line";

/// A thread's stack lies just above an inaccessible guard mapping of at most this many bytes.
const MAX_GUARD: u64 = 64 << 10;

/// The writable memory of a process.
#[derive(Default)]
struct Memory {
    stacks: Vec<u8>,
    /// The heap, static data and every other mapping.
    rest: Vec<u8>,
}

impl Memory {
    fn of(pid: u32) -> Self {
        let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
        let file = File::open(format!("/proc/{pid}/mem")).unwrap();
        let (mut memory, mut guard_end) = (Self::default(), 0);
        for line in maps.lines() {
            let (range, details) = line.split_once(' ').unwrap();
            let (start, end) = range.split_once('-').unwrap();
            let [start, end] = [start, end].map(|hex| u64::from_str_radix(hex, 16).unwrap());
            if details.starts_with("---") && end - start <= MAX_GUARD {
                guard_end = end;
            } else if details.starts_with("rw") {
                let is_stack = start == guard_end || details.ends_with("[stack]");
                let bytes = if is_stack {
                    &mut memory.stacks
                } else {
                    &mut memory.rest
                };
                let mut page = [0; 4096];
                for address in (start..end).step_by(page.len()) {
                    // A mapping may be gone by now. Untouched pages would only slow the search.
                    if file.read_exact_at(&mut page, address).is_ok() && page != [0; 4096] {
                        bytes.extend(page);
                    }
                }
            }
        }
        assert!(
            contains(&memory.stacks, b"PATH="),
            "cannot read process {pid}"
        );
        memory
    }

    /// Which of an epoch's secret, client key and server key are anywhere in it.
    fn holds(&self, epoch: &EpochKeys) -> [bool; 3] {
        [epoch.secret, epoch.client, epoch.server]
            .map(|key| contains(&self.stacks, &key) || contains(&self.rest, &key))
    }
}

/// The copies of a key that a process holds.
#[derive(Debug)]
struct Copies {
    text: bool,
    raw_on_stack: bool,
    raw_off_stack: bool,
}

impl Copies {
    fn find(pid: u32, key: &str) -> Self {
        let (Memory { stacks, rest }, raw) =
            (Memory::of(pid), STANDARD_NO_PAD.decode(key).unwrap());
        Self {
            text: contains(&stacks, key.as_bytes()) || contains(&rest, key.as_bytes()),
            raw_on_stack: contains(&stacks, &raw),
            raw_off_stack: contains(&rest, &raw),
        }
    }
}

fn contains(memory: &[u8], bytes: &[u8]) -> bool {
    memory.windows(bytes.len()).any(|window| window == bytes)
}

/// For a process that encrypts with `key`. Finding the raw key also proves that the search works.
#[track_caller]
fn assert_holds_only_raw(pid: u32, key: &str) {
    // A host wipes the text after it has sent it, which may be after the login has ended.
    wait_until("the key's text to be wiped", || {
        !Copies::find(pid, key).text
    });
    let copies = Copies::find(pid, key);
    assert!(copies.raw_off_stack && !copies.raw_on_stack, "{copies:?}");
}

/// For a process that has no use for `key`.
#[track_caller]
pub fn assert_holds_none(pid: u32, key: &str) {
    let copies = Copies::find(pid, key);
    assert!(
        !(copies.text || copies.raw_on_stack || copies.raw_off_stack),
        "{copies:?}"
    );
}

/// For a process that has used `key`, and is finishing with it.
#[track_caller]
pub fn wait_until_wiped(pid: u32, key: &str) {
    wait_until("the key to be wiped", || {
        let copies = Copies::find(pid, key);
        !(copies.text || copies.raw_on_stack || copies.raw_off_stack)
    });
}

/// Waits until a process has the two keys of one epoch from `earliest` on, and nothing older: not
/// that epoch's secret, nor any secret or key before it. Returns the epoch.
#[track_caller]
fn wait_until_only_latest_epoch(pid: u32, key: &str, earliest: usize) -> usize {
    let mut found = 0;
    wait_until("the earlier epochs to be wiped", || {
        let memory = Memory::of(pid);
        // A loaded machine may have caused further epochs, by a silence of the server.
        let held = EpochKeys::all(key)
            .take(earliest + 4)
            .map(|it| memory.holds(&it));
        let oldest = held.enumerate().find(|(_, held)| held.contains(&true));
        println!("the oldest epoch in process {pid}: {oldest:?}");
        oldest.is_some_and(|(epoch, held)| {
            found = epoch;
            epoch >= earliest && held == [false, true, true]
        })
    });
    found
}

fn shell_pid(user: &User) -> u32 {
    let text = fs::read_to_string(user.home().join("pid")).unwrap();
    text.trim().parse().unwrap()
}

/// The key in the output of `new`.
fn key_in(reply: impl BufRead) -> String {
    let mut lines = reply.lines().map(Result::unwrap);
    let line = lines
        .find(|line| line.starts_with("MOSH CONNECT "))
        .unwrap();
    line.rsplit(' ').next().unwrap().into()
}

/// The arguments of `new` that start the session `work`, or attach to it if it exists.
const NAMED_SESSION: [&str; 6] = [
    "-@",
    "mpmosh,wire=1,with=reattach,name=work",
    "--",
    "sh",
    "-c",
    SCRIPT,
];

/// Attaches to the session `work`, and returns its new key.
fn attach(user: &User) -> String {
    key_in(output_of(&mut user.new_command(&NAMED_SESSION)).as_bytes())
}

fn connect(session: &StartedSession) -> Tmux {
    let term = session.connect();
    term.wait_for_line("ready");
    term
}

#[test]
#[ignore = "needs root and tmux"]
fn only_the_host_and_the_client_hold_a_live_key() {
    for has_daemon in [true, false] {
        let user = User::new();
        let daemon = has_daemon.then(|| user.daemon(&[]));
        let session = user.start_multipath_script(SCRIPT);
        let term = connect(&session);
        let host = daemon
            .as_ref()
            .map_or_else(|| user.standalone_host(), |it| it.process.id());

        assert_holds_only_raw(host, &session.key);
        assert_holds_only_raw(term.pid(), &session.key);
        assert_holds_none(session.keeper, &session.key);
        assert_holds_none(shell_pid(&user), &session.key);
    }
}

#[test]
#[ignore = "needs root and tmux"]
fn the_launcher_keeps_no_copy_of_the_logins_key() {
    let user = User::new();
    let (wrapper, reply) = (user.home().join("server"), user.home().join("reply"));
    fs::write(&wrapper, format!("'{SERVER}' \"$@\" | tee \"$HOME/reply\"")).unwrap();
    let mut launcher = user.command(env!("CARGO_BIN_EXE_mpmosh"));
    launcher.arg(format!("--server=sh {}", wrapper.display()));
    launcher.args(["--local", "-p0", "--", "sh", "-c", SCRIPT]);
    let term = Tmux::start(&launcher, 80, 24);
    term.wait_for_line("ready");
    wait_until("the copy of the reply", || {
        fs::read_to_string(&reply).unwrap().contains("MOSH CONNECT")
    });
    let key = key_in(&fs::read(reply).unwrap()[..]);
    assert_holds_none(term.pid(), &key);
    wait_until_only_latest_epoch(term.pid(), &key, 1);
}

#[test]
#[ignore = "needs root"]
fn new_wipes_the_raw_key_once_it_has_printed_it() {
    // With its standard error full, `new` blocks on the last line that it writes before it exits.
    let (_reader, mut full) = UnixStream::pair().unwrap();
    full.set_nonblocking(true).unwrap();
    while full.write(&[0; 4096]).is_ok() {}
    full.set_nonblocking(false).unwrap();

    let user = User::new();
    let mut new = user.new_command(&["-@", OFFER]);
    let mut new = new
        .stdout(Stdio::piped())
        .stderr(OwnedFd::from(full))
        .spawn()
        .unwrap();
    let key = key_in(BufReader::new(new.stdout.as_mut().unwrap()));
    Activity::once_idle(new.id());
    let copies = Copies::find(new.id(), &key);
    new.kill().unwrap();
    new.wait().unwrap();
    // The text is still in its output buffer, which proves that the search for text works.
    assert!(
        copies.text && !copies.raw_off_stack && !copies.raw_on_stack,
        "{copies:?}"
    );
}

#[test]
#[ignore = "needs root, mosh and tmux"]
fn a_daemon_wipes_the_key_of_a_session_that_has_ended() {
    let user = User::new();
    let daemon = user.daemon(&[]);
    let (multipath, stock) = (
        user.start_multipath_script(SCRIPT),
        user.start_script(SCRIPT),
    );
    for (term, session) in [
        (multipath.connect(), multipath),
        (stock.connect_stock(), stock),
    ] {
        term.wait_for_line("ready");
        assert_holds_only_raw(daemon.process.id(), &session.key);
        term.enter("");
        assert_eq!(term.wait_for_exit(), 0);
        wait_until_wiped(daemon.process.id(), &session.key);
    }
}

#[test]
#[ignore = "needs root and tmux"]
fn a_host_wipes_a_replaced_key() {
    /// A host keeps this many earlier keys, to tell their clients that they have been replaced.
    const KEPT_KEYS: usize = 4;

    let user = User::new();
    let session = user.start(&NAMED_SESSION);
    let _term = connect(&session);
    let host = user.standalone_host();
    assert_holds_only_raw(host, &session.key);

    let later_keys = Vec::from_iter((0..=KEPT_KEYS).map(|_| attach(&user)));
    wait_until_wiped(host, &session.key);
    assert_holds_only_raw(host, &later_keys[KEPT_KEYS]);
}

#[test]
#[ignore = "needs root and tmux"]
fn a_keeper_wipes_the_key_that_it_relays_from_a_new_host() {
    let user = User::new();
    let mut daemon = user.daemon(&[]);
    let session = user.start(&NAMED_SESSION);
    let _term = connect(&session);
    signal(daemon.process.id(), Signal::TERM);
    daemon.process.wait().unwrap();
    wait_until("the keeper to list the session", || user.ids().len() == 1);

    let daemon = user.daemon(&[]);
    let key = attach(&user);
    assert_holds_only_raw(daemon.process.id(), &key);
    wait_until_wiped(session.keeper, &key);
    for key in [&session.key, &key] {
        assert_holds_none(session.keeper, key);
    }
}

#[test]
#[ignore = "needs root and tmux"]
fn renewing_the_keys_wipes_the_logins_key_and_every_earlier_epoch() {
    for has_daemon in [true, false] {
        let user = User::new();
        let daemon = has_daemon.then(|| user.daemon(&[]));
        let offer = format!("{OFFER},with=rekey");
        let session = user.start(&["-@", &offer, "--", "sh", "-c", SCRIPT]);
        let term = connect(&session);
        let host = daemon
            .as_ref()
            .map_or_else(|| user.standalone_host(), |it| it.process.id());
        for pid in [host, term.pid(), session.keeper] {
            assert_holds_none(pid, &session.key);
        }
        let epoch = wait_until_only_latest_epoch(host, &session.key, 1);

        // A client starts the next epoch when its server is silent for some seconds.
        let next = EpochKeys::all(&session.key).nth(epoch + 1).unwrap();
        signal(host, Signal::STOP);
        wait_until("the next epoch", || Memory::of(term.pid()).holds(&next)[1]);
        signal(host, Signal::CONT);
        for pid in [host, term.pid()] {
            wait_until_only_latest_epoch(pid, &session.key, epoch + 1);
        }

        term.enter("");
        assert_eq!(term.wait_for_exit(), 0);
        if has_daemon {
            wait_until("the ended session's keys to be wiped", || {
                let (memory, epochs) = (Memory::of(host), EpochKeys::all(&session.key));
                epochs
                    .take(epoch + 5)
                    .all(|it| memory.holds(&it) == [false; 3])
            });
        }
    }
}

#[test]
#[ignore = "needs root and tmux"]
fn a_replaced_clients_connection_keeps_only_its_last_epoch() {
    let user = User::new();
    let mut arguments = NAMED_SESSION;
    arguments[1] = "mpmosh,wire=1,with=reattach,with=rekey,name=work";
    let session = user.start(&arguments);
    let term = connect(&session);
    attach(&user);
    assert_eq!(term.wait_for_exit(), 1);
    let host = user.standalone_host();
    assert_holds_none(host, &session.key);
    wait_until_only_latest_epoch(host, &session.key, 1);
}
