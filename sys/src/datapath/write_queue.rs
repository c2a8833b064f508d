//! The bytes that wait to be written to a stream.

use std::collections::VecDeque;

use zeroize::Zeroize;

/// The capacity, in bytes, that an empty queue keeps: enough that typing does not allocate.
const IDLE_CAPACITY: usize = 64;

/// A byte queue that leaves no copy of a secret in memory.
#[derive(Default)]
pub struct WriteQueue {
    bytes: VecDeque<u8>,
    /// Set from when a secret is queued until the queue is empty. Meanwhile every byte is wiped as
    /// it leaves its place.
    holds_secret: bool,
}

impl WriteQueue {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// The oldest bytes: as many as are contiguous in memory.
    pub fn front(&self) -> &[u8] {
        self.bytes.as_slices().0
    }

    pub fn push(&mut self, bytes: &[u8]) {
        let len = self.len() + bytes.len();
        // `VecDeque` would free its old allocation without wiping it.
        if self.holds_secret && len > self.bytes.capacity() {
            let mut larger = VecDeque::with_capacity(len.next_power_of_two());
            larger.extend(&self.bytes);
            self.wipe(self.len());
            self.bytes = larger;
        }
        self.bytes.extend(bytes);
    }

    pub fn push_secret(&mut self, bytes: &[u8]) {
        self.holds_secret |= !bytes.is_empty();
        self.push(bytes);
    }

    /// Removes the oldest `count` bytes.
    pub fn consume(&mut self, count: usize) {
        self.wipe(count);
        self.bytes.drain(..count);
        if self.is_empty() {
            self.holds_secret = false;
            self.bytes.shrink_to(IDLE_CAPACITY);
        }
    }

    pub fn clear(&mut self) {
        self.consume(self.len());
    }

    pub fn take(&mut self) -> Vec<u8> {
        let bytes = self.bytes.iter().copied().collect();
        self.clear();
        bytes
    }

    fn wipe(&mut self, count: usize) {
        if self.holds_secret {
            self.bytes.range_mut(..count).for_each(Zeroize::zeroize);
        }
    }
}

impl Drop for WriteQueue {
    fn drop(&mut self) {
        self.wipe(self.len());
    }
}

/// Shows only the length, since the bytes may be keystrokes or keys.
impl std::fmt::Debug for WriteQueue {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "WriteQueue({} bytes)", self.len())
    }
}
