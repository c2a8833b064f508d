//! The real clock.

use std::time::Duration;

use crate::Time;

#[cfg(any(target_os = "linux", target_os = "openbsd"))]
const CLOCK: libc::clockid_t = libc::CLOCK_BOOTTIME;
#[cfg(target_os = "macos")]
const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC_RAW;
// Neither system has a monotonic clock that is certain to count suspend.
#[cfg(any(target_os = "freebsd", target_os = "netbsd"))]
const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC;

/// The current time, on a monotonic clock. It keeps counting while the machine is suspended, except
/// perhaps on FreeBSD and NetBSD.
pub fn now() -> Time {
    // SAFETY: a timespec is plain integers.
    let mut time: libc::timespec = unsafe { std::mem::zeroed() };
    // SAFETY: the call writes one timespec to `time`.
    let result = unsafe { libc::clock_gettime(CLOCK, &mut time) };
    assert_eq!(result, 0, "the system has no monotonic clock");
    Time::ZERO + Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
