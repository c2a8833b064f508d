//! Pools from which the kernel picks a buffer at the moment when data arrives.

use std::{io, ptr, slice};

use io_uring::cqueue;
use io_uring::types::BufRingEntry;

use super::ring::{Outcome, Ring};

/// The kernel uses buffers in rotation, which makes all of them resident. So a pool offers only
/// this many until it runs dry.
const FIRST_OFFER: u16 = 4;

/// The fixed properties of a pool.
#[derive(Clone, Copy)]
pub struct Shape {
    /// The number by which requests name it.
    pub group: u16,
    /// The most buffers that it grows to: a power of two.
    pub count: u16,
    /// The size of each.
    pub size: usize,
}

impl Shape {
    /// Where buffer `id` starts. The ring of descriptors comes first.
    fn offset(self, id: u16) -> usize {
        usize::from(self.count) * size_of::<BufRingEntry>() + usize::from(id) * self.size
    }
}

/// A buffer that the kernel has filled, and leaves alone until it is given back.
pub struct Filled {
    group: u16,
    id: u16,
    len: usize,
}

/// A buffer ring and its buffers, in one mapping.
pub struct Pool {
    shape: Shape,
    memory: *mut u8,
    offered: u16,
    tail: u16,
}

impl Pool {
    /// # Safety
    ///
    /// The pool must outlive every request that names its group.
    pub unsafe fn register(ring: &Ring, shape: Shape) -> io::Result<Self> {
        let len = shape.offset(shape.count);
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: a new anonymous mapping disturbs no other memory.
        let memory = unsafe { libc::mmap(ptr::null_mut(), len, access, flags, -1, 0) };
        if memory == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let mut pool = Self {
            shape,
            memory: memory.cast(),
            offered: 0,
            tail: 0,
        };
        let registrar = ring.registrar();
        // SAFETY: the mapping starts with `count` zeroed entries, and the caller keeps it alive.
        unsafe {
            registrar.register_buf_ring_with_flags(memory as u64, shape.count, shape.group, 0)
        }?;
        pool.grow();
        Ok(pool)
    }

    /// Takes the buffer that a request filled, if it did. The pool grows if none was left for it.
    ///
    /// # Safety
    ///
    /// The arguments must come from a new completion of a request that named this pool.
    pub unsafe fn claim(&mut self, outcome: Outcome, flags: u32) -> Option<Filled> {
        if outcome == Err(libc::ENOBUFS) {
            self.grow();
        }
        let id = cqueue::buffer_select(flags)?;
        let Ok(len @ 1..) = outcome else {
            self.offer(id);
            return None;
        };
        assert!(id < self.offered && len <= self.shape.size);
        Some(Filled {
            group: self.shape.group,
            id,
            len,
        })
    }

    pub fn owns(&self, buffer: &Filled) -> bool {
        buffer.group == self.shape.group
    }

    pub fn bytes<'a>(&'a self, buffer: &'a mut Filled) -> &'a mut [u8] {
        assert!(self.owns(buffer));
        // SAFETY: `claim` checked the bounds, and `buffer` stands for the sole access to them.
        unsafe {
            slice::from_raw_parts_mut(self.memory.add(self.shape.offset(buffer.id)), buffer.len)
        }
    }

    pub fn give_back(&mut self, buffer: Filled) {
        assert!(self.owns(&buffer));
        self.offer(buffer.id);
    }

    /// Doubles the buffers in use, up to the pool's limit.
    fn grow(&mut self) {
        let target = (self.offered * 2).clamp(FIRST_OFFER, self.shape.count);
        for id in self.offered..target {
            self.offer(id);
        }
        self.offered = target;
    }

    fn offer(&mut self, id: u16) {
        let entries = self.memory.cast::<BufRingEntry>();
        let slot = usize::from(self.tail % self.shape.count);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: there is a slot for each buffer, so the one at the tail is free. The kernel
        // reads it only once the new tail is published.
        unsafe {
            let entry = &mut *entries.add(slot);
            entry.set_addr(self.memory.add(self.shape.offset(id)) as u64);
            entry.set_len(self.shape.size as u32);
            entry.set_bid(id);
            BufRingEntry::publish_tail(entries, self.tail);
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: the mapping is this pool's, and by the terms of `register` no request is left.
        unsafe { libc::munmap(self.memory.cast(), self.shape.offset(self.shape.count)) };
    }
}
