//! The user database (`passwd`).

use std::ffi::{CStr, OsStr, OsString, c_char};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::ptr::null_mut;

use rustix::process::Uid;

/// The largest buffer, in bytes, to offer `getpwuid_r`: far more than any real entry needs.
const MAX_ENTRY_LEN: usize = 1 << 20;

/// A user's entry in the database.
#[derive(Clone, Debug)]
pub struct Account {
    /// The login name.
    pub name: OsString,
    /// The home directory.
    pub home: PathBuf,
    /// The login shell. Empty stands for `/bin/sh`.
    pub shell: PathBuf,
}

impl Account {
    /// The entry for `user`, if there is one and the database answers.
    pub fn of(user: Uid) -> Option<Self> {
        let mut entry = MaybeUninit::uninit();
        let mut found = null_mut();
        let mut text = vec![0; 1024];
        loop {
            let (entry, start) = (entry.as_mut_ptr(), text.as_mut_ptr());
            // SAFETY: every pointer is to live storage, and the length is that of `text`.
            match unsafe { libc::getpwuid_r(user.as_raw(), entry, start, text.len(), &mut found) } {
                libc::ERANGE if text.len() < MAX_ENTRY_LEN => text.resize(text.len() * 2, 0),
                _ => break,
            }
        }
        // SAFETY: `found` is null or points to `entry`, which is then filled in with strings that
        // live in `text`.
        unsafe {
            let entry = found.as_ref()?;
            Some(Self {
                name: to_os_string(entry.pw_name),
                home: to_os_string(entry.pw_dir).into(),
                shell: to_os_string(entry.pw_shell).into(),
            })
        }
    }
}

/// # Safety
///
/// `field` is null or points to a C string.
unsafe fn to_os_string(field: *const c_char) -> OsString {
    if field.is_null() {
        return OsString::new();
    }
    // SAFETY: `field` is not null, so the caller guarantees that it points to a C string.
    OsStr::from_bytes(unsafe { CStr::from_ptr(field) }.to_bytes()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn root_is_found_and_an_unused_id_is_not() {
        assert_eq!(Account::of(Uid::ROOT).unwrap().name, "root");
        assert!(Account::of(Uid::from_raw(0x7654_3210)).is_none());
    }
}
