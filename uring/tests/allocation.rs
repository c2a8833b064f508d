//! Once warm, a backend allocates nothing for a datagram or a keystroke.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::net::Ipv4Addr;
use std::os::unix::net::UnixStream;

use mpmosh_sys::{Backend, Ecn, Event, Outgoing, Path, Token, udp};

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs io_uring"]
fn uring() {
    assert_eq!(
        allocations_when_warm(mpmosh_uring::Uring::new().unwrap()),
        0
    );
}

#[test]
fn fallback() {
    assert_eq!(
        allocations_when_warm(mpmosh_fallback::Fallback::new().unwrap()),
        0
    );
}

fn allocations_when_warm(mut backend: impl Backend) -> u64 {
    let token = Token(0);
    let socket = udp::bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
    let path = Path::to(socket.local_addr().unwrap());
    let socket = backend.add_socket(socket, token).unwrap();
    let streams: [UnixStream; 2] = UnixStream::pair().unwrap().into();
    let [stream, _] = streams.map(|stream| {
        stream.set_nonblocking(true).unwrap();
        backend.add_stream(stream.into(), token).unwrap()
    });

    let mut rounds = |count| {
        for _ in 0..count {
            // Single datagrams, then a burst.
            for len in (1..=16).chain([1200; 16]) {
                let payload = &[0; 1200][..len];
                backend.send(socket, Outgoing::new(path, Ecn::Capable, payload, token));
            }
            backend.write(stream, b"k");
            let mut missing = 33;
            while missing > 0 {
                backend.wait(None).unwrap();
                while let Some((_, event)) = backend.next_event() {
                    assert!(matches!(event, Event::Datagram { .. } | Event::Read(b"k")));
                    missing -= 1;
                }
            }
        }
        ALLOCATIONS.get()
    };
    let warming_up = rounds(20);
    assert!(warming_up > 0, "the counter must work");
    rounds(300) - warming_up
}

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

struct CountingAllocator;

// SAFETY: the system's allocator does all the work.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller upholds `GlobalAlloc`'s contract, which is the same for `System`.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}
