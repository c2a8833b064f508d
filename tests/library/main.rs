//! The public API, used as another program would use it.

#[cfg(all(feature = "tokio-uring", target_os = "linux"))]
mod asynchronous;
mod blocking;
#[cfg(target_os = "linux")]
mod examples;
mod keys;
mod logging;
#[cfg(target_os = "linux")]
mod networks;

use std::io;

use mpmosh::Socket;

/// A listener on loopback, and its client.
fn pair() -> (Socket, Socket) {
    let (server, invitation) = Socket::listen("127.0.0.1:0".parse().unwrap()).unwrap();
    (server, Socket::connect(invitation).unwrap())
}

#[track_caller]
fn error_kind<T: std::fmt::Debug>(result: io::Result<T>) -> io::ErrorKind {
    result.unwrap_err().kind()
}
