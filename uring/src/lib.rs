//! The io_uring backend of mpmosh.
//!
//! Datagrams, reads and the deadline share one ring. So apart from writes to streams and reads of
//! untrusted ones, one iteration of the event loop (a turn) is one system call.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(not(target_os = "linux"))]
mod unsupported;

#[cfg(target_os = "linux")]
pub use linux::Uring;
#[cfg(not(target_os = "linux"))]
pub use unsupported::Uring;
