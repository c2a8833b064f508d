//! Behaviour that is specific to io_uring, and the fallback when it is unavailable.

use std::io::{self, Read, Write};
use std::{env, fs, thread};

use mpmosh::backend::{self, Choice};
use rustix::io::Errno;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::harness::{A, Harness, random_bytes};
use crate::pty::raw_pty;

#[test]
#[ignore = "needs io_uring"]
fn io_uring_is_the_first_choice() {
    assert_eq!(backend::open(Choice::Auto).unwrap().name(), "uring");
}

#[test]
fn auto_falls_back_where_io_uring_is_forbidden_missing_or_too_old() {
    for errno in [Errno::PERM, Errno::NOSYS, Errno::INVAL, Errno::NOMEM] {
        let name = without_io_uring(errno, || backend::open(Choice::Auto).unwrap().name());
        assert_eq!(name, "epoll");
    }
}

#[test]
fn asking_for_a_forbidden_io_uring_gives_cause_and_remedy() {
    let open = || backend::open(Choice::Uring).err().unwrap();
    let error = without_io_uring(Errno::PERM, open);
    assert_eq!(error.kind(), io::ErrorKind::PermissionDenied);
    let message = error.to_string();
    assert!(message.contains("seccomp"), "{message}");
    assert!(
        message.ends_with("set MPMOSH_BACKEND to auto or epoll"),
        "{message}"
    );
}

#[test]
#[ignore = "needs io_uring"]
fn terminals_start_no_kernel_threads() {
    let mut harness = Harness::new(Choice::Uring);
    let (mut master, terminal) = raw_pty();
    let duplicate = harness.add_nonblocking(terminal.try_clone().unwrap(), A);
    let stream = harness.add_nonblocking(terminal, A);
    let sent = random_bytes(200_000);
    harness.set_reading(duplicate, false);
    harness.write(stream, &sent);
    harness.assert_goes_idle();
    // This write finds the terminal full from the start.
    harness.write(duplicate, b"!");
    harness.assert_goes_idle();
    thread::scope(|scope| {
        scope.spawn(|| {
            master.read_exact(&mut vec![0; sent.len() + 1]).unwrap();
            master.write_all(&sent).unwrap();
        });
        harness.run_until(A, |seen| seen.bytes.len() == sent.len());
    });

    let worker = format!("iou-wrk-{}", thread_id());
    for task in fs::read_dir("/proc/self/task").unwrap().flatten() {
        let name = fs::read_to_string(task.path().join("comm")).unwrap_or_default();
        assert_ne!(name.trim(), worker);
    }
}

fn thread_id() -> String {
    let path = fs::read_link("/proc/thread-self").unwrap();
    path.file_name().unwrap().to_str().unwrap().to_owned()
}

/// Runs `work` on a thread that cannot set up a ring, as under Docker's default filter.
fn without_io_uring<T: Send>(errno: Errno, work: impl FnOnce() -> T + Send) -> T {
    const IO_URING_SETUP: i64 = 425;
    let filter = SeccompFilter::new(
        [(IO_URING_SETUP, Vec::new())].into(),
        SeccompAction::Allow,
        SeccompAction::Errno(errno.raw_os_error() as u32),
        env::consts::ARCH.try_into().unwrap(),
    );
    let program = BpfProgram::try_from(filter.unwrap()).unwrap();
    let filtered = || {
        seccompiler::apply_filter(&program).unwrap();
        work()
    };
    thread::scope(|scope| scope.spawn(filtered).join().unwrap())
}
