//! The io_uring backend of mpmosh.
//!
//! Datagrams, reads and the deadline share one ring, so apart from its writes to streams, a loop
//! turn is one system call.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(not(target_os = "linux"))]
mod unsupported;

#[cfg(target_os = "linux")]
pub use linux::Uring;
#[cfg(not(target_os = "linux"))]
pub use unsupported::Uring;
