//! Entering a network namespace and opening a TUN device, which need Linux.
//! Elsewhere both fail, so that tests still compile.

pub(crate) use os::{enter_network, open_tun};

#[cfg(target_os = "linux")]
mod os {
    use std::fs::File;
    use std::io;
    use std::os::fd::AsFd;

    use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
    use tappers::{Interface, Tun};

    /// Moves the calling thread into a network namespace.
    pub fn enter_network(namespace: &File) -> io::Result<()> {
        Ok(move_into_link_name_space(
            namespace.as_fd(),
            Some(LinkNameSpaceType::Network),
        )?)
    }

    /// Makes a non-blocking TUN device in the calling thread's network namespace.
    pub fn open_tun(name: &str) -> io::Result<File> {
        let mut tun = Tun::new_named(Interface::new(name)?)?;
        tun.set_nonblocking(true)?;
        Ok(tun.as_fd().try_clone_to_owned()?.into())
    }
}

#[cfg(not(target_os = "linux"))]
mod os {
    use std::fs::File;
    use std::io;

    pub fn enter_network(_namespace: &File) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn open_tun(_name: &str) -> io::Result<File> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
