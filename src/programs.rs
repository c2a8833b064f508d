//! The `main` functions of the three programs. Not an API.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use crate::login::SERVER_NAME;
use crate::text::strip_controls;
use crate::{client, launcher, server};

/// `mpmosh`. It is also the server when run under that name, as `--local` does.
pub fn mpmosh() -> ExitCode {
    let name = std::env::args_os().next().map(PathBuf::from);
    if name.is_some_and(|name| name.ends_with(SERVER_NAME)) {
        return mpmosh_server();
    }
    report("mpmosh", with_arguments(launcher::main))
}

/// `mpmosh-client`.
pub fn mpmosh_client() -> ExitCode {
    report("mpmosh-client", with_arguments(client::args::main))
}

/// `mpmosh-server`.
pub fn mpmosh_server() -> ExitCode {
    let result = server::run_helper().unwrap_or_else(|| with_arguments(server::main));
    report(SERVER_NAME, result)
}

/// Parses the command line and runs `main`. A usage error exits with 1, as in stock Mosh, instead
/// of clap's 2.
fn with_arguments<A: Parser>(main: fn(A) -> anyhow::Result<ExitCode>) -> anyhow::Result<ExitCode> {
    match A::try_parse() {
        Ok(arguments) => main(arguments),
        Err(usage) => {
            let _ = usage.print();
            Ok(u8::from(usage.use_stderr()).into())
        }
    }
}

/// Returns the exit code, after printing the error if there is one. By convention an error's first
/// line is the cause, and the rest is the remedy.
fn report(program: &str, result: anyhow::Result<ExitCode>) -> ExitCode {
    result.unwrap_or_else(|error| {
        for line in format!("{program}: {error:#}").lines() {
            // The terminal may be gone, which would make `eprintln!` panic.
            let _ = writeln!(io::stderr(), "{}", strip_controls(line));
        }
        ExitCode::FAILURE
    })
}
