//! Provided-buffer rings: pools from which the kernel picks a buffer at the moment when data
//! arrives.

use std::{io, ptr, slice};

use io_uring::cqueue;
use io_uring::types::BufRingEntry;

use super::ring::{CqeResult, Ring};

/// How many buffers a ring starts with. The kernel uses them in rotation, which makes all of them
/// resident in memory, so more are provided only when it runs out.
const INITIAL_BUFFERS: u16 = 4;

/// The fixed properties of a buffer ring.
#[derive(Clone, Copy)]
pub struct BufferRingConfig {
    /// The buffer group ID, by which requests select it.
    pub group: u16,
    /// The most buffers that it grows to: a power of two.
    pub count: u16,
    /// The size of each buffer, in bytes.
    pub size: usize,
}

impl BufferRingConfig {
    /// The offset of buffer `id` in the mapping, which starts with the ring's entries.
    fn offset(self, id: u16) -> usize {
        usize::from(self.count) * size_of::<BufRingEntry>() + usize::from(id) * self.size
    }
}

/// A buffer that the kernel has filled, and does not touch until it is recycled.
pub struct FilledBuffer {
    group: u16,
    id: u16,
    len: usize,
}

/// A buffer ring and its buffers, in one mapping.
pub struct BufferRing {
    config: BufferRingConfig,
    memory: *mut u8,
    /// How many of the buffers are in use. Their IDs are `0..provided`.
    provided: u16,
    tail: u16,
}

impl BufferRing {
    /// # Safety
    ///
    /// The buffer ring must outlive every request that selects its group.
    pub unsafe fn register(ring: &Ring, config: BufferRingConfig) -> io::Result<Self> {
        let len = config.offset(config.count);
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: a new anonymous mapping aliases no other memory.
        let memory = unsafe { libc::mmap(ptr::null_mut(), len, access, flags, -1, 0) };
        if memory == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let mut buffers = Self {
            config,
            memory: memory.cast(),
            provided: 0,
            tail: 0,
        };
        let submitter = ring.submitter();
        // SAFETY: the mapping starts with `count` zeroed entries, and the caller keeps it alive.
        unsafe {
            submitter.register_buf_ring_with_flags(memory as u64, config.count, config.group, 0)
        }?;
        buffers.grow();
        Ok(buffers)
    }

    /// Takes the buffer that a request filled, if it filled one. Grows the ring if the request
    /// found no buffer.
    ///
    /// # Safety
    ///
    /// The arguments must come from a completion, not seen before, of a request that selected this
    /// ring.
    pub unsafe fn take_filled(&mut self, result: CqeResult, flags: u32) -> Option<FilledBuffer> {
        if result == Err(libc::ENOBUFS) {
            self.grow();
        }
        let id = cqueue::buffer_select(flags)?;
        let Ok(len @ 1..) = result else {
            self.provide(id);
            return None;
        };
        assert!(id < self.provided && len <= self.config.size);
        Some(FilledBuffer {
            group: self.config.group,
            id,
            len,
        })
    }

    pub fn owns(&self, buffer: &FilledBuffer) -> bool {
        buffer.group == self.config.group
    }

    pub fn bytes<'a>(&'a self, buffer: &'a mut FilledBuffer) -> &'a mut [u8] {
        assert!(self.owns(buffer));
        // SAFETY: `take_filled` checked the bounds, and `buffer` grants exclusive access to these
        // bytes.
        unsafe {
            slice::from_raw_parts_mut(self.memory.add(self.config.offset(buffer.id)), buffer.len)
        }
    }

    pub fn recycle(&mut self, buffer: FilledBuffer) {
        assert!(self.owns(&buffer));
        self.provide(buffer.id);
    }

    /// Doubles the number of buffers in use, up to the configured count.
    fn grow(&mut self) {
        let target = (self.provided * 2).clamp(INITIAL_BUFFERS, self.config.count);
        for id in self.provided..target {
            self.provide(id);
        }
        self.provided = target;
    }

    fn provide(&mut self, id: u16) {
        let entries = self.memory.cast::<BufRingEntry>();
        let slot = usize::from(self.tail % self.config.count);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: there is a slot for each buffer, so the one at the tail is free. The kernel
        // reads it only once the new tail is published.
        unsafe {
            let entry = &mut *entries.add(slot);
            entry.set_addr(self.memory.add(self.config.offset(id)) as u64);
            entry.set_len(self.config.size as u32);
            entry.set_bid(id);
            BufRingEntry::publish_tail(entries, self.tail);
        }
    }
}

impl Drop for BufferRing {
    fn drop(&mut self) {
        // SAFETY: this value owns the mapping, and the contract of `register` says that no request
        // is left.
        unsafe { libc::munmap(self.memory.cast(), self.config.offset(self.config.count)) };
    }
}
