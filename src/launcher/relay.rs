//! ssh's `ProxyCommand`: makes its TCP connection, and tells the launcher where to.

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

/// Joins standard input and output to the first of `addresses` that answers, until it hangs up.
pub fn run(addresses: &[SocketAddr]) -> Result<()> {
    let server = TcpStream::connect(addresses).map_err(|error| {
        let list: Vec<_> = addresses.iter().map(SocketAddr::to_string).collect();
        anyhow!("cannot connect to {}: {error}", list.join(" or "))
    })?;
    server.set_nodelay(true)?;
    eprintln!("MOSH IP {}", server.peer_addr()?.ip());

    let upstream = server.try_clone()?;
    thread::spawn(move || {
        pump(io::stdin(), &upstream);
        upstream.shutdown(Shutdown::Write)
    });
    // `Stdout` would hold back all that follows the last line feed.
    pump(
        &server,
        File::from(io::stdout().as_fd().try_clone_to_owned()?),
    );
    Ok(())
}

/// Copies until either side ends; ssh reports a broken connection itself. `io::copy` would splice,
/// which on Linux can hold a pipe's lock while it waits for the socket, and so stall ssh.
fn pump(mut from: impl Read, mut to: impl Write) {
    let mut buffer = [0; 16 * 1024];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        if to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
}
