//! Reads an invitation from its input, then pings `echo_server` until interrupted.
//!
//! Try `echo_server | echo_client`, or `ssh HOST echo_server 0.0.0.0:0 | echo_client`.

use std::error::Error;
use std::str::FromStr;
use std::time::Duration;
use std::{io, thread};

use mpmosh::{Delivery, Invitation, Socket};

fn main() -> Result<(), Box<dyn Error>> {
    let line = io::stdin().lines().next().ok_or("no invitation came")??;
    let invitation = Invitation::from_str(&line).map_err(|error| error.to_string())?;
    let socket = Socket::connect(invitation)?;

    thread::scope(|scope| {
        scope.spawn(|| {
            while let (Ok(echo), Some(best)) = (socket.recv(), socket.conditions()) {
                println!(
                    "{}; best path from {}",
                    echo.escape_ascii(),
                    best.path.local
                );
            }
        });
        let result = (1_u64..).try_for_each(|number| {
            thread::sleep(Duration::from_millis(200));
            socket.send(format!("ping {number}").as_bytes(), Delivery::Urgent)
        });
        socket.close();
        Ok(result?)
    })
}
