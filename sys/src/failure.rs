//! Classifies I/O errors: which call for a retry, and what the others mean for a path.

use std::io;

/// Linux's `ERESTARTSYS`, `ERESTARTNOINTR`, `ERESTARTNOHAND` and `ERESTART_RESTARTBLOCK`. They are
/// meant to stay inside the kernel, but some versions put them in io_uring's completions.
const RESTART_CODES: [i32; 4] = [512, 513, 514, 516];

/// Whether `errno` means that a signal cut the call short, as job control's `SIGTTIN` does.
pub fn is_interruption(errno: i32) -> bool {
    errno == libc::EINTR || RESTART_CODES.contains(&errno)
}

/// Whether `errno` says nothing about the descriptor, so that the call may succeed later.
pub fn is_transient(errno: i32) -> bool {
    is_interruption(errno)
        || matches!(
            errno,
            libc::EAGAIN | libc::ENOBUFS | libc::ENOMEM | libc::ECANCELED
        )
}

/// The kinds of send error that call for different responses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendFailure {
    /// The datagram is larger than the path allows.
    TooBig,
    /// A local queue was full, or the send was interrupted. This is ordinary loss.
    Dropped,
    /// The path cannot be used: its address, interface or route is gone, or a firewall forbids it.
    Unusable,
}

impl From<&io::Error> for SendFailure {
    fn from(error: &io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EMSGSIZE) => Self::TooBig,
            Some(errno) if is_transient(errno) => Self::Dropped,
            _ if error.kind() == io::ErrorKind::WouldBlock => Self::Dropped,
            // Systems disagree on the rest: Linux says EINVAL for an IPv6 source that is gone.
            _ => Self::Unusable,
        }
    }
}
