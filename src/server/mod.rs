//! The server: the remote shell's end of a session.

pub mod session;

use std::process::ExitCode;

/// Runs `mpmosh-server`.
pub fn main() -> anyhow::Result<ExitCode> {
    anyhow::bail!("this build has no server")
}
