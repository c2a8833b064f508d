//! Wipes the copies of keys that ciphers and hashes leave on the stack.

/// Unoptimised code has far larger stack frames.
const FRAME_SCALE: usize = if cfg!(debug_assertions) { 8 } else { 1 };

/// The bytes of stack to wipe after decoding, deriving or expanding a key.
pub(super) const KEY_SETUP: usize = (16 << 10) * FRAME_SCALE;

/// The bytes of stack to wipe after sealing or opening a datagram, which spills round keys.
pub(super) const DATAGRAM: usize = (4 << 10) * FRAME_SCALE;

/// Runs `work`, and zeroes the `DEPTH` bytes of stack below the caller. The result must hold its
/// secrets on the heap.
pub(super) fn wipe_after<const DEPTH: usize, T>(work: impl FnOnce() -> T) -> T {
    let result = in_own_frame(work);
    zeroize::zeroize_stack::<DEPTH>();
    result
}

/// Inlined work would use the caller's frame, which is not wiped.
#[inline(never)]
fn in_own_frame<T>(work: impl FnOnce() -> T) -> T {
    work()
}
