//! Secrets that arrive in the environment.

use std::ffi::{CString, OsString};

/// Removes the variable `name` and returns its value, so that children do not inherit it. The
/// system's copy, which `ps e` and `/proc/PID/environ` show, is overwritten too.
///
/// The C library does not lock the environment: call this at the top of `main`, before any thread
/// starts.
pub fn take_secret_variable(name: &str) -> Option<OsString> {
    let value = std::env::var_os(name)?;
    let c_name = CString::new(name).ok()?;
    // SAFETY: no other thread exists to use the environment. The variable is set, so `getenv`
    // points at `value.len()` bytes, which `execve` or `setenv` put in writable memory. They are
    // written before their removal, which may free them.
    unsafe {
        libc::getenv(c_name.as_ptr()).write_bytes(0, value.len());
        std::env::remove_var(name);
    }
    Some(value)
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    const NAME: &str = "MPMOSH_TEST_SECRET";
    const SECRET: &str = "open sesame";

    /// Runs itself again, alone in a process that inherits the secret.
    #[test]
    fn an_inherited_secret_leaves_no_trace() {
        let Some(value) = take_secret_variable(NAME) else {
            let child = Command::new(std::env::current_exe().unwrap())
                .args(["an_inherited_secret_leaves_no_trace", "--test-threads=1"])
                .env(NAME, SECRET)
                .output()
                .unwrap();
            let report = String::from_utf8_lossy(&child.stdout);
            assert!(report.contains("1 passed"), "{report}");
            return;
        };
        assert_eq!(value, SECRET);
        assert_eq!(std::env::var_os(NAME), None);
        if cfg!(target_os = "linux") {
            let environ = std::fs::read("/proc/self/environ").unwrap();
            assert!(!String::from_utf8_lossy(&environ).contains(SECRET));
        }
    }
}
