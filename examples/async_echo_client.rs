//! `echo_client` on the `tokio-uring` runtime. Try `async_echo_server | async_echo_client`.

use std::error::Error;
use std::io;
use std::str::FromStr;
use std::time::Duration;

use mpmosh::{AsyncSocket, Delivery, Invitation, Socket};
use tokio::time::{Instant, timeout_at};

fn main() -> Result<(), Box<dyn Error>> {
    let line = io::stdin().lines().next().ok_or("no invitation came")??;
    let invitation = Invitation::from_str(&line).map_err(|error| error.to_string())?;
    let socket = AsyncSocket::new(Socket::connect(invitation)?);

    tokio_uring::start(async {
        for number in 1_u64.. {
            let ping = format!("ping {number}");
            socket.send(ping.as_bytes(), Delivery::Urgent).await?;

            // The time-out cancels `recv`, which loses nothing.
            let next_ping = Instant::now() + Duration::from_millis(200);
            while let Ok(echo) = timeout_at(next_ping, socket.recv()).await {
                let from = socket.get_ref().conditions().ok_or("no path")?.path.local;
                println!("{}; best path from {from}", echo?.escape_ascii());
            }
        }
        Ok(())
    })
}
