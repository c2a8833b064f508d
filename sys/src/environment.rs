//! Secrets that arrive in the environment.

use std::ffi::{CString, OsString};

/// Returns the variable `name` and removes it, so that children do not inherit it. The system's
/// copy, which `ps e` and `/proc/PID/environ` show, is overwritten too.
///
/// Call this before any thread starts. The C library does not lock the environment, so if the
/// process has other threads, the variable is returned but left in place. OpenBSD, NetBSD and Linux
/// without `/proc` give no thread count; there the caller is trusted, rather than the secret left
/// on show.
pub fn take_secret_variable(name: &str) -> Option<OsString> {
    let value = std::env::var_os(name)?;
    if num_threads::is_single_threaded() == Some(false) {
        return Some(value);
    }
    let c_name = CString::new(name).ok()?;
    // SAFETY: no other thread exists to use the environment, and only this one could start one.
    // `getenv` returns null or a C string, which `execve` or `setenv` put in writable memory. It is
    // overwritten before its removal, which may free it.
    unsafe {
        let text = libc::getenv(c_name.as_ptr());
        if !text.is_null() {
            text.write_bytes(0, libc::strlen(text));
        }
        std::env::remove_var(name);
    }
    Some(value)
}
