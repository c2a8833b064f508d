//! Starting processes that outlive a login, and this process's resource limits.

use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::ptr::null_mut;
use std::{fs, io};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit, setsid};

/// The limit on core files that [`disable_core_dumps`] replaced.
#[derive(Clone, Copy, Debug)]
pub struct CoreLimit(Rlimit);

/// Keeps this process's memory, and so its keys, out of core dumps.
pub fn disable_core_dumps() -> io::Result<CoreLimit> {
    let before = getrlimit(Resource::Core);
    let none = Rlimit {
        current: Some(0),
        ..before
    };
    setrlimit(Resource::Core, none)?;
    // Linux ignores that limit when `core_pattern` pipes dumps to a program.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    Ok(CoreLimit(before))
}

/// Makes `command` start with `core_limit`, rather than with this process's limit.
pub fn restore_core_limit_in(command: &mut Command, core_limit: CoreLimit) {
    let restore = move || Ok(setrlimit(Resource::Core, core_limit.0)?);
    // SAFETY: `restore` makes one system call, which is safe after a fork, and does not allocate.
    unsafe { command.pre_exec(restore) };
}

/// Runs `command` in a new session (`setsid`), with only its three standard descriptors, no signal
/// ignored, and `core_limit` restored. It starts with termination signals blocked, and must call
/// [`unblock_signals`] once it has installed its handlers.
pub fn spawn_detached(mut command: Command, core_limit: CoreLimit) -> io::Result<Child> {
    set_cloexec_on_inherited_fds();
    let detach = move || {
        setsid()?;
        setrlimit(Resource::Core, core_limit.0)?;
        reset_signals();
        set_signal_mask(&[libc::SIGHUP, libc::SIGINT, libc::SIGTERM, libc::SIGUSR1]);
        Ok(())
    };
    // SAFETY: `detach` makes only system calls that are safe after a fork, and does not allocate.
    unsafe { command.pre_exec(detach) };
    command.spawn()
}

/// Unblocks every signal for this thread.
pub fn unblock_signals() {
    set_signal_mask(&[]);
}

/// Makes this process stop when it uses its terminal from the background, even if its parent
/// ignored the signals for that. A read would otherwise fail with `EIO`, as after a hang-up.
pub fn stop_on_background_io() {
    for signal in [libc::SIGTTIN, libc::SIGTTOU] {
        // SAFETY: the default action runs none of our code.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
}

/// Raises the limit on open descriptors as far as this process may, and returns it.
pub fn raise_descriptor_limit() -> u64 {
    let limit = getrlimit(Resource::Nofile);
    // macOS reports no hard limit, yet refuses a soft one above `OPEN_MAX`.
    let current = limit.maximum.or(limit.current.max(Some(10_240)));
    match setrlimit(Resource::Nofile, Rlimit { current, ..limit }) {
        Ok(()) => current,
        Err(_) => limit.current,
    }
    .unwrap_or(u64::MAX)
}

/// Keeps children from inheriting what our parent left open. A long-lived child would otherwise
/// hold such a pipe or lock for weeks.
fn set_cloexec_on_inherited_fds() {
    let entries = fs::read_dir("/dev/fd").into_iter().flatten().flatten();
    let fds = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    for fd in fds.filter(|&fd| fd > libc::STDERR_FILENO) {
        // SAFETY: this closes nothing in this process, and fails if `fd` is not open.
        unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
}

/// Restores the default action of every signal. Under `nohup` or `&` some are ignored, and a shell
/// would pass that on to every command.
fn reset_signals() {
    for signal in 1..32 {
        // SAFETY: the default action runs none of our code. For SIGKILL and SIGSTOP the call fails
        // harmlessly.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
}

fn set_signal_mask(signals: &[c_int]) {
    let mut set = MaybeUninit::uninit();
    // SAFETY: `sigemptyset` initialises `set` before the other calls read it.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        for &signal in signals {
            libc::sigaddset(set.as_mut_ptr(), signal);
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, set.as_ptr(), null_mut());
    }
}
