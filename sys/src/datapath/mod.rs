//! The parts that every [`Backend`](crate::Backend) is built from. Only backends need them.

mod incoming;
mod outbox;
mod source;
mod stream;
mod table;

pub use crate::cmsg::CONTROL_LEN;
pub use incoming::{NAME_LEN, arrival};
pub use outbox::Outbox;
pub use source::{Socket, Source};
pub use stream::Stream;
pub use table::Table;
