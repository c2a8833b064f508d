//! The real programs on networks that misbehave.
//!
//! These tests check that a session carries on, which link it uses, and how many transmissions a
//! key and its echo need. They count payloads in the links' packet records, never seconds: a sender
//! retries several times a second, so a stall shows as dozens of payloads. Reaction times are for
//! the simulator, where time is exact, and for the failover benchmark.

mod exchange;
mod failover;
mod interfaces;
mod middleboxes;
mod paper;
mod prediction;
mod roaming;
mod session;
