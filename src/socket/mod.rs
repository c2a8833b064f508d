//! Real sockets under the network layer.

pub(crate) mod pool;
