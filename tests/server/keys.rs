//! Where a session's key is, and is not.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::fixture::{OFFER, User};

/// All the writable memory of a process, less what has never been touched.
fn memory_of(pid: u32) -> Vec<u8> {
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    let (memory, mut all) = (File::open(format!("/proc/{pid}/mem")).unwrap(), Vec::new());
    for (range, _) in maps.lines().filter_map(|line| line.split_once(" rw-p ")) {
        let (start, end) = range.split_once('-').unwrap();
        let [start, end] = [start, end].map(|hex| u64::from_str_radix(hex, 16).unwrap());
        let mut page = [0; 4096];
        for address in (start..end).step_by(page.len()) {
            // A thread's stack may be gone by now.
            if memory.read_exact_at(&mut page, address).is_ok() && page != [0; 4096] {
                all.extend(page);
            }
        }
    }
    all
}

#[test]
#[ignore = "needs root and tmux"]
fn no_process_keeps_the_text_of_a_key() {
    let user = User::new();
    let daemon = user.daemon(&[]);
    let session = user.start(&["-@", OFFER, "--", "sh", "-c", "echo ready; exec cat"]);
    let term = session.connect();
    term.wait_for_line("ready");

    for pid in [daemon.process.id(), session.keeper, term.pid()] {
        let memory = String::from_utf8_lossy(&memory_of(pid)).into_owned();
        assert!(memory.contains("PATH="), "the memory was not read");
        assert!(!memory.contains(&session.key), "process {pid}");
    }
}
