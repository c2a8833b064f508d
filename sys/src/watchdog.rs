//! Interrupts a system call that should not block, but that another user has made to.
//!
//! `O_NONBLOCK` belongs to the open file description, so whoever shares a pty master can clear it
//! at any moment. A terminal has no per-call flag like `MSG_DONTWAIT`, and a master cannot be
//! opened again. Reading or closing a Unix socket can block too: it closes the descriptors that the
//! peer has attached, and one of those may be a TCP socket with `SO_LINGER`.
//!
//! So a thread that makes such calls has a watchdog thread. That samples it at random moments, and
//! sends it a signal if it is asleep inside one. The watchdog is parked while no calls are made.

use std::cell::OnceCell;
use std::ffi::c_int;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, mem, ptr};

/// Nothing else here uses this signal, and by default it is ignored.
const SIGNAL: c_int = libc::SIGURG;

/// The longest time from the start of a call to the next sample. The time is random, so that many
/// short blocks are caught as soon as one long block is.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);

/// Replaces [`SAMPLE_INTERVAL`] for [`ALERT_PERIOD`] after a call has blocked, so that a user gains
/// little by trying again with other descriptors.
const ALERT_SAMPLE_INTERVAL: Duration = Duration::from_micros(200);
const ALERT_PERIOD: Duration = Duration::from_secs(10);

/// Where `/proc` does not give a thread's state, a call counts as blocked once the watchdog has
/// slept this long during it. A thread that is merely waiting for a CPU must not be accused.
const BLOCKED_WITHOUT_PROC: Duration = Duration::from_secs(1);

thread_local! {
    static WATCHDOG: OnceCell<Watchdog> = const { OnceCell::new() };
}

/// Starts this thread's watchdog, unless it has one. It ends when the thread does.
pub fn start() -> io::Result<()> {
    WATCHDOG.with(|watchdog| {
        if watchdog.get().is_none() {
            let _ = watchdog.set(Watchdog::spawn()?);
        }
        Ok(())
    })
}

/// Closes a socket that another user is connected to. That also closes any descriptors that they
/// have sent, which can block.
pub fn close<T>(socket: T) {
    // Without a watchdog, the close is merely unguarded.
    let _ = start();
    guard(|| drop(socket));
}

/// Runs `call`, and returns `None` if it was caught blocking. It must make one system call, without
/// retrying on `EINTR`, and take no lock. On a thread that has not called [`start`], it just runs.
pub fn guard<T>(call: impl FnOnce() -> T) -> Option<T> {
    let number = WATCHDOG.try_with(|watchdog| watchdog.get().map(Watchdog::begin_call));
    let result = call();
    let Ok(Some(number)) = number else {
        return Some(result);
    };
    let blocked = WATCHDOG.with(|watchdog| watchdog.get().is_some_and(|it| it.end_call(number)));
    (!blocked).then_some(result)
}

struct Watchdog {
    shared: Arc<Shared>,
    /// `None` only while it is being dropped.
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    /// Counts the starts and ends of calls. During a call it is odd, and is that call's number.
    sequence: AtomicU64,
    /// The number of the last call that was caught blocking.
    blocked_call: AtomicU64,
    is_stopping: AtomicBool,
}

impl Watchdog {
    fn spawn() -> io::Result<Self> {
        let watched = WatchedThread::current()?;
        let shared = Arc::<Shared>::default();
        let copy = Arc::clone(&shared);
        let builder = thread::Builder::new().name("watchdog".into());
        let thread = Some(builder.spawn(move || watch(&watched, &copy))?);
        Ok(Self { shared, thread })
    }

    fn begin_call(&self) -> u64 {
        let number = self.shared.sequence.fetch_add(1, SeqCst) + 1;
        self.unpark();
        number
    }

    /// Returns whether the call was caught blocking.
    fn end_call(&self, number: u64) -> bool {
        self.shared.sequence.fetch_add(1, SeqCst);
        self.shared.blocked_call.load(SeqCst) == number
    }

    /// Makes a system call only if the watchdog is parked: at most once for each sample.
    fn unpark(&self) {
        if let Some(handle) = &self.thread {
            handle.thread().unpark();
        }
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, SeqCst);
        self.unpark();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// The watchdog thread's loop.
fn watch(watched: &WatchedThread, shared: &Shared) {
    let mut alert_until = Instant::now();
    let (mut last_sample, mut time_in_call) = (0, Duration::ZERO);
    while !shared.is_stopping.load(SeqCst) {
        // A call that has begun since the last sample makes this return at once.
        if last_sample % 2 == 0 {
            thread::park();
        }
        let delay = random_up_to(match Instant::now() < alert_until {
            true => ALERT_SAMPLE_INTERVAL,
            false => SAMPLE_INTERVAL,
        });
        thread::sleep(delay);
        let sample = shared.sequence.load(SeqCst);
        time_in_call = match mem::replace(&mut last_sample, sample) == sample {
            true => time_in_call + delay,
            false => Duration::ZERO,
        };
        if sample % 2 == 1
            && (watched.is_asleep()).unwrap_or(time_in_call >= BLOCKED_WITHOUT_PROC)
            && shared.sequence.load(SeqCst) == sample
        {
            shared.blocked_call.store(sample, SeqCst);
            watched.interrupt();
            alert_until = Instant::now() + ALERT_PERIOD;
        }
    }
}

fn random_up_to(limit: Duration) -> Duration {
    Duration::from_nanos(RandomState::new().hash_one(()) % limit.as_nanos() as u64)
}

/// The thread that a watchdog watches. It outlives the watchdog thread, which it joins.
struct WatchedThread {
    id: libc::pthread_t,
    stat: Option<File>,
}

// SAFETY: `pthread_t` is a pointer on some systems, but any thread may use it to send a signal.
unsafe impl Send for WatchedThread {}

impl WatchedThread {
    /// Makes [`SIGNAL`] interrupt this thread's system calls, and do nothing else.
    fn current() -> io::Result<Self> {
        extern "C" fn do_nothing(_: c_int) {}

        // SAFETY: all zeroes make an action without flags, so without `SA_RESTART`. Its handler is
        // async-signal-safe, and `sigemptyset` initialises each set before it is read.
        let id = unsafe {
            let mut action: libc::sigaction = mem::zeroed();
            action.sa_sigaction = do_nothing as extern "C" fn(c_int) as libc::sighandler_t;
            libc::sigemptyset(&mut action.sa_mask);
            libc::sigaddset(&mut action.sa_mask, SIGNAL);
            if libc::sigaction(SIGNAL, &action, ptr::null_mut()) < 0 {
                return Err(io::Error::last_os_error());
            }
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &action.sa_mask, ptr::null_mut());
            libc::pthread_self()
        };
        let stat = match File::open("/proc/thread-self/stat") {
            Err(error) if error.raw_os_error() == Some(libc::EMFILE) => return Err(error),
            result => result.ok(),
        };
        Ok(Self { id, stat })
    }

    /// Whether it is in an interruptible sleep (state `S`), if the system tells. A non-blocking
    /// call never is, however long it waits for a CPU or a kernel lock.
    fn is_asleep(&self) -> Option<bool> {
        // The line starts "PID (NAME) STATE", and a name has at most 15 bytes.
        let mut line = [0; 64];
        self.stat.as_ref()?.read_at(&mut line, 0).ok()?;
        let name_end = line.iter().rposition(|&byte| byte == b')')?;
        Some(*line.get(name_end + 2)? == b'S')
    }

    fn interrupt(&self) {
        // SAFETY: the thread is alive, since it joins the watchdog before it ends.
        unsafe { libc::pthread_kill(self.id, SIGNAL) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_call_that_blocks_is_interrupted() {
        start().unwrap();
        let (reader, _writer) = io::pipe().unwrap();
        for _ in 0..3 {
            assert_eq!(guard(|| rustix::io::read(&reader, &mut [0])), None);
            assert_eq!(guard(|| 7), Some(7));
        }
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_call_that_is_slow_without_blocking_is_not_accused() {
        start().unwrap();
        let end = Instant::now() + 20 * SAMPLE_INTERVAL;
        let spin = || while Instant::now() < end {};
        assert_eq!(guard(spin), Some(()));
    }
}
