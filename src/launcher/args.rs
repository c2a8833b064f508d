//! The command line of `mpmosh`.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueHint};

use super::addresses::RemoteIpMethod;
use super::destination::{Destination, FamilyChoice};
use crate::client::options::{ESCAPE_KEY_HELP, Options};
use crate::client::target::numeric_address;
use crate::login::{BacklogSize, PortRange, SessionName};

/// A remote shell that stays responsive when a network path fails
#[derive(Debug, Parser)]
#[command(
    name = "mpmosh",
    version,
    override_usage = "mpmosh [OPTIONS] [USER@]HOST [-- COMMAND...]\n       \
                      mpmosh [OPTIONS] --local [HOST] [-- COMMAND...]",
    after_help = ESCAPE_KEY_HELP,
    arg_required_else_help = true,
    args_override_self = true,
    infer_long_args = true
)]
pub struct Args {
    /// Where to log in: a name, an ssh_config alias or an address
    #[arg(value_name = "[USER@]HOST", value_hint = ValueHint::Hostname)]
    destination: Option<OsString>,

    /// What to run instead of a login shell; put -- before it if it has options
    #[arg(value_hint = ValueHint::CommandName)]
    command: Vec<OsString>,

    /// The arguments after `--`, which may start with the destination.
    #[arg(last = true, hide = true)]
    after_separator: Vec<OsString>,

    /// The command to log in with, split into words as by a shell
    #[arg(long, value_name = "COMMAND", default_value = "ssh")]
    pub ssh: String,

    /// The remote command that starts the server [default: mpmosh-server, else mosh-server]
    #[arg(long, value_name = "COMMAND")]
    pub server: Option<String>,

    /// A client program to run instead of the built-in one
    #[arg(long, value_name = "PATH", value_hint = ValueHint::CommandName)]
    pub client: Option<PathBuf>,

    /// The server's UDP port, or a range to take one from; 0 lets its system choose
    #[arg(short, long, value_name = "PORT[:PORT2]")]
    pub port: Option<PortRange>,

    /// The address that the server listens on [default: any, but ssh for a stock server]
    #[arg(long, value_name = "ssh|any|IP")]
    pub bind_server: Option<Bind>,

    /// Which IP families to use
    #[arg(long, value_enum, default_value_t)]
    family: FamilyChoice,

    /// Same as --family=inet
    #[arg(short = '4', overrides_with_all = ["family", "ipv6"])]
    ipv4: bool,

    /// Same as --family=inet6
    #[arg(short = '6', overrides_with = "family")]
    ipv6: bool,

    /// How to learn the address to send UDP to
    #[arg(long, value_name = "HOW", value_enum, default_value_t)]
    pub experimental_remote_ip: RemoteIpMethod,

    /// Have ssh allocate a terminal for the login (the default)
    #[arg(long, overrides_with = "no_ssh_pty")]
    ssh_pty: bool,

    /// Log in without a terminal
    #[arg(long)]
    pub no_ssh_pty: bool,

    /// Start the server on this machine, without ssh; HOST defaults to 127.0.0.1
    #[arg(long)]
    pub local: bool,

    /// How many lines the server holds for the terminal's history, from 100 to 100000
    /// [default: 10000, or what the session has]
    #[arg(long, value_name = "LINES", overrides_with = "no_scrollback")]
    #[arg(help_heading = "Session")]
    pub scrollback: Option<BacklogSize>,

    /// Attach to your session of this name, or create it; closing the terminal leaves it running
    #[arg(long, value_name = "NAME", help_heading = "Reattaching")]
    pub session: Option<SessionName>,

    /// Take over your session with this ID or name
    #[arg(long, value_name = "SESSION", help_heading = "Reattaching")]
    #[arg(conflicts_with = "session")]
    pub attach: Option<SessionName>,

    /// Show your sessions on the host, and exit
    #[arg(long, conflicts_with_all = ["session", "attach"], help_heading = "Reattaching")]
    pub list: bool,

    /// End your session with this ID or name, and exit (repeatable)
    #[arg(long, value_name = "SESSION", help_heading = "Reattaching")]
    #[arg(conflicts_with_all = ["session", "attach", "list"])]
    pub kill: Vec<SessionName>,

    /// Act as ssh's ProxyCommand, to the first of these addresses that answers.
    #[arg(long, hide = true, value_delimiter = ',')]
    pub relay: Vec<SocketAddr>,

    #[command(flatten)]
    pub options: Options,
}

impl Args {
    /// The destination, and the command to run there.
    pub fn operands(&self) -> Result<(Destination, Vec<OsString>)> {
        let all = self.destination.iter().chain(&self.command);
        let mut words = all.chain(&self.after_separator).cloned().peekable();
        // `--local -- vim` names no host, but stock Mosh's `--local -- 127.0.0.1 vim` does.
        let is_host = |word: &OsString| {
            !self.local
                || self.destination.is_some()
                || numeric_address(&word.to_string_lossy()).is_ok()
        };
        let destination = match words.next_if(is_host) {
            Some(word) => word.to_str().context("the host is not UTF-8")?.parse(),
            None if !self.local => anyhow::bail!("no host was given\nRun `mpmosh [USER@]HOST`."),
            None if self.family() == FamilyChoice::Inet6 => "::1".parse(),
            None => "127.0.0.1".parse(),
        };
        Ok((destination?, words.collect()))
    }

    /// Whether an option acts on sessions that exist, and so cannot start a command.
    pub fn needs_existing_session(&self) -> bool {
        self.list || self.attach.is_some() || !self.kill.is_empty()
    }

    /// The combined effect of `--family`, `-4` and `-6`.
    pub fn family(&self) -> FamilyChoice {
        match (self.ipv4, self.ipv6) {
            (true, _) => FamilyChoice::Inet,
            (_, true) => FamilyChoice::Inet6,
            _ => self.family,
        }
    }
}

/// Which address the server binds its UDP socket to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Bind {
    /// The address at which sshd accepted the login.
    Ssh,
    /// All of its addresses.
    Any,
    /// This address. It stays as text, because its IPv6 zone would name an interface of the server.
    Address(String),
}

impl FromStr for Bind {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text.to_ascii_lowercase().as_str() {
            "ssh" => Self::Ssh,
            "any" => Self::Any,
            _ => {
                let plain = |c: char| c.is_ascii_alphanumeric() || ".:%-_".contains(c);
                let valid = !text.is_empty() && text.chars().all(plain);
                ensure!(valid, "expected ssh, any or an address");
                Self::Address(text.to_owned())
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Args {
        Args::parse_from(["mpmosh"].into_iter().chain(line.split(' ')))
    }

    #[test]
    fn the_host_is_separated_from_the_command() {
        for (line, host, command) in [
            ("host", "host", ""),
            ("host top -p 7", "host", "top"),
            ("host -- ls -l -- x", "host", "ls -l -- x"),
            ("-- host ls -l", "host", "ls -l"),
            ("--local", "127.0.0.1", ""),
            ("--local -6", "::1", ""),
            ("--local -- ls -l", "127.0.0.1", "ls -l"),
            ("--local localhost -- ls", "localhost", "ls"),
            ("--local -- 127.0.0.2 ls", "127.0.0.2", "ls"),
        ] {
            let (destination, words) = parse(line).operands().unwrap();
            assert_eq!(destination.host(), host, "{line}");
            assert_eq!(words.join(" ".as_ref()), command, "{line}");
        }
    }

    #[test]
    fn the_last_scrollback_flag_wins() {
        let scrollback = |line| {
            let args = parse(line);
            let lines = args.scrollback.map(BacklogSize::lines);
            (
                args.options.wants(crate::login::Capability::Scrollback),
                lines,
            )
        };
        assert_eq!(
            scrollback("--no-scrollback --scrollback=500"),
            (true, Some(500))
        );
        assert_eq!(
            scrollback("--scrollback 500 --no-scrollback"),
            (false, None)
        );
    }

    #[test]
    fn the_last_family_flag_wins() {
        assert_eq!(parse("-4 -6").family(), FamilyChoice::Inet6);
        assert_eq!(parse("-6 --family=all").family(), FamilyChoice::All);
        assert_eq!(parse("--family=all -4").family(), FamilyChoice::Inet);
    }
}
