//! The shipped network layer and state sync, driven over a simulated network on virtual time.

mod chaos;
mod desk;
mod failover;
mod fuzz;
mod guards;
mod network;
mod paper;
mod scrollback;
mod session;
mod world;
