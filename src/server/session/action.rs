//! What a session needs its driver to do.

use crate::server::control::Order;
use crate::server::lifecycle::EndReason;
use crate::terminal::Size;

/// The driver performs these in the order given.
#[derive(Debug, PartialEq)]
pub enum Action {
    /// Set the pty's size.
    Resize(Size),
    /// Write this to the pty.
    Input(Vec<u8>),
    /// Send this to the keeper.
    Order(Box<Order>),
    /// Cancel any read of the pty. If none is pending then, take the input that is queued for it,
    /// and pass that to [`handle_pty_stopped`](super::Session::handle_pty_stopped).
    StopPty,
    /// Close the pty, and send the keeper this terminal snapshot.
    SaveSnapshot(Vec<u8>),
    /// Tell [`handle_pty_checked`](super::Session::handle_pty_checked) whether the pty is empty.
    CheckPty,
    /// If all that was queued for the keeper has been written, call
    /// [`handle_keeper_flushed`](super::Session::handle_keeper_flushed).
    CheckKeeper,
    /// Close the pty and the connection to the keeper.
    CloseShell,
    /// Send what is left to transmit, then drop the session.
    Finished(EndReason),
}
