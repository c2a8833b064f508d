//! The sans-IO network layer.

mod key;

pub use key::{InvalidKey, Key, SessionId};
