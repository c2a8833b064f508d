//! The real programs on networks that misbehave.
//!
//! These tests ask whether a session carries on and which link it uses. How fast it reacts is for
//! the simulator, where time is exact, and for the failover benchmark.

mod failover;
mod interfaces;
mod middleboxes;
mod paper;
mod prediction;
mod roaming;
mod session;
