//! The `mpmosh-server` program.
//!
//! A session has two halves. A *host* ([`host`]) speaks to the client: it is a daemon with many
//! sessions, or a standalone process with one. A *keeper* ([`keeper`]) is the shell's parent, and
//! runs as the user. [`new`] brings the two together and exits; they talk over [`control`].

mod admin;
mod args;
#[doc(hidden)]
pub mod control;
mod discovery;
mod environment;
mod host;
mod keeper;
mod new;
mod placement;
pub mod session;
mod shell;
mod signals;
mod stage;

use std::env;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

pub use self::args::Args;
use self::args::Subcommand;
use self::stage::{NAME, Stage};
use crate::logger;

/// Runs the program with this process's arguments.
pub fn main() -> Result<ExitCode> {
    logger::init(NAME, 0);
    let mut words = env::args_os().skip(1);
    match words.next().and_then(|word| Stage::named(&word)) {
        Some(Stage::Standalone) => {
            logger::init(NAME, words.len());
            host::run_standalone()?;
        }
        Some(Stage::Keeper) => keeper::run(words.collect())?,
        Some(Stage::Shell) => return Ok(shell::exec(words.collect())),
        None => match Args::try_parse() {
            Ok(args) => run(args.into_subcommand())?,
            Err(usage) => {
                // Stock Mosh exits with 1, where clap would with 2.
                let _ = usage.print();
                return Ok(u8::from(usage.use_stderr()).into());
            }
        },
    }
    Ok(ExitCode::SUCCESS)
}

fn run(subcommand: Subcommand) -> Result<()> {
    match subcommand {
        Subcommand::New(args) => new::run(&args),
        Subcommand::Daemon(args) => {
            logger::init(NAME, 1 + usize::from(args.verbose));
            host::run_daemon(&args)
        }
        Subcommand::List { json } => admin::list(json),
        Subcommand::Kill { ids } => admin::kill(&ids),
    }
}
