//! `echo_server` on the `tokio-uring` runtime. It serves either client.
//!
//! The argument is the address to listen on: `[::]:0` for all, and by default loopback.

use std::error::Error;
use std::time::Duration;

use mpmosh::{AsyncSocket, Delivery, Socket};
use tokio::time::timeout;

const IDLE_LIMIT: Duration = Duration::from_secs(10);

fn main() -> Result<(), Box<dyn Error>> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:0".into());
    let (socket, invitation) = Socket::listen(address.parse()?)?;
    println!("{}", *invitation.reveal());

    tokio_uring::start(async {
        let socket = AsyncSocket::new(socket);
        socket.wait_for_peer().await?;
        while let Ok(payload) = timeout(IDLE_LIMIT, socket.recv()).await {
            socket.send(&payload?, Delivery::Urgent).await?;
        }
        Ok(())
    })
}
