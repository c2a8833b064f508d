//! One suite that every backend must pass.
//!
//! Containers often forbid io_uring, so its tests are ignored by default. `scripts/test` runs them.

/// Makes a test for each backend out of each function that takes a [`harness::Harness`].
macro_rules! on_every_backend {
    ($($(#[$attribute:meta])* $name:ident,)*) => {
        mod fallback {
            $(#[test] $(#[$attribute])* fn $name() {
                super::$name(crate::harness::Harness::fallback());
            })*
        }
        #[cfg(target_os = "linux")]
        mod uring {
            $(#[test] #[ignore = "needs io_uring"] fn $name() {
                super::$name(crate::harness::Harness::new(mpmosh::backend::Choice::Uring));
            })*
        }
    };
}

/// Like `on_every_backend`, and again with every stream added as untrusted.
macro_rules! on_every_kind_of_stream {
    ($($name:ident,)*) => {
        on_every_backend! { $($name,)* }
        mod untrusted {
            $(fn $name(harness: crate::harness::Harness) {
                super::$name(harness.untrusting());
            })*
            on_every_backend! { $($name,)* }
        }
    };
}

mod datagrams;
mod handover;
mod harness;
#[cfg(target_os = "linux")]
mod interfaces;
#[cfg(target_os = "linux")]
mod io_uring;
#[cfg(target_os = "linux")]
mod networks;
mod pty;
mod streams;
mod turns;
#[cfg(target_os = "linux")]
mod untrusted;
