//! Tests `take_secret_variable`. Each case runs in a child process that inherits the secret.

use std::process::Command;
use std::{env, fs};

use mpmosh_sys::take_secret_variable;

const NAME: &str = "MPMOSH_TEST_SECRET";
const SECRET: &str = "open sesame";

/// Tells a child process which case to run.
const CASE: &str = "MPMOSH_TEST_CASE";

const CASES: &[(&str, fn())] = &[
    ("a_secret_leaves_no_trace", a_secret_leaves_no_trace),
    #[cfg(not(any(target_os = "netbsd", target_os = "openbsd")))]
    (
        "a_second_thread_prevents_the_removal",
        a_second_thread_prevents_the_removal,
    ),
];

fn main() {
    if let Ok(wanted) = env::var(CASE) {
        let (_, case) = CASES.iter().find(|(name, _)| *name == wanted).unwrap();
        return case();
    }
    for (name, _) in CASES {
        let mut child = Command::new(env::current_exe().unwrap());
        let status = child.envs([(CASE, *name), (NAME, SECRET)]).status();
        assert!(status.unwrap().success(), "{name} failed");
        println!("test {name} ... ok");
    }
}

fn a_secret_leaves_no_trace() {
    assert_eq!(take_secret_variable(NAME).unwrap(), SECRET);
    assert_eq!(take_secret_variable(NAME), None);
    if cfg!(target_os = "linux") {
        let environ = fs::read("/proc/self/environ").unwrap();
        assert!(!String::from_utf8_lossy(&environ).contains(SECRET));
    }
}

#[cfg(not(any(target_os = "netbsd", target_os = "openbsd")))]
fn a_second_thread_prevents_the_removal() {
    let (_keep_running, stop) = std::sync::mpsc::channel::<()>();
    std::thread::spawn(move || stop.recv());
    assert_eq!(take_secret_variable(NAME).unwrap(), SECRET);
    assert_eq!(env::var(NAME).unwrap(), SECRET);
}
