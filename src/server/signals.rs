//! Signals as a descriptor to poll.

use std::ffi::c_int;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::SignalOnly;

/// `get_read` turns readable when a signal comes, and `pending` says which did.
pub type Signals = SignalDelivery<UnixStream, SignalOnly>;

/// Takes over `signals` from their default actions.
pub fn catch(signals: &[c_int]) -> io::Result<Signals> {
    let (read, write) = UnixStream::pair()?;
    SignalDelivery::with_pipe(read, write, SignalOnly, signals)
}

/// Sleeps until some of `fds` have something to read or have ended, and says which.
pub fn wait<const N: usize>(fds: [BorrowedFd<'_>; N]) -> io::Result<[bool; N]> {
    let mut fds = fds.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    retry_on_intr(|| poll(&mut fds, None))?;
    Ok(fds.map(|fd| !fd.revents().is_empty()))
}
