//! Delivers signals through a descriptor that an event loop can poll (a self-pipe).

use std::ffi::c_int;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::SignalOnly;

const MAX_POLL_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// The self-pipe. `get_read` becomes readable when a signal arrives, and `pending` lists which did.
pub type Signals = SignalDelivery<UnixStream, SignalOnly>;

/// Installs handlers for `signals`, then unblocks all signals: a detached process starts with some
/// blocked.
pub fn catch(signals: &[c_int]) -> io::Result<Signals> {
    let (read, write) = UnixStream::pair()?;
    let caught = SignalDelivery::with_pipe(read, write, SignalOnly, signals)?;
    mpmosh_sys::process::unblock_signals();
    Ok(caught)
}

/// Lets `signals`, which have been caught, end the process again.
pub fn restore_default(signals: &[c_int]) -> io::Result<()> {
    for &signal in signals {
        signal_hook::flag::register_conditional_default(signal, Arc::new(true.into()))?;
    }
    Ok(())
}

/// Sleeps until one of `fds` is readable or has hung up, or `timeout` passes. Returns which are
/// ready.
pub fn wait<const N: usize>(
    fds: [BorrowedFd<'_>; N],
    timeout: Option<Duration>,
) -> io::Result<[bool; N]> {
    let mut fds = fds.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    // Some systems count the time-out in 32 bits of milliseconds.
    let timeout = timeout.and_then(|timeout| timeout.min(MAX_POLL_TIMEOUT).try_into().ok());
    retry_on_intr(|| poll(&mut fds, timeout.as_ref()))?;
    Ok(fds.map(|fd| !fd.revents().is_empty()))
}
