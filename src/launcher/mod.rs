//! The `mpmosh` program: logs in, starts a server, and runs a client against it.

mod addresses;
mod args;
mod client;
mod destination;
mod login_process;
mod relay;
mod server_command;
mod ssh;

use std::env;
use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode, ExitStatus};

use anyhow::{Context, Result, bail, ensure};

pub use self::args::Args;

use self::addresses::ServerAddresses;
use self::args::Bind;
use self::client::ClientProgram;
use self::destination::Destination;
use self::login_process::LoginResult;
use self::server_command::ServerCommand;
use self::ssh::Ssh;
use crate::client::target::{Target, numeric_host};
use crate::client::tty::require_terminal;
use crate::login::{
    Capability, LoginReply, Offer, SERVER_NAME, SESSION_VARIABLE, SessionSelector, Wire,
};

/// ssh's exit status when ssh itself has failed, rather than the remote command.
const SSH_FAILED_STATUS: i32 = 255;

/// A shell's exit status for "command not found".
const NOT_FOUND_STATUS: i32 = 127;

/// Runs `mpmosh`.
pub fn main(args: Args) -> Result<ExitCode> {
    if !args.relay.is_empty() {
        return relay::run(&args.relay).map(|()| ExitCode::SUCCESS);
    }
    let (destination, command) = args.operands()?;
    let wanted = args.wanted();
    ensure!(
        command.is_empty() || !(args.list || matches!(wanted, Some(SessionSelector::Id(_)))),
        "--list and --attach do not take a command\nDrop the command, or use --session NAME."
    );
    if args.list {
        return list(&args, destination);
    }
    require_terminal()?;
    let resources = args.options.prepare()?;
    let host = if args.local {
        "--local".into()
    } else {
        destination.to_string()
    };
    let client = ClientProgram::find(args.client.as_deref(), &args.options)?;
    ensure!(
        wanted.is_none() || client.is_mpmosh(),
        "only mpmosh's own client can reattach\nDrop --client."
    );
    let mut offer = Offer {
        inside: wanted
            .as_ref()
            .and_then(|_| env::var(SESSION_VARIABLE).ok()?.parse().ok()),
        wanted,
        backlog: args.scrollback,
        bind_ssh: args.bind_server == Some(Bind::Ssh),
        ..Offer::default()
    };
    offer
        .capabilities
        .retain(|&it| args.options.wants(it) && client.supports(it));
    let request = ServerCommand {
        offer: client.is_mpmosh().then_some(offer),
        colors: client.colors()?,
        bind: args.bind_server.clone().unwrap_or(Bind::Ssh),
        ports: args.port,
        locale: server_command::local_locale(),
        command,
    };
    let (login, addresses) = if args.local {
        local_login(&args, destination.host(), request)?
    } else {
        let mut ssh = Ssh::new(&args.ssh, destination)?;
        let addresses =
            ServerAddresses::resolve_for_ssh(&mut ssh, args.experimental_remote_ip, args.family())?;
        let line = request.command_line(args.server.as_deref());
        (ssh.command(!args.no_ssh_pty, &line), addresses)
    };
    let reply = match login_process::run(login, io::stderr())? {
        LoginResult::Started(reply) => reply,
        LoginResult::Exited(status) => bail!(explain_failure(&args, status)),
    };
    ensure!(
        args.wanted().is_none() || reply.wire.has(Capability::Reattach),
        "that server cannot keep a session for reattaching\n\
         Install mpmosh-server on the host, and drop any --server that names another."
    );
    let target = target(&args, &addresses, reply)?;
    client.run(args.options, resources, target, &host)
}

/// Shows what `mpmosh-server list` prints on the host.
fn list(args: &Args, destination: Destination) -> Result<ExitCode> {
    let login = match args.local {
        true => local_server(args, vec!["list".into()], server_command::list_line)?,
        false => {
            let line = server_command::list_line(args.server.as_deref());
            Ssh::new(&args.ssh, destination)?.command(false, &line)
        }
    };
    match login_process::run(login, io::stdout())? {
        LoginResult::Exited(status) if status.success() => Ok(ExitCode::SUCCESS),
        LoginResult::Exited(status) => bail!(explain_failure(args, status)),
        LoginResult::Started(_) => bail!("that server cannot list sessions\nDrop --server."),
    }
}

/// The command that starts a server on this machine for `--local`. The server binds to `host`
/// unless `--bind-server` says otherwise.
fn local_login(
    args: &Args,
    host: &str,
    mut request: ServerCommand,
) -> Result<(Command, ServerAddresses)> {
    let address = args.family().resolve(host)?[0];
    if request.bind == Bind::Ssh {
        request.bind = Bind::Address(numeric_host(address));
    }
    let login = local_server(args, request.arguments(), |server| {
        request.command_line(server)
    })?;
    Ok((login, ServerAddresses::local(address)))
}

/// The command that runs a server on this machine: this executable with `arguments`, or with
/// `--server` the shell command that `line` builds.
fn local_server(
    args: &Args,
    arguments: Vec<OsString>,
    line: impl Fn(Option<&str>) -> String,
) -> Result<Command> {
    let mut server;
    if args.server.is_some() {
        server = Command::new("/bin/sh");
        server.arg("-c").arg(line(args.server.as_deref()));
    } else {
        // Use this executable, because `cargo run` does not build `mpmosh-server`.
        server = Command::new(own_executable()?);
        server.arg0(SERVER_NAME).args(arguments);
    }
    Ok(server)
}

fn target(args: &Args, addresses: &ServerAddresses, reply: LoginReply) -> Result<Target> {
    let mut server = addresses.login_address(&reply)?;
    server.set_port(reply.port);
    let listens_everywhere = match &args.bind_server {
        Some(bind) => *bind == Bind::Any,
        None => reply.wire != Wire::Stock,
    };
    let also = listens_everywhere.then(|| addresses.alternatives(server.ip()));
    Ok(Target {
        key: reply.key,
        wire: reply.wire,
        server,
        also: also.unwrap_or_default(),
        family: args.family().only(),
    })
}

/// The error message, with cause and remedy, for a login that exited without starting a session.
/// The login's own output has already been shown.
fn explain_failure(args: &Args, status: ExitStatus) -> String {
    match (status.code(), &args.server) {
        (Some(SSH_FAILED_STATUS), _) if !args.local => "ssh could not log in\n\
             Check that plain ssh reaches the same host; pass its options as --ssh=\"ssh -p 2222\".\n\
             If it could not allocate a PTY, the host has none left; --no-ssh-pty uses one fewer."
            .into(),
        (Some(NOT_FOUND_STATUS), None) if args.list || args.wanted().is_some() => {
            "the host has no mpmosh-server, and Mosh cannot reattach to sessions\n\
             Install it on the host's PATH, or give its location with --server=PATH."
                .into()
        }
        (Some(NOT_FOUND_STATUS), None) => "the host has neither mpmosh-server nor mosh-server\n\
             Install either on its PATH, or give its location with --server=PATH."
            .into(),
        (Some(NOT_FOUND_STATUS), Some(server)) => format!(
            "the host has no command `{server}`\n\
             Give --server the program's full path, or drop it to search the usual places."
        ),
        (Some(0), _) => "the login ended without starting a server\n\
             Check --server, and that no forced command or start-up file runs in its place."
            .into(),
        // A stock server names a busy port, but no remedy.
        _ if args.port.is_some() => format!(
            "the server did not start a session ({status})\n\
             Its reason should be above. If the port is busy, try a range with -p."
        ),
        _ => format!(
            "the server did not start a session ({status})\nIts reason should be above."
        ),
    }
}

fn own_executable() -> Result<PathBuf> {
    env::current_exe().context("cannot find the path of this executable")
}
