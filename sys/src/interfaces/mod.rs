//! This host's addresses, and notification of changes to them.

use std::ffi::CString;
use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::io::Errno;
use socket2::Socket;

use crate::{InterfaceId, LocalAddress};

#[cfg(any(test, not(target_os = "linux")))]
mod getifaddrs;
#[cfg_attr(target_os = "linux", path = "netlink.rs")]
#[cfg_attr(not(target_os = "linux"), path = "route_socket.rs")]
mod os;

/// The usable addresses of all interfaces that are up and running, loopback included.
///
/// Only Linux reports lifetimes and default routes. Elsewhere all addresses count as stable, and
/// none is known to have a default route.
pub fn addresses() -> io::Result<Vec<LocalAddress>> {
    os::addresses()
}

/// The interface called `name`, if there is one.
pub fn index(name: &str) -> Option<InterfaceId> {
    let name = CString::new(name).ok()?;
    // SAFETY: `name` ends in a NUL.
    NonZeroU32::new(unsafe { libc::if_nametoindex(name.as_ptr()) }).map(InterfaceId)
}

/// A descriptor that becomes readable when a link, an address or a route changes.
///
/// Open it before the first call to [`addresses`], so that no change falls between the two.
#[derive(Debug)]
pub struct Changes(Socket);

impl Changes {
    /// Starts listening.
    pub fn open() -> io::Result<Self> {
        let socket = os::subscribe()?;
        socket.set_nonblocking(true)?;
        Ok(Self(socket))
    }

    /// Discards the pending notifications. Call [`addresses`] afterwards to see what changed.
    pub fn drain(&self) {
        // A flood of notifications must not block the caller. Any that are left keep the socket
        // readable.
        const MAX_NOTIFICATIONS: usize = 1024;
        for _ in 0..MAX_NOTIFICATIONS {
            match rustix::io::read(&self.0, &mut [0; 64]) {
                // ENOBUFS only means that notifications were lost.
                Ok(_) | Err(Errno::NOBUFS | Errno::INTR) => {}
                Err(_) => break,
            }
        }
    }
}

impl AsFd for Changes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Whether an interface with these `IFF_*` flags is both administratively up and operational.
fn is_running(flags: u32) -> bool {
    const UP_AND_RUNNING: u32 = (libc::IFF_UP | libc::IFF_RUNNING) as u32;
    flags & UP_AND_RUNNING == UP_AND_RUNNING
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::Lifetime;

    #[test]
    fn loopback_is_listed_alike_by_every_method() {
        let loopback = |all: Vec<LocalAddress>| {
            let mut all = all.into_iter();
            all.find(|address| address.ip == Ipv4Addr::LOCALHOST)
        };
        let address = loopback(addresses().unwrap()).unwrap();
        assert_eq!(address.prefix_len, 8);
        assert_eq!(address.lifetime, Lifetime::Stable);
        assert_eq!(index(&address.interface_name), Some(address.interface));
        assert_eq!(loopback(getifaddrs::addresses().unwrap()), Some(address));
    }

    #[test]
    fn a_bad_name_has_no_index() {
        for name in ["", "no such link", "lo\0"] {
            assert_eq!(index(name), None);
        }
    }
}
