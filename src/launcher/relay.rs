//! The relay, which ssh runs as its `ProxyCommand`. It makes ssh's TCP connection, and reports the
//! address that it reached to the launcher.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::thread;

use anyhow::{Result, anyhow};

/// The shell command that runs a relay to `port` at the first of `addresses` that answers.
pub fn command(addresses: &[SocketAddr], port: u16) -> Result<String> {
    let with_port = |mut address: SocketAddr| {
        address.set_port(port);
        address.to_string()
    };
    let list: Vec<_> = addresses.iter().copied().map(with_port).collect();
    let flag = format!("--relay={}", list.join(","));
    let program = super::own_executable()?;
    Ok(shlex::try_join([&*program.to_string_lossy(), &flag])?)
}

/// Connects standard input and output to the first of `addresses` that accepts, until the server
/// closes the connection.
pub fn run(addresses: &[SocketAddr]) -> Result<()> {
    let server = TcpStream::connect(addresses).map_err(|error| {
        let list: Vec<_> = addresses.iter().map(SocketAddr::to_string).collect();
        anyhow!("cannot connect to {}: {error}", list.join(" or "))
    })?;
    server.set_nodelay(true)?;
    eprintln!("MOSH IP {}", server.peer_addr()?.ip());

    let upstream = server.try_clone()?;
    thread::spawn(move || {
        copy_unbuffered(io::stdin(), &upstream);
        upstream.shutdown(Shutdown::Write)
    });
    // `Stdout` is line-buffered, so write to the descriptor directly.
    copy_unbuffered(
        &server,
        File::from(io::stdout().as_fd().try_clone_to_owned()?),
    );
    Ok(())
}

/// Copies until either side ends; ssh reports a broken connection itself. `io::copy` would splice,
/// which on Linux can hold a pipe's lock while it waits for the socket, and so stall ssh.
fn copy_unbuffered(mut from: impl Read, mut to: impl Write) {
    let mut buffer = [0; 16 * 1024];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        if to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
}
