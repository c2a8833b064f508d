//! The queues and per-descriptor state that every [`Backend`](crate::Backend) is built from.

mod descriptor;
mod incoming;
mod send_queue;
mod stream;
mod table;
mod write_queue;

pub use crate::cmsg::CONTROL_LEN;
pub use descriptor::{DatagramSocket, Descriptor};
pub use incoming::{NAME_LEN, path_and_ecn};
pub use send_queue::SendQueue;
pub use stream::{ReadOutcome, Stream};
pub use table::{DescriptorTable, Entry, slot};
