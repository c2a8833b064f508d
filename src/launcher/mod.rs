//! The `mpmosh` program: logs in, starts a server, and runs a client against it.

mod args;
mod client;
mod host;
mod output;
mod relay;
mod route;
mod script;
mod ssh;

use std::env;
use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode, ExitStatus};

use anyhow::{Context, Result, bail, ensure};

pub use self::args::Args;

use self::args::Bind;
use self::client::Client;
use self::host::Destination;
use self::output::Outcome;
use self::route::Route;
use self::script::Request;
use self::ssh::Ssh;
use crate::client::target::{Target, numeric_host};
use crate::client::tty::require_terminal;
use crate::login::{Capability, Offer, Reply, SERVER_NAME, SESSION_VARIABLE, Wanted, Wire};

/// How ssh exits when it, rather than the remote command, has failed.
const SSH_FAILED: i32 = 255;

/// How a shell exits when it finds no such command.
const NOT_FOUND: i32 = 127;

/// Runs `mpmosh`.
pub fn main(args: Args) -> Result<ExitCode> {
    if !args.relay.is_empty() {
        return relay::run(&args.relay).map(|()| ExitCode::SUCCESS);
    }
    let (destination, command) = args.operands()?;
    let wanted = args.wanted();
    ensure!(
        command.is_empty() || !(args.list || matches!(wanted, Some(Wanted::Id(_)))),
        "--list and --attach start no command\nDrop the command, or use --session NAME."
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
    let client = Client::find(args.client.as_deref(), &args.options)?;
    ensure!(
        wanted.is_none() || client.is_ours(),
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
    offer.capabilities.retain(|&it| args.options.wants(it));
    let request = Request {
        offer: client.is_ours().then_some(offer),
        colors: client.colors()?,
        bind: args.bind_server.clone().unwrap_or(Bind::Ssh),
        ports: args.port,
        locale: script::local_locale(),
        command,
    };
    let (login, route) = if args.local {
        local_login(&args, destination.host(), request)?
    } else {
        let mut ssh = Ssh::new(&args.ssh, destination)?;
        let route = Route::through(&mut ssh, args.experimental_remote_ip, args.family())?;
        let line = request.command_line(args.server.as_deref());
        (ssh.command(!args.no_ssh_pty, &line), route)
    };
    let reply = match output::run(login, io::stderr())? {
        Outcome::Started(reply) => reply,
        Outcome::Ended(status) => bail!(explain_failure(&args, status)),
    };
    ensure!(
        args.wanted().is_none() || reply.wire.has(Capability::Reattach),
        "that server cannot keep a session to come back to\n\
         Install mpmosh-server on the host, and drop any --server that names another."
    );
    let target = target(&args, &route, reply)?;
    client.run(args.options, resources, target, &host)
}

/// Shows what `mpmosh-server list` prints on the host.
fn list(args: &Args, destination: Destination) -> Result<ExitCode> {
    let login = match args.local {
        true => local_server(args, vec!["list".into()], script::list_line)?,
        false => {
            let line = script::list_line(args.server.as_deref());
            Ssh::new(&args.ssh, destination)?.command(false, &line)
        }
    };
    match output::run(login, io::stdout())? {
        Outcome::Ended(status) if status.success() => Ok(ExitCode::SUCCESS),
        Outcome::Ended(status) => bail!(explain_failure(args, status)),
        Outcome::Started(_) => bail!("that server cannot list sessions\nDrop --server."),
    }
}

/// The command that starts a server on this machine, held to `host` unless the user says otherwise.
fn local_login(args: &Args, host: &str, mut request: Request) -> Result<(Command, Route)> {
    let address = args.family().resolve(host)?[0];
    if request.bind == Bind::Ssh {
        request.bind = Bind::Address(numeric_host(address));
    }
    let login = local_server(args, request.arguments(), |server| {
        request.command_line(server)
    })?;
    Ok((login, Route::to(address)))
}

/// Runs this program as the server with `arguments`, or the `line` made of the user's `--server`.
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
        // `cargo run` builds no other program than this one.
        server = Command::new(own_executable()?);
        server.arg0(SERVER_NAME).args(arguments);
    }
    Ok(server)
}

fn target(args: &Args, route: &Route, reply: Reply) -> Result<Target> {
    let mut server = route.login_address(&reply)?;
    server.set_port(reply.port);
    let listens_everywhere = match &args.bind_server {
        Some(bind) => *bind == Bind::Any,
        None => reply.wire != Wire::Stock,
    };
    let also = listens_everywhere.then(|| route.alternatives(server.ip()));
    Ok(Target {
        key: reply.key,
        wire: reply.wire,
        server,
        also: also.unwrap_or_default(),
        family: args.family().only(),
    })
}

/// The cause and remedy for a login that ended with no session. Its own messages are on screen.
fn explain_failure(args: &Args, status: ExitStatus) -> String {
    match (status.code(), &args.server) {
        (Some(SSH_FAILED), _) if !args.local => "ssh could not log in\n\
             Check that plain ssh reaches the same host; pass its options as --ssh=\"ssh -p 2222\".\n\
             If it could not allocate a PTY, the host has run out; --no-ssh-pty needs one fewer."
            .into(),
        (Some(NOT_FOUND), None) if args.list || args.wanted().is_some() => {
            "the host has no mpmosh-server, and Mosh keeps no sessions to come back to\n\
             Install it on the host's PATH, or give the program's place with --server=PATH."
                .into()
        }
        (Some(NOT_FOUND), None) => "the host has neither mpmosh-server nor mosh-server\n\
             Install either on its PATH, or give the program's place with --server=PATH."
            .into(),
        (Some(NOT_FOUND), Some(server)) => format!(
            "the host has no command `{server}`\n\
             Give --server the program's full path, or drop it to search the usual places."
        ),
        (Some(0), _) => "the login ended without starting a server\n\
             Check --server, and that no forced command or start-up file takes the login over."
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
    env::current_exe().context("cannot find this program's own file")
}
