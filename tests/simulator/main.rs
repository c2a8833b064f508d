//! The shipped network layer, state sync and session lifecycle, driven over a simulated network on
//! virtual time.

mod chaos;
mod comparison;
mod failover;
mod fuzz;
mod lifecycle;
mod machine;
mod network;
mod on_path_attacks;
mod paper;
mod random_output;
mod rekey;
mod resumption;
mod scrollback;
mod session;
mod terminal_pair;
mod world;
