//! The map from handles to what they name.

use slab::Slab;

use crate::Handle;

/// A handle is a serial number followed by this many bits of slot.
const SLOT_BITS: u32 = 24;

/// Values under handles that are never reused, though their slots are.
#[derive(Debug)]
pub struct Table<T> {
    slots: Slab<(Handle, T)>,
    serial: u64,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self {
            slots: Slab::new(),
            serial: 0,
        }
    }
}

impl<T> Table<T> {
    /// Stores `value` under a new handle.
    pub fn insert(&mut self, value: T) -> Handle {
        let slot = self.slots.vacant_key() as u64;
        assert!(slot >> SLOT_BITS == 0, "too many descriptors");
        self.serial += 1;
        let handle = Handle(self.serial << SLOT_BITS | slot);
        self.slots.insert((handle, value));
        handle
    }

    /// The value under `handle`, unless it has been removed.
    pub fn get(&self, handle: Handle) -> Option<&T> {
        let (current, value) = self.slots.get(slot(handle))?;
        (*current == handle).then_some(value)
    }

    /// Like [`get`](Self::get), for changing the value.
    pub fn get_mut(&mut self, handle: Handle) -> Option<&mut T> {
        let (current, value) = self.slots.get_mut(slot(handle))?;
        (*current == handle).then_some(value)
    }

    /// Takes the value out.
    pub fn remove(&mut self, handle: Handle) -> Option<T> {
        self.get(handle)?;
        Some(self.slots.remove(slot(handle)).1)
    }

    /// The handles in use.
    pub fn handles(&self) -> Vec<Handle> {
        self.slots.iter().map(|(_, (handle, _))| *handle).collect()
    }
}

fn slot(handle: Handle) -> usize {
    (handle.0 % (1 << SLOT_BITS)) as usize
}
