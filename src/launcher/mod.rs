//! The `mpmosh` program: logs in, starts a server, and runs a client against it.

mod addresses;
mod args;
mod client;
mod destination;
mod hint;
mod login_process;
mod relay;
mod server_command;
mod sessions;
mod ssh;

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode, ExitStatus};

use anyhow::{Context, Result, bail, ensure};

pub use self::args::Args;

use self::addresses::ServerAddresses;
use self::args::Bind;
use self::client::ClientProgram;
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
    ensure!(
        command.is_empty() || !args.needs_existing_session(),
        "--list, --attach and --kill do not take a command\n\
         Drop the command, or use --session NAME."
    );
    if args.list {
        return sessions::list(&args, destination);
    }
    if !args.kill.is_empty() {
        return sessions::kill(&args, destination);
    }
    require_terminal()?;
    let resources = args.options.prepare()?;
    let host = Some(destination.to_string()).filter(|host| !args.local || host != "127.0.0.1");
    let reattach_arguments = hint::reattach_arguments(env::args_os(), host);
    let reattaches = args.session.is_some() || args.attach.is_some();
    let has_command = !command.is_empty();
    let client = ClientProgram::find(args.client.as_deref(), &args.options)?;
    ensure!(
        !reattaches || client.is_mpmosh(),
        "only mpmosh's own client can reattach\nDrop --client."
    );
    let wanted = match &args.attach {
        Some(word) => {
            let id = sessions::find(&args, destination.clone(), word)?;
            Some(SessionSelector::Id(id))
        }
        None => args.session.clone().map(SessionSelector::Named),
    };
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
    let (reply, is_new) = match login_process::run(login, io::stderr())? {
        LoginResult::Started { reply, is_new } => (reply, is_new),
        LoginResult::Exited(status) => bail!(explain_failure(&args, status)),
    };
    ensure!(
        !reattaches || reply.wire.has(Capability::Reattach),
        "that server cannot keep a session for reattaching\n\
         Install mpmosh-server on the host, and drop any --server that names another."
    );
    if has_command && !is_new {
        warn_of_unused_command(&args);
    }
    let target = target(&args, &addresses, reply)?;
    client.run(args.options, resources, target, &reattach_arguments)
}

/// Tells the user that the command was not run, when the server has not said that it started a
/// session. It says so on standard error, so this cannot be known if `--server` redirects that.
fn warn_of_unused_command(args: &Args) {
    let redirects = args.server.as_ref().is_some_and(|it| it.contains('>'));
    if let (Some(name), false) = (&args.session, redirects) {
        let _ = writeln!(
            io::stderr(),
            "mpmosh: session {name} already exists, so the command was not run."
        );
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
        (Some(NOT_FOUND_STATUS), None) if args.needs_existing_session() || args.session.is_some() => {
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
        _ if args.list || !args.kill.is_empty() => {
            format!("the server failed ({status})\nIts reason should be above.")
        }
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
