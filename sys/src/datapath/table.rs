//! A backend's descriptors, looked up by handle.

use slab::Slab;

use super::{DatagramSocket, Descriptor, Stream};
use crate::{Handle, Token};

/// A handle's low bits are its slot's index. The rest are a serial number, which makes it unique.
const SLOT_BITS: u32 = 24;

/// Descriptors, each with a backend's own state `S`. Slots are reused, but handles never are, so
/// the handle of a removed descriptor finds nothing.
#[derive(Debug)]
pub struct DescriptorTable<S> {
    slots: Slab<(Handle, Entry<S>)>,
    serial: u64,
}

/// A descriptor in a [`DescriptorTable`].
#[derive(Debug)]
pub struct Entry<S> {
    /// The caller's identifier for its events.
    pub token: Token,
    /// The descriptor itself.
    pub descriptor: Descriptor,
    /// What the backend has asked of the kernel for it.
    pub state: S,
}

impl<S> Default for DescriptorTable<S> {
    fn default() -> Self {
        Self {
            slots: Slab::new(),
            serial: 0,
        }
    }
}

impl<S: Default> DescriptorTable<S> {
    /// Stores `descriptor` under a new handle.
    pub fn insert(&mut self, descriptor: Descriptor, token: Token) -> Handle {
        let slot = self.slots.vacant_key() as u64;
        assert!(slot >> SLOT_BITS == 0, "too many descriptors");
        self.serial += 1;
        let handle = Handle(self.serial << SLOT_BITS | slot);
        let entry = Entry {
            token,
            descriptor,
            state: S::default(),
        };
        self.slots.insert((handle, entry));
        handle
    }

    /// The entry for `handle`, unless it has been removed.
    pub fn get(&self, handle: Handle) -> Option<&Entry<S>> {
        let (current, entry) = self.slots.get(slot(handle))?;
        (*current == handle).then_some(entry)
    }

    /// Like [`get`](Self::get), for changing the entry.
    pub fn get_mut(&mut self, handle: Handle) -> Option<&mut Entry<S>> {
        let (current, entry) = self.slots.get_mut(slot(handle))?;
        (*current == handle).then_some(entry)
    }

    /// The socket for `handle`, unless it has been removed or is not a socket.
    pub fn socket(&self, handle: Handle) -> Option<&DatagramSocket> {
        self.get(handle)?.descriptor.socket()
    }

    /// The stream for `handle`, unless it has been removed or is not a stream.
    pub fn stream_mut(&mut self, handle: Handle) -> Option<&mut Stream> {
        self.get_mut(handle)?.descriptor.stream_mut()
    }

    /// Implements [`Backend::unwritten`](crate::Backend::unwritten).
    pub fn unwritten(&self, handle: Handle) -> usize {
        let stream = self.get(handle).and_then(|entry| entry.descriptor.stream());
        stream.map_or(0, Stream::unwritten)
    }

    /// Takes the entry out.
    pub fn remove(&mut self, handle: Handle) -> Option<Entry<S>> {
        self.get(handle)?;
        Some(self.slots.remove(slot(handle)).1)
    }

    /// The handles in use.
    pub fn handles(&self) -> Vec<Handle> {
        self.slots.iter().map(|(_, (handle, _))| *handle).collect()
    }

    /// The handle that now occupies `slot`. See [`slot`].
    pub fn handle_at(&self, slot: usize) -> Option<Handle> {
        self.slots.get(slot).map(|(handle, _)| *handle)
    }
}

/// The index of a handle's slot. Unlike the handle, it fits in a `usize` on 32-bit machines.
pub fn slot(handle: Handle) -> usize {
    (handle.0 % (1 << SLOT_BITS)) as usize
}
