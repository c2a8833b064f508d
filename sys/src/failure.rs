//! Classifies send errors by what they mean for the path.

use std::io;

/// The kinds of send error that call for different responses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendFailure {
    /// The datagram is larger than the path allows.
    TooBig,
    /// A local queue was full. This is ordinary loss.
    Dropped,
    /// The path cannot be used: its address, interface or route is gone, or a firewall forbids it.
    Unusable,
}

impl From<&io::Error> for SendFailure {
    fn from(error: &io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EMSGSIZE) => Self::TooBig,
            Some(libc::ENOBUFS | libc::ENOMEM) => Self::Dropped,
            _ if error.kind() == io::ErrorKind::WouldBlock => Self::Dropped,
            // Systems disagree on the rest: Linux says EINVAL for an IPv6 source that is gone.
            _ => Self::Unusable,
        }
    }
}
