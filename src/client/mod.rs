//! The client: the local terminal's end of a session.

pub mod args;
mod settings;
pub mod target;

use std::process::ExitCode;

pub use settings::{EscapeKey, InterfaceRole, InterfaceRules, Prediction, Settings};

/// Runs a session on this process's terminal until it ends.
pub fn run(_settings: Settings) -> anyhow::Result<ExitCode> {
    anyhow::bail!("this build has no client")
}
