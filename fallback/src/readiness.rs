//! What a poller is asked, and what it answers.

use mpmosh_sys::Handle;

/// The most sources that one turn serves. Pollers take the rest in rotation.
pub const MAX_READY: usize = 64;

/// What to look out for on a descriptor, for as long as it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interest {
    pub input: bool,
    pub room: bool,
}

impl Interest {
    pub const NONE: Self = Self {
        input: false,
        room: false,
    };
}

#[derive(Clone, Copy, Debug)]
pub struct Ready {
    pub handle: Handle,
    /// A read would not block, though it may fail.
    pub input: bool,
    /// A write would not block.
    pub room: bool,
    /// Nothing that is written will ever be read.
    pub hung_up: bool,
}
