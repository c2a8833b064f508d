//! `mpmosh-server new`: opens a pty, finds it a host, and leaves a keeper behind.

use std::io::{self, Write};
use std::net::{IpAddr, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::{env, iter};

use anyhow::{Context, Result, anyhow, bail};
use log::warn;
use mpmosh_sys::process::{CoreLimit, forbid_core_dumps, spawn_detached};
use mpmosh_sys::pty::Pty;

use super::args::New;
use super::control::{self, Connection, MAX_COMMAND, Open, Opened};
use super::discovery::{self, Folder};
use super::stage::Stage;
use super::{environment, shell};
use crate::login::{self, Offer, Wire};

/// A session that a host has taken on.
struct Placed {
    pty: Pty,
    opened: Opened,
    host: OwnedFd,
}

pub fn run(args: &New) -> Result<()> {
    let core_limit = forbid_core_dumps()?;
    let open = request(args);
    let Placed { pty, opened, host } = match place_in_daemon(&open)? {
        Some(placed) => placed,
        None => place_standalone(open, args.verbose, core_limit)?,
    };
    let wire = match &opened.terms {
        Some(terms) => Wire::Multipath(terms.parse()?),
        None => Wire::Stock,
    };
    let (port, key) = (opened.port.try_into()?, opened.key.parse()?);

    let mut keeper = Stage::Keeper.command();
    keeper.args(&args.command).current_dir("/");
    keeper.stdin(host).stdout(pty.master).stderr(pty.slave);
    environment::apply(&mut keeper, args);
    let keeper = spawn_detached(keeper, core_limit).context("cannot start the session's keeper")?;

    login::announce(&mut io::stdout(), &wire, port, &key)?;
    let (id, pid) = (opened.id, keeper.id());
    // The launcher may have stopped reading once it had the key.
    let _ = writeln!(
        io::stderr(),
        "[mpmosh-server detached, id = {id:08x}, pid = {pid}]"
    );
    Ok(())
}

fn request(args: &New) -> Open {
    let offer: Option<Offer> = args.offers.iter().find_map(|word| word.parse().ok());
    let wants_all = offer.as_ref().is_some_and(|offer| !offer.bind_ssh)
        && login::agree(offer.as_ref()) != Wire::Stock;
    let ip = match args.ssh_address && !wants_all {
        true => ssh_address(),
        false => args.ip,
    };
    Open {
        offer: offer.map(|offer| offer.to_string()).unwrap_or_default(),
        ip: ip.map(|ip| ip.to_string()),
        ports: args.ports.map(|ports| ports.to_string()),
        command: shell::describe(&args.command)
            .chars()
            .take(MAX_COMMAND)
            .collect(),
        network_timeout_secs: seconds("MOSH_SERVER_NETWORK_TMOUT"),
        signal_timeout_secs: seconds("MOSH_SERVER_SIGNAL_TMOUT"),
    }
}

/// The address at which sshd took this login, if we can listen there too.
fn ssh_address() -> Option<IpAddr> {
    let connection = env::var("SSH_CONNECTION").unwrap_or_default();
    let ip = connection
        .split(' ')
        .nth(2)
        .and_then(|word| word.parse().ok());
    let ip = ip
        .map(|ip: IpAddr| ip.to_canonical())
        .filter(|&ip| UdpSocket::bind((ip, 0)).is_ok());
    if ip.is_none() {
        warn!("SSH_CONNECTION names no address to listen on, so listening on all");
    }
    ip
}

fn seconds(variable: &str) -> u64 {
    let text = env::var(variable).unwrap_or_default();
    text.parse().unwrap_or_else(|_| {
        if !text.is_empty() {
            warn!("ignoring {variable}={text:?}: set it to a whole number of seconds");
        }
        0
    })
}

/// A daemon that is out of order is passed over, but one that says no has the last word.
fn place_in_daemon(open: &Open) -> Result<Option<Placed>> {
    for socket in discovery::daemons() {
        let trouble = match discovery::connect(&socket, control::PATIENCE) {
            Ok(None) => continue,
            Ok(Some(daemon)) => match place(daemon, open.clone(), open_pty()?) {
                Ok(placed) => return Ok(Some(placed)),
                Err(control::Error::Refused(reason)) => bail!(reason),
                Err(error) => error.into(),
            },
            Err(error) => error,
        };
        warn!("not using the daemon at {}: {trouble:#}", socket.display());
    }
    Ok(None)
}

fn place_standalone(open: Open, verbose: u8, core_limit: CoreLimit) -> Result<Placed> {
    let pty = open_pty()?;
    if let Err(error) = Folder::create() {
        warn!("`list` and `kill` will not find this session: {error:#}");
    }
    let (near, far) = UnixStream::pair()?;
    let mut host = Stage::Standalone.command();
    host.args(iter::repeat_n("-v", verbose.into()))
        .current_dir("/");
    host.stdin(OwnedFd::from(far)).stdout(Stdio::null());
    if verbose == 0 {
        // ssh waits until nobody holds its pipes.
        host.stderr(Stdio::null());
    }
    spawn_detached(host, core_limit).context("cannot start the session's process")?;
    match place(Connection(near), open, pty) {
        Err(control::Error::Refused(reason)) => bail!(reason),
        other => other.context("the session's process failed; `new -v` shows its log"),
    }
}

/// Takes `pty` for good: a host that fails may still hold a copy of it.
fn place(host: Connection, open: Open, pty: Pty) -> Result<Placed, control::Error> {
    let (opened, host) = host.open(open, pty.master.as_fd())?;
    Ok(Placed { pty, opened, host })
}

fn open_pty() -> Result<Pty> {
    Pty::open().map_err(|error| {
        anyhow!(
            "cannot open a pseudo-terminal: {error}\n\
             If all are in use, end some sessions or raise the limit (kernel.pty.max on Linux)."
        )
    })
}
