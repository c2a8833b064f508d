//! One suite that every backend must pass.
//!
//! Containers often forbid io_uring, so its half is ignored unless asked for. `scripts/test` asks.

/// Makes a test for each backend out of each function that takes a [`rig::Rig`].
macro_rules! on_every_backend {
    ($($(#[$attribute:meta])* $name:ident,)*) => {
        mod fallback {
            $(#[test] $(#[$attribute])* fn $name() {
                super::$name(crate::rig::Rig::fallback());
            })*
        }
        #[cfg(target_os = "linux")]
        mod uring {
            $(#[test] #[ignore = "needs io_uring"] fn $name() {
                super::$name(crate::rig::Rig::new(mpmosh::backend::Choice::Uring));
            })*
        }
    };
}

mod datagrams;
#[cfg(target_os = "linux")]
mod interfaces;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(target_os = "linux")]
mod networks;
mod pty;
mod rig;
mod streams;
mod turns;
