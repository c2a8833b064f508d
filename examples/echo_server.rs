//! Prints an invitation, then sends back whatever its client sends. See `echo_client`.
//!
//! The argument is the address to listen on: `[::]:0` for all, and by default loopback.

use std::error::Error;
use std::io::ErrorKind;
use std::time::Duration;

use mpmosh::{Delivery, Socket};

const IDLE_LIMIT: Duration = Duration::from_secs(10);

fn main() -> Result<(), Box<dyn Error>> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:0".into());
    let (socket, invitation) = Socket::listen(address.parse()?)?;
    println!("{}", *invitation.reveal());

    socket.wait_for_peer(Duration::MAX)?;
    loop {
        match socket.recv_timeout(IDLE_LIMIT) {
            Ok(payload) => socket.send(&payload, Delivery::Urgent)?,
            Err(error) if error.kind() == ErrorKind::TimedOut => return Ok(()),
            Err(error) => return Err(error.into()),
        }
    }
}
