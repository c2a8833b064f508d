//! The shipped network layer and state sync, driven over a simulated network on virtual time.

mod chaos;
#[cfg(target_os = "linux")]
mod desk;
mod failover;
mod fuzz;
mod guards;
mod network;
mod paper;
#[cfg(target_os = "linux")]
mod scrollback;
mod session;
mod world;
