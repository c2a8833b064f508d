//! Choosing and running the client, as `--client` directs.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, anyhow, ensure};

use crate::client::Resources;
use crate::client::options::Options;
use crate::client::target::Target;
use crate::client::tty::{query_colors, terminal_colors};
use crate::login::{Capability, Terms};

/// The client to run. It is checked before the login, so that a bad `--client` starts no server.
#[derive(Debug)]
pub enum ClientProgram {
    /// The client that is built into this program.
    BuiltIn,
    /// An `mpmosh-client` executable, whatever its file name.
    Mpmosh(PathBuf),
    /// Any other program; it is run as stock Mosh would run it.
    Stock(PathBuf),
}

impl ClientProgram {
    /// The client that `--client` names, if it can honour `options`.
    pub fn find(program: Option<&Path>, options: &Options) -> Result<Self> {
        let Some(program) = program else {
            return Ok(Self::BuiltIn);
        };
        let version = Command::new(program).arg("--version").output();
        let version = version.map_err(|error| cannot_run(program, error))?;
        if version.stdout.starts_with(b"mpmosh-client ") {
            return Ok(Self::Mpmosh(program.into()));
        }
        ensure!(
            !options.require_mpmosh_client(),
            "{} has no --scheduler, --only, --exclude, --backup or --log\n\
             Drop those options, or drop --client.",
            program.display()
        );
        Ok(Self::Stock(program.into()))
    }

    /// Whether the client is mpmosh's own, and so supports the multipath wire.
    pub fn is_mpmosh(&self) -> bool {
        !matches!(self, Self::Stock(_))
    }

    /// Whether the client knows `capability`. An `mpmosh-client` may be older than this launcher,
    /// and then refuses terms that name what it lacks.
    pub fn supports(&self, capability: Capability) -> bool {
        let Self::Mpmosh(program) = self else {
            return self.is_mpmosh();
        };
        let terms = Terms {
            capabilities: [capability].into(),
            ..Terms::default()
        };
        let answer = Command::new(program)
            .args(["-c", &format!("--terms={terms}")])
            .output();
        answer.is_ok_and(|it| it.status.success())
    }

    /// The number of colours that the client reports for the terminal.
    pub fn colors(&self) -> Result<u16> {
        let (Self::Mpmosh(program) | Self::Stock(program)) = self else {
            return Ok(terminal_colors());
        };
        query_colors(Command::new(program).arg("-c")).with_context(|| {
            format!(
                "`{} -c` did not print a number of colours\n\
                 Check that it is a Mosh client, and that it knows your TERM.",
                program.display()
            )
        })
    }

    /// Runs the session. `reattach_arguments` go into the hint that says how to reattach. An
    /// external client replaces this process, and opens its own resources.
    pub fn run(
        &self,
        options: Options,
        resources: Resources,
        target: Target,
        reattach_arguments: &str,
    ) -> Result<ExitCode> {
        let (Self::Mpmosh(program) | Self::Stock(program)) = self else {
            return crate::client::run(options.settings(target)?, resources, reattach_arguments);
        };
        let mut client = Command::new(program);
        client.arg(ps_comment());
        if self.is_mpmosh() {
            options.pass_extensions(&target, &mut client);
        } else if !locale_is_utf8() {
            // A stock client would refuse to start.
            client.env("LC_ALL", "C.UTF-8");
        }
        options.pass_stock(&target, &mut client)?;
        Err(cannot_run(program, client.exec()))
    }
}

/// The `-#` argument, which a client ignores. It makes `ps` show the launcher's arguments.
fn ps_comment() -> String {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    format!("-# {} |", arguments.join(" ".as_ref()).display())
}

/// Whether the locale is fully installed and is UTF-8. True if the `locale` command fails.
fn locale_is_utf8() -> bool {
    let answer = Command::new("locale").arg("charmap").output().ok();
    let answer = answer.filter(|it| it.status.success());
    answer.is_none_or(|it| it.stdout == b"UTF-8\n" && it.stderr.is_empty())
}

fn cannot_run(program: &Path, error: std::io::Error) -> anyhow::Error {
    anyhow!(
        "cannot run the client {}: {error}\nCheck --client, or drop it to use the built-in one.",
        program.display()
    )
}
