//! Batched I/O on the best mechanism that the system allows.
//!
//! This is for a program that drives the [`multipath`](crate::multipath) engine from its own loop.
//! Open its sockets with [`udp::bind`], and follow the host's addresses with [`interfaces`].
//!
//! ```
//! use mpmosh::backend::{self, Choice};
//!
//! let mut backend = backend::open(Choice::Auto)?;
//! backend.wait(Some(backend::now()))?;
//! assert!(backend.next_event().is_none());
//! # Ok::<(), std::io::Error>(())
//! ```

use std::str::FromStr;
use std::{env, fmt, io};

use mpmosh_fallback::Fallback;
pub use mpmosh_sys::{
    Backend, Ecn, Event, Family, Handle, InterfaceId, Lifetime, LocalAddress, MAX_DATAGRAM,
    Outgoing, Path, Time, Token, interfaces, now, udp,
};
use mpmosh_uring::Uring;

const ENV_VAR: &str = "MPMOSH_BACKEND";

/// Starts a backend, for use on this thread.
///
/// [`Choice::Auto`] falls back to epoll or kqueue without a message. Any other choice that cannot
/// start is an error.
pub fn open(choice: Choice) -> io::Result<Box<dyn Backend>> {
    match choice {
        Choice::Auto => open(Choice::Uring).or_else(|_| Ok(Box::new(Fallback::new()?))),
        Choice::Uring => match Uring::new() {
            Ok(uring) => Ok(Box::new(uring)),
            Err(cause) => Err(cannot_start(choice, &cause, uring_hint(&cause))),
        },
        _ if choice.name() == Fallback::NAME => Ok(Box::new(Fallback::new()?)),
        _ => {
            let cause = io::Error::new(io::ErrorKind::Unsupported, "this system does not have it");
            Err(cannot_start(choice, &cause, ""))
        }
    }
}

/// Which backend to use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Choice {
    /// io_uring where it works, and otherwise epoll or kqueue.
    #[default]
    Auto,
    /// io_uring, on Linux 6.1 and later.
    Uring,
    /// epoll, on Linux.
    Epoll,
    /// kqueue, on macOS and the BSDs.
    Kqueue,
}

impl Choice {
    /// The choice that `MPMOSH_BACKEND` names, or `Auto` if it is unset or empty.
    pub fn from_env() -> io::Result<Self> {
        match env::var_os(ENV_VAR).filter(|value| !value.is_empty()) {
            None => Ok(Self::Auto),
            Some(value) => value.to_string_lossy().parse().map_err(|error: io::Error| {
                io::Error::new(error.kind(), format!("{ENV_VAR}: {error}"))
            }),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Uring => "uring",
            Self::Epoll => "epoll",
            Self::Kqueue => "kqueue",
        }
    }
}

impl FromStr for Choice {
    type Err = io::Error;

    fn from_str(name: &str) -> io::Result<Self> {
        let mut all = [Self::Auto, Self::Uring, Self::Epoll, Self::Kqueue].into_iter();
        all.find(|choice| choice.name() == name).ok_or_else(|| {
            let message = format!("{name:?} is not a backend; use auto, uring, epoll or kqueue");
            io::Error::new(io::ErrorKind::InvalidInput, message)
        })
    }
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

fn cannot_start(choice: Choice, cause: &io::Error, hint: &str) -> io::Error {
    let fallback = Fallback::NAME;
    let message = format!(
        "cannot start the {choice} backend: {cause}{hint}; set {ENV_VAR} to auto or {fallback}"
    );
    io::Error::new(cause.kind(), message)
}

fn uring_hint(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => {
            " (a container's seccomp filter or the sysctl kernel.io_uring_disabled forbids it)"
        }
        io::ErrorKind::OutOfMemory => " (the locked-memory limit, `ulimit -l`, may be used up)",
        _ => "",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_parse_to_the_choices_that_print_them() {
        for name in ["auto", "uring", "epoll", "kqueue"] {
            assert_eq!(name.parse::<Choice>().unwrap().to_string(), name);
        }
    }

    #[test]
    fn an_unknown_name_is_quoted_with_the_known_ones() {
        assert_eq!(
            "poll\x1b".parse::<Choice>().unwrap_err().to_string(),
            r#""poll\u{1b}" is not a backend; use auto, uring, epoll or kqueue"#
        );
    }

    #[test]
    fn another_systems_backend_is_an_error_with_a_remedy() {
        let [own, foreign] = match Fallback::NAME {
            "epoll" => [Choice::Epoll, Choice::Kqueue],
            _ => [Choice::Kqueue, Choice::Epoll],
        };
        assert_eq!(open(own).unwrap().name(), own.name());
        let error = open(foreign).err().unwrap();
        assert_eq!(error.kind(), io::ErrorKind::Unsupported);
        assert!(error.to_string().ends_with(&format!("to auto or {own}")));
    }
}
