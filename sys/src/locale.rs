//! Locale queries through the C library.

use std::ffi::{CStr, CString, c_char};
use std::ptr::null_mut;

unsafe extern "C" {
    // POSIX has it, but the `libc` crate declares it for only some systems.
    fn nl_langinfo_l(item: libc::nl_item, locale: libc::locale_t) -> *mut c_char;
}

/// The character encoding of the locale called `name`, such as `UTF-8`, if it is installed.
pub fn encoding(name: &str) -> Option<String> {
    let name = CString::new(name).ok().filter(|name| !name.is_empty())?;
    // SAFETY: `name` is a C string. The locale is used only if it was made, and is freed only
    // after the string that it owns has been copied.
    unsafe {
        let locale = libc::newlocale(libc::LC_CTYPE_MASK, name.as_ptr(), null_mut());
        if locale.is_null() {
            return None;
        }
        let encoding = CStr::from_ptr(nl_langinfo_l(libc::CODESET, locale));
        let encoding = encoding.to_string_lossy().into_owned();
        libc::freelocale(locale);
        Some(encoding)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_c_locale_is_installed_but_is_not_utf8() {
        assert_ne!(encoding("C").unwrap(), "UTF-8");
        assert_eq!(encoding(""), None);
    }
}
