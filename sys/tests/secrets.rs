//! A stream frees no memory that still holds a secret.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::Read;
use std::os::unix::net::UnixStream;
use std::slice;

use mpmosh_sys::datapath::Stream;

const SECRET: &[u8] = b"a key that must not stay in memory";

thread_local! {
    /// How many blocks this thread has freed with the secret in them.
    static LEAKS: Cell<usize> = const { Cell::new(0) };
}

struct LeakDetector;

#[global_allocator]
static ALLOCATOR: LeakDetector = LeakDetector;

// SAFETY: `System` does the allocating. The default `realloc` goes through these two methods.
unsafe impl GlobalAlloc for LeakDetector {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: passed on to the caller.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block is still allocated, and `alloc` initialised it.
        let bytes = unsafe { slice::from_raw_parts(block, layout.size()) };
        if bytes.windows(SECRET.len()).any(|window| window == SECRET) {
            LEAKS.set(LEAKS.get() + 1);
        }
        // SAFETY: passed on to the caller.
        unsafe { System.dealloc(block, layout) }
    }
}

/// How many copies are left by a stream that queues the secret with `queue`, outgrows its buffer,
/// goes through `finish` and is dropped.
fn leaks(queue: fn(&mut Stream, &[u8]) -> bool, finish: fn(&mut Stream, UnixStream)) -> usize {
    LEAKS.set(0);
    let (near, far) = UnixStream::pair().unwrap();
    near.set_nonblocking(true).unwrap();
    let mut stream = Stream::new(near.into()).unwrap();
    stream.queue(b"before");
    queue(&mut stream, SECRET);
    stream.queue(&[0; 1000]);
    finish(&mut stream, far);
    drop(stream);
    LEAKS.get()
}

#[test]
fn a_secret_is_wiped_whether_it_is_written_taken_or_dropped() {
    let endings: [fn(&mut Stream, UnixStream); 4] = [
        |stream, mut far| {
            stream.flush();
            let mut received = [0; 6 + SECRET.len()];
            far.read_exact(&mut received).unwrap();
            assert!(received.ends_with(SECRET));
        },
        |stream, _| zeroize::Zeroize::zeroize(&mut stream.take_unwritten()),
        |stream, _| drop(stream.discard_output()),
        |_, _| {},
    ];
    for finish in endings {
        assert_ne!(leaks(Stream::queue, finish), 0);
        assert_eq!(leaks(Stream::queue_secret, finish), 0);
    }
}
