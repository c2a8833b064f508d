//! The client: the local terminal's end of a session.

pub mod args;
pub mod console;
mod escape;
mod event_loop;
mod interfaces;
pub mod options;
mod panel;
mod path_log;
mod prediction;
pub mod session;
mod settings;
mod status_bar;
pub mod target;
pub mod tty;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, bail};

use crate::backend::{self, Backend, Choice};
use crate::login::Identity;
use event_loop::EventLoop;
use path_log::PathLog;
use session::{CONNECT_TIMEOUT, DisconnectReason, HangUpReason, SessionEnd};
pub use settings::{EscapeKey, InterfaceRules, Prediction, Settings};

/// What a client opens before logging in, so that a failure does not leave a session behind.
pub struct Resources {
    backend: Box<dyn Backend>,
    log: Option<PathLog>,
}

impl Resources {
    fn open(log: Option<&Path>) -> Result<Self> {
        Ok(Self {
            log: log.map(PathLog::open).transpose()?,
            backend: backend::open(Choice::from_env()?)?,
        })
    }
}

/// Runs a session on this process's terminal until it ends. `reattach_arguments` are the options
/// and the host, quoted for a shell, for the message that says how to reattach.
pub fn run(settings: Settings, resources: Resources, reattach_arguments: &str) -> Result<ExitCode> {
    mpmosh_sys::process::disable_core_dumps()?;
    // Standard error is the session's terminal, so log only if the user passed `-v`.
    if settings.verbosity > 0 {
        crate::logger::init("mpmosh", 1 + usize::from(settings.verbosity));
    }
    let (server, wire) = (settings.servers[0], settings.wire.clone());
    let mut event_loop = EventLoop::new(settings, resources)?;
    let end = event_loop.run(&wire)?;
    // Typing ahead of a command's end is routine, and a client that never connected sent nothing.
    let is_routine = matches!(end, SessionEnd::Ended(_) | SessionEnd::NeverConnected);
    if let (false, bytes @ 1..) = (is_routine, event_loop.session().unacked_keys()) {
        let plural = if bytes == 1 { "" } else { "s" };
        let _ = writeln!(
            io::stderr(),
            "mpmosh: dropped {bytes} byte{plural} of input that the server had not acknowledged."
        );
    }
    let remedy = reattach_hint(wire.identity(), reattach_arguments);
    match end {
        SessionEnd::Ended(code) => Ok(code.unwrap_or(0).into()),
        SessionEnd::HungUp(reason) => {
            let cause = match reason {
                HangUpReason::Killed => "it was killed on the server",
                HangUpReason::NetworkTimeout => {
                    "the server heard nothing for MOSH_SERVER_NETWORK_TMOUT seconds"
                }
                HangUpReason::KeeperLost => "its keeper process on the server died",
            };
            bail!("the session has ended: {cause}\nStart a new one.")
        }
        SessionEnd::Disconnected(DisconnectReason::TakenOver) => {
            bail!("another client has taken the session over\n{remedy}")
        }
        SessionEnd::Disconnected(DisconnectReason::Released | DisconnectReason::Restarting) => {
            bail!("the server has stopped, but the shell is still running\n{remedy}")
        }
        SessionEnd::Disconnected(DisconnectReason::Detached) => {
            let _ = writeln!(io::stderr(), "mpmosh: detached. {remedy}");
            Ok(ExitCode::SUCCESS)
        }
        SessionEnd::Quit => Ok(ExitCode::SUCCESS),
        SessionEnd::QuitUnconfirmed => bail!(
            "quit without reaching the server, so the session may still be running there\n\
             On that host, `mpmosh-server list` shows it and `mpmosh-server kill ID` ends it."
        ),
        SessionEnd::KeyExhausted => {
            bail!("the session's key has reached its limit on encrypted data\n{remedy}")
        }
        SessionEnd::NeverConnected => {
            let (ip, port, seconds) = (server.ip(), server.port(), CONNECT_TIMEOUT.as_secs());
            let send_error = event_loop.network().last_error();
            let send_error = send_error.map(|error| format!(" (a send failed: {error})"));
            bail!(
                "no reply from UDP port {port} of {ip} in {seconds} seconds{}\n\
                 A firewall or NAT is probably blocking UDP. Let that port through to the server \
                 (sessions use 60000 to 60999), or name an open port with -p.",
                send_error.unwrap_or_default()
            )
        }
    }
}

fn reattach_hint(identity: Option<&Identity>, arguments: &str) -> String {
    let flag = match identity {
        Some(Identity {
            name: Some(name), ..
        }) => format!("--session {name}"),
        Some(Identity { id, .. }) => format!("--attach {id}"),
        None => "--list".into(),
    };
    format!("Reattach with `mpmosh {flag} {arguments}`.")
}
