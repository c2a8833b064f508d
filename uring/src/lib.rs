//! The io_uring backend of mpmosh.
//!
//! Datagrams, streams and the deadline share one ring, so a loop turn is one system call.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(not(target_os = "linux"))]
mod unsupported;

#[cfg(target_os = "linux")]
pub use linux::Uring;
#[cfg(not(target_os = "linux"))]
pub use unsupported::Uring;
