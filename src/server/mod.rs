//! The `mpmosh-server` program.
//!
//! A session has two halves. A *host* ([`host`]) speaks to the client: it is a daemon with many
//! sessions, or a standalone process with one. A *keeper* ([`keeper`]) is the shell's parent, and
//! runs as the user. [`new`] brings the two together and exits; they talk over [`control`].
//! [`session`] and [`lifecycle`] make all of their decisions, without I/O.

mod admin;
mod args;
#[doc(hidden)]
pub mod control;
mod discovery;
mod environment;
mod host;
mod keeper;
pub mod lifecycle;
mod login_scope;
mod new;
mod placement;
mod registry;
mod role;
pub mod session;
mod shell;

use std::env;
use std::process::ExitCode;

use anyhow::Result;

pub use self::args::Args;
use self::args::Subcommand;
use self::role::ProcessRole;
use crate::logger;
use crate::login::SERVER_NAME;

/// Runs one of the program's own helper processes, if this process's arguments name one.
pub fn run_helper() -> Option<Result<ExitCode>> {
    let mut words = env::args_os().skip(1);
    let role = ProcessRole::named(&words.next()?)?;
    logger::init(SERVER_NAME, 0);
    let outcome = match role {
        ProcessRole::Standalone => {
            logger::init(SERVER_NAME, words.len());
            host::run_standalone()
        }
        ProcessRole::Keeper => {
            // Its standard error is the user's terminal.
            log::set_max_level(log::LevelFilter::Off);
            keeper::run(words.collect())
        }
        ProcessRole::Shell => return Some(Ok(shell::exec(words.collect()))),
    };
    Some(outcome.map(|()| ExitCode::SUCCESS))
}

/// Runs the program.
pub fn main(args: Args) -> Result<ExitCode> {
    logger::init(SERVER_NAME, 0);
    match args.into_subcommand() {
        Subcommand::New(args) => {
            login_scope::leave();
            new::run(&args)?;
        }
        Subcommand::Daemon(args) => {
            logger::init(SERVER_NAME, 1 + usize::from(args.verbose));
            host::run_daemon(&args)?;
        }
        Subcommand::List { json } => admin::list(json)?,
        Subcommand::Kill { sessions } => admin::kill(&sessions)?,
    }
    Ok(ExitCode::SUCCESS)
}
