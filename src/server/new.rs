//! `mpmosh-server new`: opens a pty, gives it to a host, and starts its keeper; or else
//! attaches to a session that exists.

use std::io::{self, Write};
use std::net::{IpAddr, UdpSocket};
use std::{env, slice};

use anyhow::{Context, Result, anyhow, bail, ensure};
use log::warn;
use mpmosh_sys::process::{disable_core_dumps, spawn_detached};
use mpmosh_sys::pty::Pty;

use super::args::New;
use super::control::{MAX_COMMAND, Open, Opened};
use super::discovery::SocketFolder;
use super::keeper::DAEMON_VARIABLE;
use super::placement::{self, HostKind, Placed};
use super::role::ProcessRole;
use super::{admin, discovery, environment, registry, shell};
use crate::datagram::SessionId;
use crate::login::{self, Identity, Offer, SESSION_VARIABLE, SessionSelector, Wire};

pub fn run(args: &New) -> Result<()> {
    let core_limit = disable_core_dumps()?;
    let open = request(args);
    // Held to the end, so that two logins for one name do not both create it. The folder's lock
    // also holds off version 0.1.0, and logins with a mount namespace of their own.
    let _locks = match open.identity().name {
        Some(name) => (registry::lock_name(&name)?, SocketFolder::lock()),
        None => (None, None),
    };
    if let Some(wanted) = open.wanted() {
        refuse_nesting(&open, &wanted)?;
        let attach = || discovery::attach(&open);
        match (
            registry::reach_session(slice::from_ref(&wanted), attach)?,
            wanted,
        ) {
            (Some(opened), _) => return announce(&opened),
            (None, SessionSelector::Named(_)) => {}
            (None, SessionSelector::Id(id)) => {
                bail!("you have no session {id}\n`mpmosh --list HOST` shows yours.")
            }
        }
    }
    let Placed {
        pty,
        opened,
        host,
        kind,
    } = placement::place(&open, &[], args.verbose, core_limit, open_pty)?;

    let id = SessionId(opened.id);
    let mut keeper = ProcessRole::Keeper.command();
    keeper.args(&args.command).current_dir("/");
    keeper.stdin(host).stdout(pty.master).stderr(pty.slave);
    environment::apply(&mut keeper, args);
    match kind {
        HostKind::Daemon(socket) => keeper.env(DAEMON_VARIABLE, socket),
        HostKind::Standalone(_) => keeper.env_remove(DAEMON_VARIABLE),
    };
    registry::describe_session(&mut keeper, id, open.name.as_deref());
    let keeper = spawn_detached(keeper, core_limit).context("cannot start the session's keeper")?;

    announce(&opened)?;
    let pid = keeper.id();
    // The launcher may have stopped reading once it had the key.
    let _ = writeln!(
        io::stderr(),
        "[mpmosh-server detached, id = {id}, pid = {pid}]"
    );
    Ok(())
}

fn announce(opened: &Opened) -> Result<()> {
    let wire = match &opened.terms {
        Some(terms) => Wire::Multipath(terms.parse()?),
        None => Wire::Stock,
    };
    let (port, key) = (opened.port.try_into()?, opened.key.parse()?);
    Ok(login::announce(&mut io::stdout(), &wire, port, &key)?)
}

fn request(args: &New) -> Open {
    let offer: Option<Offer> = args.offers.iter().find_map(|word| word.parse().ok());
    let wants_all = offer.as_ref().is_some_and(|offer| !offer.bind_ssh)
        && login::agree(offer.as_ref()) != Wire::Stock;
    let ip = match args.ssh_address && !wants_all {
        true => ssh_address(),
        false => args.ip,
    };
    let name = match offer.as_ref().and_then(|offer| offer.wanted.as_ref()) {
        Some(SessionSelector::Named(name)) => Some(name.to_string()),
        _ => None,
    };
    Open {
        name,
        offer: offer.map(|offer| offer.to_string()).unwrap_or_default(),
        ip: ip.map(|ip| ip.to_string()),
        ports: args.ports.map(|ports| ports.to_string()),
        command: shell::describe(&args.command)
            .chars()
            .take(MAX_COMMAND)
            .collect(),
        network_timeout_secs: seconds("MOSH_SERVER_NETWORK_TMOUT"),
        signal_timeout_secs: seconds("MOSH_SERVER_SIGNAL_TMOUT"),
        keeper_reopens: true,
        ..Open::default()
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

/// A client inside the session that it shows would draw its own output, for ever.
fn refuse_nesting(open: &Open, wanted: &SessionSelector) -> Result<()> {
    let Some(inside) = open.parsed_offer().and_then(|offer| offer.inside) else {
        return Ok(());
    };
    let own = admin::sessions()
        .into_iter()
        .find(|session| session.id == inside.0);
    let name = own.and_then(|session| session.name?.parse().ok());
    ensure!(
        !wanted.matches(&Identity { id: inside, name }),
        "you are inside that session already\nIf that is not so, unset {SESSION_VARIABLE}."
    );
    Ok(())
}

fn open_pty() -> Result<Pty> {
    Pty::open().map_err(|error| {
        anyhow!(
            "cannot open a pseudo-terminal: {error}\n\
             If all are in use, end some sessions or raise the limit (kernel.pty.max on Linux)."
        )
    })
}
