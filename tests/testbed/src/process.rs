//! Running commands and waiting for things.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long any wait lasts before it fails. Only a failing test waits this long.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(60);

/// Runs `command` to its end and returns its standard output. Panics unless it succeeds.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let result = command.output();
    let name = command.get_program().display();
    let args: Vec<_> = command.get_args().collect();
    let output = match result {
        Ok(output) => output,
        Err(error) => panic!("cannot run {name}: {error}; scripts/test installs what tests need"),
    };
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "{name} {args:?}: {}\n{stdout}{stderr}",
        output.status
    );
    stdout
}

/// Replaces this process with the same command under sudo, unless it runs as root already.
pub fn become_root() {
    if !rustix::process::geteuid().is_root() {
        let error = Command::new("sudo").args(env::args_os()).exec();
        panic!("the testbed needs root, and sudo failed: {error}");
    }
}

/// Waits until `done` is true. After [`WAIT_TIMEOUT`], panics that it was waiting for `what`.
#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    assert!(
        poll_until(|| done().then_some(())).is_some(),
        "timed out waiting for {what}"
    );
}

/// Runs `scenario` until it returns `Ok`, and panics if it fails eight times.
///
/// This is for a claim about order, such as "the echo came before any retry". A busy machine can
/// spoil one run by delaying a process. A program for which the claim is false fails every run.
#[track_caller]
pub fn assert_in_some_run(mut scenario: impl FnMut() -> Result<(), String>) {
    const RUNS: u32 = 8;
    // The pauses grow, so that one burst of load does not cover every run.
    const PAUSE: Duration = Duration::from_millis(500);
    let mut failures = Vec::new();
    for run in 0..RUNS {
        sleep(PAUSE * run);
        let Err(failure) = scenario() else { return };
        println!("run {run} failed: {failure}");
        failures.push(failure);
    }
    panic!("every run failed: {failures:#?}");
}

/// Calls `attempt`, at growing intervals, until it yields a value or [`WAIT_TIMEOUT`] runs out.
pub(crate) fn poll_until<T>(mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        let last_chance = start.elapsed() > WAIT_TIMEOUT;
        let value = attempt();
        if value.is_some() || last_chance {
            return value;
        }
        sleep((start.elapsed() / 4).clamp(Duration::from_millis(5), Duration::from_millis(100)));
    }
}

/// Gives `wrapper` the variables and the working directory of `inner`.
pub(crate) fn copy_environment<'a>(wrapper: &'a mut Command, inner: &Command) -> &'a mut Command {
    for (name, value) in inner.get_envs() {
        match value {
            Some(value) => wrapper.env(name, value),
            None => wrapper.env_remove(name),
        };
    }
    if let Some(folder) = inner.get_current_dir() {
        wrapper.current_dir(folder);
    }
    wrapper
}
