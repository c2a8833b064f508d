//! Signalling the processes under test, and observing whether they run.

use std::fs;
use std::process::Command;

use mpmosh_testbed::wait_until;
use rustix::process::{Pid, Signal, kill_process};

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid.try_into().unwrap()).unwrap(), signal).unwrap();
}

/// Sends SIGSTOP, and waits until it has taken effect.
pub fn suspend(pid: u32) {
    signal(pid, Signal::STOP);
    wait_until("the process to stop", || is_stopped(pid));
}

pub fn is_stopped(pid: u32) -> bool {
    state(pid) == Some(b'T')
}

/// Whether the process is gone, or is a zombie.
pub fn has_exited(pid: u32) -> bool {
    matches!(state(pid), None | Some(b'Z'))
}

/// The letter that `ps` shows for the process's state, if it exists.
fn state(pid: u32) -> Option<u8> {
    let ps = Command::new("ps")
        .args(["-o", "state=", "-p", &pid.to_string()])
        .output();
    ps.expect("cannot run ps").stdout.first().copied()
}

/// How much a process has run so far, from Linux's `/proc`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Activity {
    cpu_ticks: u64,
    /// How many times its main thread has gone to sleep.
    sleeps: u64,
    is_asleep: bool,
}

impl Activity {
    pub fn of(pid: u32) -> Self {
        let read = |file| fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap();
        let (stat, status) = (read("stat"), read("status"));
        // After the command's name, the state is field 0, `utime` is 11 and `stime` is 12.
        let fields = Vec::from_iter(stat.rsplit_once(')').unwrap().1.split_whitespace());
        let sleeps = status
            .lines()
            .find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        let number = |text: &str| text.trim().parse::<u64>().unwrap();
        Self {
            cpu_ticks: number(fields[11]) + number(fields[12]),
            sleeps: number(sleeps.unwrap()),
            is_asleep: fields[0] == "S",
        }
    }

    /// Waits until the process has slept through 20 samples in a row, with no wake-up and no CPU
    /// tick. One that spins never does, even if a loaded machine gives it no CPU time.
    #[track_caller]
    pub fn once_idle(pid: u32) -> Self {
        let (mut last, mut unchanged) = (Self::of(pid), 0);
        wait_until("the process to be idle", || {
            let sample = Self::of(pid);
            unchanged = if sample == last && sample.is_asleep {
                unchanged + 1
            } else {
                0
            };
            last = sample;
            unchanged == 20
        });
        last
    }
}
